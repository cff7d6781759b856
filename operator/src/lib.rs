//! The Kubernetes operator.
//!
//! Each Topology, with the Rules that name it, has a reconciler of its own, so a bad or slow one
//! stalls no other. A pass is `fetch`, `validate`, `build`, `apply` and `report`; the second and
//! third take no client. Passes are started by watches and by the agents' status streams, so an
//! idle cluster causes none. The operator hands rules to the root agent and never places one.
//!
//! Scenarios and Analyses are in `runs`, and what it says to their pods is in `control`.

mod apply;
mod build;
pub mod control;
mod dispatch;
mod fetch;
#[cfg(test)]
mod fixtures;
mod identity;
mod leader;
mod metrics;
mod names;
mod pod_spec;
mod reconcile;
mod report;
mod rollout;
mod runs;
mod secrets;
mod validate;
mod volumes;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use k8s_openapi::api::core::v1::EnvVar;
use tokio::net::TcpListener;

pub use fetch::config_maps;
pub use fetch::pod::agent_ip;
pub use identity::{has_tls, secret_files, token_secret_name};
pub use leader::Candidacy;
pub use names::{AGENT_PORT, CONTROL_PORT, pod_name, selector};
pub use report::ready_condition;
pub use runs::results;

pub struct Settings {
    /// The one namespace to serve, or all.
    pub namespace: Option<String>,
    pub agent_image: String,
    pub agent_pull_policy: String,
    /// Where an agent with no `arch` may run, preferring the first; anywhere, if empty.
    pub agent_architectures: Vec<String>,
    /// Mutual TLS, from a CA for each Topology.
    pub has_agent_tls: bool,
    pub agent_pull_secrets: Vec<String>,
    /// How many of a topology's agents an upgrade may have down at once.
    pub agent_unavailable_max: usize,
    /// `None` leaves the agents without volumes.
    pub agent_storage: Option<Storage>,
    /// For a Topology's agents, and not a Scenario's.
    pub agent_variables: Vec<EnvVar>,
    /// For a Scenario's runner, and each pod of an Analysis.
    pub job_memory_limit: String,
}

/// The volume that each agent asks for.
pub struct Storage {
    pub size: String,
    /// `None` is the cluster's default.
    pub class: Option<String>,
}

/// Runs until `stop`, and serves `/healthz`, `/readyz` and `/metrics` on `probes`. To lose the Lease is an error.
pub async fn run(
    client: kube::Client,
    settings: Settings,
    candidacy: Candidacy,
    probes: TcpListener,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut election = leader::Election::new(&client, candidacy);
    let is_standing_by = Arc::new(AtomicBool::new(false));
    let shared = Arc::new(reconcile::Shared {
        client,
        settings,
        cache: fetch::Cache::default(),
        metrics: metrics::Metrics::default(),
    });
    tracing::info!(
        "serving {}",
        shared
            .settings
            .namespace
            .as_deref()
            .unwrap_or("all namespaces")
    );
    // A standby is ready, or an upgrade would never get to stop the old leader.
    let (probed, is_spare) = (shared.clone(), is_standing_by.clone());
    let readiness = move || {
        if is_spare.load(Ordering::Relaxed) || probed.cache.is_synced() {
            std::future::ready((StatusCode::OK, "ready\n"))
        } else {
            std::future::ready((
                StatusCode::SERVICE_UNAVAILABLE,
                "waiting for the API server\n",
            ))
        }
    };
    let scraped = shared.clone();
    let metrics = move || {
        let text = scraped.metrics.render(&scraped.cache);
        std::future::ready(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
    };
    let routes = axum::Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics));
    let lead = async {
        let since = election.win(&is_standing_by).await;
        shared.metrics.leader.set(1);
        tokio::select! {
            () = election.hold(since) => io::Error::other("lost the Lease, so another replica may lead"),
            () = runs::run(shared.clone()) => io::Error::other("the watches have ended"),
            () = dispatch::run(shared) => io::Error::other("the watches have ended"),
        }
    };
    tokio::select! {
        served = axum::serve(probes, routes) => return served,
        error = lead => return Err(error),
        () = stop => {}
    }
    election.resign().await;
    Ok(())
}

/// What the API server said, without the dump that `kube` adds to it.
pub fn describe_error(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => {
            let causes = std::iter::successors(Some(other as &dyn std::error::Error), |error| {
                error.source()
            });
            causes.last().map(ToString::to_string).unwrap_or_default()
        }
    }
}

//! The Kubernetes operator.
//!
//! Each Topology, together with the Rules that name it, has its own reconciler (`topology`), so a
//! bad or slow Topology stalls no other. A pass has five steps: `fetch`, `validate`, `build`,
//! `apply` and `report`. `validate` and `build` take no client. Watches and the agents' status
//! streams start the passes, so an idle cluster causes none. The operator hands the rules to the
//! root agent, and the agents place them.
//!
//! The reconcilers of Scenarios and Analyses are in `runs`. They talk to their pods through `control`.

mod apply;
mod build;
pub mod control;
mod dispatch;
mod fetch;
#[cfg(test)]
mod fixtures;
mod identity;
mod k8s;
mod last_valid;
mod leader;
mod metrics;
mod names;
mod pod_spec;
#[cfg(test)]
mod released;
mod report;
mod rollout;
mod runs;
mod secrets;
mod task;
mod topology;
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
pub use identity::secret_files;
pub use k8s::describe_error;
pub use leader::ElectionConfig;
pub use metrics::scenario_metrics;
pub use names::{AGENT_PORT, CONTROL_PORT, pod_name, selector, token_secret_name};
pub use pod_spec::has_tls;
pub use report::ready_condition;
pub use runs::{results, validate_scenario_work};

/// The operator's configuration, which the Helm chart sets.
pub struct Settings {
    /// The only namespace to serve. `None` serves all.
    pub namespace: Option<String>,
    pub agent_image: String,
    pub agent_pull_policy: String,
    /// The architectures on which an agent without `arch` may run. The first is preferred, and an
    /// empty list allows any.
    pub agent_architectures: Vec<String>,
    /// Whether agents use mutual TLS, with a CA for each Topology.
    pub has_agent_tls: bool,
    pub agent_pull_secrets: Vec<String>,
    /// How many of a Topology's agents a rolling upgrade may have down at once.
    pub agent_unavailable_max: usize,
    /// `None` leaves the agents without volumes.
    pub agent_storage: Option<Storage>,
    /// Environment variables for a Topology's agents. A Scenario's agents do not get them.
    pub agent_variables: Vec<EnvVar>,
    /// The memory limit of a Scenario's runner, and of each pod of an Analysis.
    pub job_memory_limit: String,
}

/// The volume that each agent asks for.
pub struct Storage {
    pub size: String,
    /// The StorageClass. `None` uses the cluster's default.
    pub class: Option<String>,
}

/// What all reconcilers share.
struct Shared {
    client: kube::Client,
    settings: Settings,
    cache: fetch::Cache,
    metrics: metrics::Metrics,
}

/// Runs until `stop` completes, and serves `/healthz`, `/readyz` and `/metrics` on `probes`. Fails
/// if this replica loses the Lease.
pub async fn run(
    client: kube::Client,
    settings: Settings,
    config: ElectionConfig,
    probes: TcpListener,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut election = leader::Election::new(&client, config);
    let is_standing_by = Arc::new(AtomicBool::new(false));
    let shared = Arc::new(Shared {
        client,
        settings,
        cache: fetch::Cache::default(),
        metrics: metrics::Metrics::default(),
    });
    let namespace = shared.settings.namespace.as_deref();
    tracing::info!("serving {}", namespace.unwrap_or("all namespaces"));
    // A standby counts as ready. Otherwise a rolling upgrade would never stop the old leader.
    let (probed, is_standby) = (shared.clone(), is_standing_by.clone());
    let readiness = async move || {
        if is_standby.load(Ordering::Relaxed) || probed.cache.is_synced() {
            return (StatusCode::OK, "ready\n");
        }
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "waiting for the API server\n",
        )
    };
    let scraped = shared.clone();
    let metrics = async move || {
        let text = scraped.metrics.render(&scraped.cache);
        ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text)
    };
    let routes = axum::Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics));
    let lead = async {
        let since = election.win(&is_standing_by).await;
        shared.metrics.leader.set(1);
        tokio::select! {
            () = election.hold(since) => return io::Error::other("lost the Lease, so another replica may lead"),
            () = dispatch::topologies(&shared) => {}
            () = dispatch::runs::<runs::ScenarioReconciler>(&shared) => {}
            () = dispatch::runs::<runs::AnalysisReconciler>(&shared) => {}
        }
        io::Error::other("the watches have ended")
    };
    tokio::select! {
        served = axum::serve(probes, routes) => return served,
        error = lead => return Err(error),
        () = stop => {}
    }
    election.resign().await;
    Ok(())
}

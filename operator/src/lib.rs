//! The Kubernetes operator.
//!
//! Each Topology, with the Rules that name it, has a reconciler of its own, so a bad or slow one
//! stalls no other. A pass is `fetch`, `validate`, `build`, `apply` and `report`; the second and
//! third take no client. Passes are started by watches and by the agents' status streams, so an
//! idle cluster causes none. The operator hands rules to the root agent and never places one.

mod apply;
mod build;
mod dispatch;
mod fetch;
#[cfg(test)]
mod fixtures;
mod names;
mod reconcile;
mod report;
mod validate;

use std::io;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;

pub use fetch::config_maps;
pub use fetch::seen::agent_ip;
pub use names::{AGENT_PORT, pod_name, selector};
pub use report::ready_condition;

pub struct Settings {
    /// The one namespace to serve, or all.
    pub namespace: Option<String>,
    pub agent_image: String,
    pub agent_pull_policy: String,
    /// Where an agent with no `arch` may run; anywhere, if empty.
    pub agent_architectures: Vec<String>,
}

/// Runs until it is dropped, and serves `/healthz` and `/readyz` on `probes`.
pub async fn run(client: kube::Client, settings: Settings, probes: TcpListener) -> io::Result<()> {
    let shared = Arc::new(reconcile::Shared {
        client,
        settings,
        cache: fetch::Cache::default(),
    });
    tracing::info!(
        "serving {}",
        shared
            .settings
            .namespace
            .as_deref()
            .unwrap_or("all namespaces")
    );
    let probed = shared.clone();
    let readiness = move || match probed.cache.is_synced() {
        true => std::future::ready((StatusCode::OK, "ready\n")),
        false => std::future::ready((
            StatusCode::SERVICE_UNAVAILABLE,
            "waiting for the API server\n",
        )),
    };
    let routes = axum::Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness));
    tokio::select! {
        served = axum::serve(probes, routes) => served,
        () = dispatch::run(shared) => Err(io::Error::other("the watches have ended")),
    }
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

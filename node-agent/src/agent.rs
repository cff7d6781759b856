//! One running agent: its port, its links upwards, and its timer.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use leafward_proto::v1alpha1::application_server::{ApplicationServer, SERVICE_NAME};
use leafward_proto::v1alpha1::control_server::ControlServer;
use leafward_proto::v1alpha1::link_server::LinkServer;
use leafward_protocol::{Node, NodeConfig, Report, RuleSpec};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::grpc::Services;
use crate::http;
use crate::intake::Intake;
use crate::link::{LinkService, Route, keep_connected};
use crate::server::Server;
use crate::station::{ControlError, Station, Upstream};
use crate::subscription::{Interest, Subscription};
use crate::transport::{MESSAGE_MAX_BYTES, READINGS_MAX_BYTES};

/// How long a stopping agent waits for its parent to take what is queued.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it stops it at once; [`Agent::stop`] first hands its queue to the parent.
pub struct Agent {
    running: Running,
    server: Server,
}

struct Running {
    station: Arc<Station>,
    tasks: JoinSet<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.station.begin_stop();
    }
}

impl Agent {
    /// Starts unconfigured. Needs a tokio runtime.
    pub fn start(name: &str, listener: TcpListener) -> io::Result<Agent> {
        let station = Arc::new(Station::new(
            name,
            format!("http://{}", listener.local_addr()?),
        ));
        let intake = Arc::new(Intake::of(station.clone()));
        let services = Services {
            station: station.clone(),
            intake: intake.clone(),
        };
        let (health, health_service) = tonic_health::server::health_reporter();
        let routes = Routes::from(http::routes(watch::channel(intake).1, http::Scope::Node))
            .add_service(
                ApplicationServer::new(services.clone())
                    .max_decoding_message_size(READINGS_MAX_BYTES),
            )
            .add_service(ControlServer::new(services).max_decoding_message_size(MESSAGE_MAX_BYTES))
            .add_service(
                LinkServer::new(LinkService(station.clone()))
                    .max_decoding_message_size(MESSAGE_MAX_BYTES),
            )
            .add_service(health_service);
        let server = Server::start(listener, routes)?;

        let mut tasks = JoinSet::new();
        for route in Route::ALL {
            tasks.spawn(keep_connected(station.clone(), route));
        }
        tasks.spawn(report_readiness(station.clone(), health));
        let timed = station.clone();
        tasks.spawn(async move { timed.run_timer().await });
        Ok(Agent {
            running: Running { station, tasks },
            server,
        })
    }

    pub(crate) fn station(&self) -> &Arc<Station> {
        &self.running.station
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub fn url(&self) -> String {
        self.station().url.clone()
    }

    pub fn configure(&self, config: NodeConfig, upstream: &Upstream) -> Result<(), ControlError> {
        self.station().configure(config, upstream)
    }

    pub fn set_rules(&self, rules: Vec<RuleSpec>) -> Result<(), ControlError> {
        self.station().set_rules(rules)
    }

    /// `None` until the agent is configured.
    pub fn report(&self) -> Option<Report> {
        self.station().status().report
    }

    /// Waits for a report that satisfies `is_wanted`.
    pub async fn report_when(&self, is_wanted: impl Fn(&Report) -> bool) -> Report {
        let mut changes = self.station().status_changed.subscribe();
        loop {
            if let Some(report) = self.report().filter(&is_wanted) {
                return report;
            }
            drop(changes.changed().await);
        }
    }

    /// Loses no event: while the caller is far behind, the agent takes no input.
    pub fn subscribe(&self, include_raised: bool) -> Subscription {
        Subscription::open_unlimited(
            self.station().clone(),
            Interest {
                include_raised,
                is_lossless: true,
                ..Interest::default()
            },
        )
    }

    pub async fn stop(self) {
        let Agent {
            mut running,
            server,
        } = self;
        let station = &running.station;
        station.begin_stop();
        let done = station.wait_for(|state| {
            let is_linked = Route::ALL.iter().any(|route| state.links.is_up(*route));
            (state.node.as_ref().is_none_or(Node::is_drained) || !is_linked).then_some(())
        });
        drop(tokio::time::timeout(DRAIN_TIMEOUT, done).await);
        if station
            .lock()
            .node
            .as_ref()
            .is_some_and(|node| !node.is_drained())
        {
            tracing::warn!(
                "stopping with messages that the parent or the root has not acknowledged"
            );
        }
        running.tasks.shutdown().await;
        server.stop().await;
    }
}

/// The server as a whole is healthy from the start; the service for applications, as `/readyz` is.
async fn report_readiness(station: Arc<Station>, health: HealthReporter) {
    let mut changes = station.status_changed.subscribe();
    let mut reported = None;
    loop {
        let is_ready = station.lock().is_ready();
        if reported.replace(is_ready) != Some(is_ready) {
            let status = if is_ready {
                ServingStatus::Serving
            } else {
                ServingStatus::NotServing
            };
            health.set_service_status(SERVICE_NAME, status).await;
        }
        drop(changes.changed().await);
    }
}

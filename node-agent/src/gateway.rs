//! One HTTP port for a whole tree whose agents run in this process.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::post;
use leafward_client::transport::READINGS_MAX_BYTES;
use leafward_proto::v1alpha1::application_server::{ApplicationServer, SERVICE_NAME};
use leafward_proto::v1alpha1::sensors_server::SensorsServer;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tower::ServiceExt;

use crate::extension::AgentHandle;
use crate::intake::Intake;
use crate::server::Server;
use crate::{Agent, http};

/// The gRPC calls that mean the same for a tree as for one agent.
const CALLS: [&str; 6] = [
    "SendReadings",
    "StreamReadings",
    "Flush",
    "WatchEvents",
    "GetStatus",
    "WatchStatus",
];

/// Hands each reading to its sensor's node, and serves the root's events and status.
pub struct Gateway {
    nodes: watch::Sender<Arc<Intake>>,
    server: Server,
}

impl Gateway {
    /// `pages` are further routes, which must have no fallback.
    pub fn start<'a>(
        listener: TcpListener,
        pages: Router,
        root: &'a Agent,
        others: impl IntoIterator<Item = &'a Agent>,
    ) -> io::Result<Gateway> {
        let nodes = watch::Sender::new(intake(root, others));
        let routes = http::routes(nodes.subscribe(), http::Scope::Tree);
        let routes = routes.merge(grpc_routes(nodes.subscribe())).merge(pages);
        let server = Server::start(listener, routes.into(), None)?;
        Ok(Gateway { nodes, server })
    }

    /// Updates which node has which sensor. Call this after the agents have been reconfigured.
    pub fn reroute<'a>(&self, root: &'a Agent, others: impl IntoIterator<Item = &'a Agent>) {
        self.nodes.send_replace(intake(root, others));
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub async fn stop(self) {
        // Dropping the sender ends the subscriptions to rules, which would otherwise keep waiting
        // for the agents to come back.
        drop(self.nodes);
        self.server.stop().await;
    }
}

fn grpc_routes(nodes: http::ServedNodes) -> Router {
    fn handle(nodes: &http::ServedNodes) -> AgentHandle {
        let intake = nodes.borrow().clone();
        AgentHandle {
            driver: intake.drivers[0].clone(),
            intake,
        }
    }
    let application = async |State(nodes), request: Request| {
        let server = ApplicationServer::new(handle(&nodes));
        server
            .max_decoding_message_size(READINGS_MAX_BYTES)
            .oneshot(request)
            .await
    };
    let sensors = async |State(nodes), request: Request| {
        SensorsServer::new(handle(&nodes)).oneshot(request).await
    };
    let routes = Router::new().route("/leafward.v1alpha1.Sensors/List", post(sensors));
    let add = |routes: Router<_>, call| {
        routes.route(&format!("/{SERVICE_NAME}/{call}"), post(application))
    };
    CALLS.into_iter().fold(routes, add).with_state(nodes)
}

fn intake<'a>(root: &'a Agent, others: impl IntoIterator<Item = &'a Agent>) -> Arc<Intake> {
    let drivers: Vec<_> = std::iter::once(root)
        .chain(others)
        .map(|agent| agent.driver().clone())
        .collect();
    let mut by_sensor = HashMap::new();
    for (index, driver) in drivers.iter().enumerate() {
        if let Some(node) = driver.lock().node() {
            let sensors = node.config().sensors.iter();
            by_sensor.extend(sensors.map(|sensor| (sensor.name.clone(), index)));
        }
    }
    Arc::new(Intake {
        drivers,
        by_sensor,
        skips_unknown_sensors: false,
    })
}

//! One HTTP port for a whole tree whose agents run in this process.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::intake::Intake;
use crate::server::Server;
use crate::{Agent, http};

/// Hands each reading to its sensor's node, and serves the root's events and status.
pub struct Gateway {
    nodes: watch::Sender<Arc<Intake>>,
    server: Server,
}

impl Gateway {
    pub fn start<'a>(
        listener: TcpListener,
        root: &'a Agent,
        others: impl IntoIterator<Item = &'a Agent>,
    ) -> io::Result<Gateway> {
        let nodes = watch::Sender::new(intake(root, others));
        let routes = http::routes(nodes.subscribe(), http::Scope::Tree);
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

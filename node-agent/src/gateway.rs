//! The HTTP routes for a whole tree whose agents run in this process.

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
    site: watch::Sender<Arc<Intake>>,
    server: Server,
}

impl Gateway {
    pub fn start<'a>(
        listener: TcpListener,
        root: &'a Agent,
        others: impl IntoIterator<Item = &'a Agent>,
    ) -> io::Result<Gateway> {
        let site = watch::Sender::new(intake(root, others));
        let server = Server::start(
            listener,
            http::routes(site.subscribe(), http::Scope::Tree).into(),
            None,
        )?;
        Ok(Gateway { site, server })
    }

    /// Call it once the agents are configured anew.
    pub fn reroute<'a>(&self, root: &'a Agent, others: impl IntoIterator<Item = &'a Agent>) {
        self.site.send_replace(intake(root, others));
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub async fn stop(self) {
        // That ends the subscriptions to rules, which would otherwise wait for the agents to return.
        drop(self.site);
        self.server.stop().await;
    }
}

fn intake<'a>(root: &'a Agent, others: impl IntoIterator<Item = &'a Agent>) -> Arc<Intake> {
    let stations: Vec<_> = std::iter::once(root)
        .chain(others)
        .map(|agent| agent.driver().clone())
        .collect();
    let mut by_sensor = HashMap::new();
    for (index, driver) in stations.iter().enumerate() {
        if let Some(node) = &driver.lock().node {
            by_sensor.extend(
                node.config()
                    .sensors
                    .iter()
                    .map(|sensor| (sensor.name.clone(), index)),
            );
        }
    }
    Arc::new(Intake {
        stations,
        by_sensor,
    })
}

//! What the runner knows of one node's agent, and what it has yet to do to that agent.

use std::sync::Arc;
use std::time::Duration;

use leafward_client::Upstream;
use tokio::sync::{Mutex, oneshot, watch};

use super::feeder::Target;
use super::session::Session;
use crate::emulator::{EmulatorClient, Setup};
use crate::testbed::RunAgent;

pub enum Order {
    /// Launches the agent unless it is waiting, and makes it a part of the tree.
    Start {
        setup: Setup,
        is_fresh: bool,
    },
    SetUp(Setup),
    Stop,
}

/// An order's place in the line for its agent. The next order can begin when this is dropped.
pub struct Turn {
    previous: Option<oneshot::Receiver<()>>,
    _is_over: oneshot::Sender<()>,
}

impl Turn {
    pub async fn come(&mut self) {
        if let Some(previous) = self.previous.take() {
            drop(previous.await);
        }
    }
}

/// What a running agent has been told of its place in the tree.
#[derive(Default)]
pub struct Configured {
    /// The topology's revision, and the URLs above the node.
    pub place: Option<(u64, Upstream)>,
    pub rules_version: Option<u64>,
}

pub struct Member {
    /// `None` from a kill until the next launch.
    pub agent: Option<RunAgent>,
    /// The agent has a session while it is a part of the tree. Whoever configures it holds the lock.
    pub session: Option<(Session, Arc<Mutex<Configured>>)>,
    /// The setup that the agent will have after its orders, or `None` if it will not run.
    planned: Option<Setup>,
    last_turn: Option<oneshot::Receiver<()>>,
    /// A node that has been out of the tree comes back without its state.
    has_been_out: bool,
    feeder: watch::Sender<Option<EmulatorClient>>,
    /// When sensors are to move here, for as long as the agent does not have them.
    awaited_sensors: watch::Sender<Vec<Duration>>,
}

impl Member {
    pub fn new(agent: RunAgent, awaited_sensors: Vec<Duration>) -> Self {
        Member {
            agent: Some(agent),
            session: None,
            planned: None,
            last_turn: None,
            has_been_out: false,
            feeder: watch::Sender::default(),
            awaited_sensors: watch::Sender::new(awaited_sensors),
        }
    }

    /// Returns the order that leads to the `wanted` setup, unless earlier orders already do.
    pub fn plan(&mut self, wanted: Option<Setup>, is_in_tree: bool) -> Option<(Order, Turn)> {
        self.has_been_out |= !is_in_tree;
        if wanted == self.planned {
            return None;
        }
        let order = match (std::mem::replace(&mut self.planned, wanted.clone()), wanted) {
            (_, None) => Order::Stop,
            (Some(_), Some(setup)) => Order::SetUp(setup),
            (None, Some(setup)) => {
                let is_fresh = std::mem::take(&mut self.has_been_out);
                Order::Start { setup, is_fresh }
            }
        };
        let (_is_over, over) = oneshot::channel();
        let previous = self.last_turn.replace(over);
        Some((order, Turn { previous, _is_over }))
    }

    pub fn emulator(&self) -> Option<EmulatorClient> {
        Some(self.session.as_ref()?.0.emulator.clone())
    }

    pub fn target(&self) -> Target {
        Target {
            agent: self.feeder.subscribe(),
            awaited_sensors: self.awaited_sensors.subscribe(),
        }
    }

    /// Lets the feeder send if the agent has a session, and otherwise makes it wait.
    pub fn update_feeder(&self) {
        self.feeder.send_replace(self.emulator());
    }

    /// Ends the feeder, which would otherwise wait for an agent that never returns.
    pub fn dismiss_feeder(&mut self) {
        self.feeder = watch::Sender::default();
    }

    /// Says that the agent has the sensors that were to move here until `at`.
    pub fn confirm_sensors(&self, at: Duration) {
        self.awaited_sensors
            .send_modify(|times| times.retain(|time| *time > at));
    }
}

//! The node and its surroundings, under one lock.
//!
//! Whichever task has an input takes the lock and steps the node itself, and each outgoing stream
//! takes its frames straight from the node. No queue or task stands between a socket and the node.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use leafward_engine::Time;
use leafward_protocol::{Node, NodeConfig, NotRoot, RuleSpec};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::client::AgentStatus;
use crate::clock::{Clock, Jump};
use crate::link::{Links, Parent};
use crate::subscription::Subscribers;
use crate::transport::{self, UrlError};

pub struct Station {
    pub name: Arc<str>,
    pub incarnation: u64,
    state: Mutex<State>,
    /// Wakes those in [`Station::wait_for`].
    changed: Notify,
    timer_moved: Notify,
    /// Signals a change of the status, and the stop.
    pub status_changed: watch::Sender<()>,
    pub parent: watch::Sender<Option<Parent>>,
}

pub struct State {
    /// `None` until the agent is configured.
    pub node: Option<Node>,
    pub clock: Clock,
    pub links: Links,
    pub subscribers: Subscribers,
    pub is_stopping: bool,
    pub refused_reading_count: u64,
    report_version: Option<u64>,
    /// When the node wants its next step.
    due: Option<Instant>,
    /// When the timer task will look at `due` again.
    armed: Option<Instant>,
}

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("this agent is node {own}, not {given}")]
    OtherNode { own: Arc<str>, given: Arc<str> },
    #[error("node {node} needs the URL of its parent, {parent}")]
    NoParentUrl { node: Arc<str>, parent: Arc<str> },
    #[error("node {0} is the root, so it takes no parent's URL")]
    RootWithParentUrl(Arc<str>),
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("node {0} is not configured yet")]
    Unconfigured(Arc<str>),
    #[error(transparent)]
    NotRoot(#[from] NotRoot),
}

impl State {
    /// Whether readings and children's frames must wait. Frames from the parent never do: they
    /// bring the acknowledgements that make room, so no two nodes can wait for each other.
    pub fn is_congested(&self) -> bool {
        self.node.as_ref().is_some_and(Node::is_congested) || self.subscribers.is_congested()
    }

    pub fn is_ready(&self) -> bool {
        self.node.is_some() && !self.is_stopping
    }

    pub fn now(&mut self) -> Time {
        self.clock.now(if self.due.is_some() {
            Jump::Defer
        } else {
            Jump::Follow
        })
    }
}

impl Station {
    pub fn new(name: &str) -> Self {
        let state = State {
            node: None,
            clock: Clock::new(),
            links: Links::default(),
            subscribers: Subscribers::default(),
            is_stopping: false,
            refused_reading_count: 0,
            report_version: None,
            due: None,
            armed: None,
        };
        Station {
            name: name.into(),
            incarnation: RandomState::new().hash_one(name),
            state: Mutex::new(state),
            changed: Notify::new(),
            timer_moved: Notify::new(),
            status_changed: watch::Sender::new(()),
            parent: watch::Sender::new(None),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state
            .lock()
            .expect("a step has panicked, so the node's state cannot be trusted")
    }

    /// For destructors, which must not add a second panic to a first.
    pub fn lock_unless_panicked(&self) -> Option<MutexGuard<'_, State>> {
        self.state.lock().ok()
    }

    /// Runs `attempt` now, and after each change, until it has a result.
    pub async fn wait_for<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = attempt(&mut self.lock()) {
                return result;
            }
            changed.await;
        }
    }

    pub fn notify_changed(&self) {
        self.changed.notify_waiters();
    }

    pub fn step(&self, state: &mut State) {
        let now = state.now();
        self.step_at(state, now);
    }

    /// Steps the node, and wakes whoever has something to do as a result.
    pub fn step_at(&self, state: &mut State, now: Time) {
        let Some(node) = &mut state.node else { return };
        node.step(now);
        while let Some(event) = node.poll_event() {
            state.subscribers.publish(&event);
        }
        state.links.wake_those_with_frames(node);
        if state.report_version.replace(node.report_version()) != state.report_version {
            self.status_changed.send_replace(());
        }
        state.due = node.poll_timeout().map(|time| state.clock.instant_of(time));
        if state
            .due
            .is_some_and(|due| state.armed.is_none_or(|armed| due < armed))
        {
            state.armed = state.due;
            self.timer_moved.notify_one();
        }
        self.notify_changed();
    }

    /// Sleeps for good while the node has no timer.
    pub async fn run_timer(&self) {
        loop {
            let armed = {
                let mut state = self.lock();
                if state.due.is_some_and(|due| due <= Instant::now()) {
                    self.step(&mut state);
                }
                state.armed = state.due;
                state.armed
            };
            match armed {
                Some(due) => drop(tokio::time::timeout_at(due, self.timer_moved.notified()).await),
                None => self.timer_moved.notified().await,
            }
        }
    }

    pub fn configure(
        &self,
        config: NodeConfig,
        parent_url: Option<&str>,
    ) -> Result<(), ControlError> {
        let parent = self.parent_of(&config, parent_url)?;
        let state = &mut *self.lock();
        if *self.parent.borrow() != parent {
            state.links.close_parent(state.node.as_mut());
            if state.node.is_some() && self.parent.borrow().is_none() {
                // They asked the root, and would now get a subtree's events without knowing.
                state.subscribers.end_all();
            }
            self.parent.send_replace(parent);
        }
        state.links.keep_children(&config.children);
        let now = state.now();
        match &mut state.node {
            Some(node) if *node.config() == config => {}
            Some(node) => node.handle_config(config, now),
            None => state.node = Some(Node::new(config, self.incarnation, now)),
        }
        self.step(state);
        Ok(())
    }

    fn parent_of(
        &self,
        config: &NodeConfig,
        url: Option<&str>,
    ) -> Result<Option<Parent>, ControlError> {
        let node = self.name.clone();
        match (config.parent.clone(), url) {
            _ if config.name != node => Err(ControlError::OtherNode {
                own: node,
                given: config.name.clone(),
            }),
            (Some(name), Some(url)) => Ok(Some(Parent {
                name,
                url: url.into(),
                endpoint: transport::endpoint(url)?,
            })),
            (Some(parent), None) => Err(ControlError::NoParentUrl { node, parent }),
            (None, Some(_)) => Err(ControlError::RootWithParentUrl(node)),
            (None, None) => Ok(None),
        }
    }

    pub fn set_rules(&self, rules: Vec<RuleSpec>) -> Result<(), ControlError> {
        let mut state = self.lock();
        state
            .node
            .as_mut()
            .ok_or_else(|| ControlError::Unconfigured(self.name.clone()))?
            .handle_rules(rules)?;
        self.step(&mut state);
        Ok(())
    }

    pub fn status(&self) -> AgentStatus {
        AgentStatus {
            incarnation: self.incarnation,
            report: self.lock().node.as_ref().map(Node::report),
        }
    }

    /// Takes no more input from below. The link to the parent stays, so that its queue can drain.
    pub fn begin_stop(&self) {
        let Some(mut state) = self.lock_unless_panicked() else {
            return;
        };
        state.is_stopping = true;
        state.links.keep_children(&[]);
        state.subscribers.end_all();
        self.status_changed.send_replace(());
        self.notify_changed();
    }
}

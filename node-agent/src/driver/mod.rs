//! The node and its surroundings, under one lock.
//!
//! Whichever task has an input takes the lock and steps the node itself, and each outgoing stream
//! takes its frames straight from the node. No queue or task stands between a socket and the node.

mod output;
mod saving;
mod step;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use leafward_client::access::Credentials;
use leafward_client::transport::UrlError;
use leafward_client::{AgentStatus, Upstream};
use leafward_endpoint::MqttSource;
use leafward_engine::Time;
use leafward_protocol::{Node, NodeConfig, NotRoot, RuleSpec};
use output::Held;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::clock::{Clock, Now};
use crate::experiment::{Experiment, Network};
use crate::link::{ByRoute, Links, Peer, Route};
use crate::mqtt::Sources;
use crate::options::Options;
use crate::sinks::Sinks;
use crate::subscription::Subscribers;
use crate::telemetry::Telemetry;

pub use saving::Disk;

const NO_ROOT_URL: &str = "a rule is delivered via the root, whose URL was not given; see --root";

pub struct NodeDriver {
    pub name: Arc<str>,
    /// Where it listens.
    pub url: String,
    pub incarnation: u64,
    /// For the links upwards; `None` without TLS.
    pub credentials: Option<Credentials>,
    state: Mutex<State>,
    /// Wakes those in [`NodeDriver::wait_for`].
    changed: Notify,
    timer_moved: Notify,
    /// Wakes those in [`NodeDriver::saved`].
    committed: Notify,
    /// Signals a change of the status, and the stop.
    pub status_changed: watch::Sender<()>,
    /// Whom to dial.
    pub peers: ByRoute<watch::Sender<Option<Peer>>>,
    /// `None` if no sensor is read from a broker, and once the agent stops.
    pub broker: watch::Sender<Option<Arc<MqttSource>>>,
    pub troubles_changed: Arc<Notify>,
    /// The emulated links; there are none outside an experiment.
    pub network: watch::Sender<Network>,
}

pub struct State {
    /// `None` until the agent is configured.
    pub node: Option<Node>,
    pub clock: Clock,
    pub links: Links,
    pub subscribers: Subscribers,
    pub sources: Sources,
    pub sinks: Sinks,
    pub disk: Disk,
    held: Held,
    pub telemetry: Telemetry,
    /// `None` unless the agent was started for one.
    pub experiment: Option<Experiment>,
    pub is_stopping: bool,
    pub refused_reading_count: u64,
    /// Dialled only while the node wants that link.
    root: Option<Peer>,
    lacks_root_url: bool,
    report_version: Option<u64>,
    stepped_at: Time,
    /// The step whose time the next one of its burst may have too.
    shared_moment: Option<step::Moment>,
    /// When the last step ended, if its cause was asked for. The next one of its burst starts then.
    ended_ns: Option<i64>,
    /// When the node wants its next step.
    timeout: Option<Time>,
    /// The same on the monotonic clock.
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

    /// Why a link that the node needs is down.
    pub fn link_fault(&self, route: Route) -> Option<&str> {
        match route {
            Route::Root if self.lacks_root_url => Some(NO_ROOT_URL),
            _ => self.links.faults[route].as_deref(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.node.is_some() && !self.is_stopping
    }

    /// After a jump of the wall clock, the node's timers keep the time that they had left.
    pub fn now(&mut self) -> Time {
        let Now { time, jumped_from } = self.clock.now();
        if let (Some(from), Some(node)) = (jumped_from, &mut self.node) {
            let seconds = (time.as_micros() - from.as_micros()) / 1_000_000;
            tracing::warn!("the clock has jumped by {seconds} s; timers keep their time");
            node.handle_clock_jump(from, time);
            self.stepped_at = self.stepped_at.after_jump(from, time);
            self.timeout = node.poll_timeout();
            // The saver makes the step that the node now awaits, if no input does.
            self.disk.journal.has_news.notify_one();
        }
        time
    }
}

impl NodeDriver {
    pub fn new(name: &str, url: String, options: &Options) -> Self {
        let credentials = options
            .certificates
            .as_ref()
            .map(|folder| folder.credentials().clone());
        let troubles_changed = Arc::new(Notify::new());
        let incarnation = RandomState::new().hash_one(name);
        let disk = Disk::new(incarnation);
        let state = State {
            node: None,
            clock: Clock::new(),
            links: Links::default(),
            subscribers: Subscribers::default(),
            sources: Sources::default(),
            sinks: Sinks::new(troubles_changed.clone(), disk.journal.clone()),
            held: Held::default(),
            telemetry: options.telemetry(name),
            experiment: options
                .is_experiment
                .then(|| Experiment::new(disk.journal.clone())),
            disk,
            is_stopping: false,
            refused_reading_count: 0,
            root: None,
            lacks_root_url: false,
            report_version: None,
            stepped_at: Time::MIN,
            shared_moment: None,
            ended_ns: None,
            timeout: None,
            due: None,
            armed: None,
        };
        NodeDriver {
            name: name.into(),
            url,
            credentials,
            incarnation,
            state: Mutex::new(state),
            changed: Notify::new(),
            timer_moved: Notify::new(),
            committed: Notify::new(),
            status_changed: watch::Sender::new(()),
            peers: ByRoute::default(),
            broker: watch::Sender::new(None),
            troubles_changed,
            network: watch::Sender::default(),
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

    pub fn configure(&self, config: NodeConfig, upstream: &Upstream) -> Result<(), ControlError> {
        let state = &mut *self.lock();
        self.dial_upwards(state, &config, upstream)?;
        if state.disk.profile.upstream != *upstream {
            state.disk.profile.upstream = upstream.clone();
            state.disk.journal.has_news.notify_one();
        }
        self.follow_config(state, &config);
        let now = state.now();
        match &mut state.node {
            Some(node) => node.handle_config(config, now),
            None => {
                state.node = Some(Node::new(config, self.incarnation, now));
                state.start_saving();
            }
        }
        self.step(state);
        Ok(())
    }

    fn dial_upwards(
        &self,
        state: &mut State,
        config: &NodeConfig,
        upstream: &Upstream,
    ) -> Result<(), ControlError> {
        let parent = self.parent_of(config, upstream.parent_url.as_deref())?;
        let root_url = upstream.root_url.as_deref().filter(|_| parent.is_some());
        state.root = root_url
            .map(|url| Peer::new(config.root.clone(), url, self.credentials.as_ref()))
            .transpose()?;
        if *self.peers[Route::Parent].borrow() != parent {
            state.links.close_upward(Route::Parent, state.node.as_mut());
            let was_root = state
                .node
                .as_ref()
                .is_some_and(|node| node.config().parent.is_none());
            if was_root {
                // They asked the root, and would now get a subtree's events without knowing.
                state.subscribers.end_all();
                state.links.close_descendants(state.node.as_mut());
            }
            self.peers[Route::Parent].send_replace(parent);
        }
        Ok(())
    }

    fn follow_config(&self, state: &mut State, config: &NodeConfig) {
        state.links.keep_children(&config.children);
        state.sources.configure(config);
        self.troubles_changed.notify_one();
        let reads_broker = !state.is_stopping && state.experiment.is_none();
        let broker = config
            .sources
            .iter()
            .find_map(leafward_endpoint::Source::as_mqtt)
            .filter(|broker| reads_broker && !broker.sensors.is_empty());
        if self.broker.borrow().as_deref() != broker {
            state.sources.is_connecting = broker.is_some();
            self.broker.send_replace(broker.cloned().map(Arc::new));
        }
    }

    fn parent_of(
        &self,
        config: &NodeConfig,
        url: Option<&str>,
    ) -> Result<Option<Peer>, ControlError> {
        let node = self.name.clone();
        match (config.parent.clone(), url) {
            _ if config.name != node => Err(ControlError::OtherNode {
                own: node,
                given: config.name.clone(),
            }),
            (Some(name), Some(url)) => Ok(Some(Peer::new(name, url, self.credentials.as_ref())?)),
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

    /// Takes no more input from below. The links upwards stay, so that their queues can drain.
    pub fn begin_stop(&self) {
        let Some(mut state) = self.lock_unless_panicked() else {
            return;
        };
        let state = &mut *state;
        state.is_stopping = true;
        self.broker.send_replace(None);
        state.links.keep_children(&[]);
        state.links.close_descendants(state.node.as_mut());
        state.subscribers.end_all();
        if let Some(experiment) = &mut state.experiment {
            experiment.outbox.wake();
        }
        state.sinks.try_again();
        self.status_changed.send_replace(());
        self.notify_changed();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use crate::samples;

    #[test]
    fn a_for_keeps_the_time_that_it_has_left_when_the_clock_jumps_by_days() {
        let (driver, hour) = (samples::driver(), Duration::from_secs(3600));
        let day_ns = 24 * hour.as_nanos() as i64;
        driver.lock().clock.set_skew(-3 * day_ns, false);
        samples::configure(&driver, vec![samples::rule("slow", hour)]);
        samples::heat(&driver, 35.0);
        let state = &mut *driver.lock();
        let due = state.due.unwrap();
        for days in [0, -5, 2] {
            state.clock.set_skew(days * day_ns, true);
            driver.step(state);
            let moved = state.due.unwrap().max(due) - state.due.unwrap().min(due);
            assert!(moved < hour / 60, "{days} days moved it by {moved:?}");
            assert_eq!(state.node.as_ref().unwrap().raised(), []);
            let wall_ns = crate::clock::wall_ns() + days * day_ns;
            assert!((state.now().as_micros() - wall_ns / 1000).abs() < 60_000_000);
        }
    }
}

//! Drives the node: one lock around the node and the parts that serve it.

mod held;
mod long_work;
mod persistence;
pub mod saver;
mod state;
mod stepper;
mod update;
pub mod workers;

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use leafward_client::access::Credentials;
use leafward_client::transport::UrlError;
use leafward_client::{AgentStatus, Upstream};
use leafward_protocol::{Node, NodeConfig, NotRoot, RuleSpec, Ticket};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use crate::history::History;
use crate::inspection::Relay;
use crate::link::{Pace, Peer};
use crate::memory::MemoryBudget;
use crate::options::Options;
use crate::store::{Opened, Store};

use long_work::LongWork;
pub use state::State;
pub use update::Update;

/// What all tasks of an agent share.
///
/// A task that has an input takes the lock and steps the node itself, and each outgoing stream
/// takes its frames straight from the node. No queue or task stands between a socket and the node.
///
/// - To read the node or to use a part, call [`lock`](Self::lock), which returns the [`State`].
///   Never hold the lock across an `await`.
/// - To change the node, call [`State::update`]. The [`Update`] that it returns steps the node and
///   wakes the tasks that have work as a result.
/// - To wait for a condition, call [`wait_for`](Self::wait_for). Every update checks the condition
///   again. Code that changes a part without an update calls [`notify_changed`](Self::notify_changed).
/// - Before confirming an input to its sender, await [`saved`](Self::saved).
///
/// The driver spawns nothing. [`Agent`](crate::Agent) runs its timer and each part's task.
pub struct NodeDriver {
    pub name: Arc<str>,
    /// The URL at which the agent listens.
    pub url: String,
    /// A random number that tells this process from earlier ones of the same node.
    pub incarnation: u64,
    /// The node's TLS identity, if the agent uses TLS.
    pub credentials: Option<Credentials>,
    pub memory: MemoryBudget,
    /// Whoever locks one of these two and the state takes the state's lock last.
    pub relay: Relay,
    pub history: History,
    state: Mutex<State>,
    signals: Arc<Signals>,
}

/// Wakes the tasks that wait outside the lock.
#[derive(Default)]
struct Signals {
    /// Anything in the state may have changed.
    changed: Notify,
    /// The node's next timeout is earlier than the one that the timer task sleeps for.
    timer: Notify,
    /// A copy of [`State::is_ready`], which a probe can read without the lock.
    is_ready: AtomicBool,
    long_work: LongWork,
    /// A rule, or the analysis of the rules, has work for a worker.
    jobs: Notify,
    /// A commit has succeeded or failed.
    committed: Notify,
    /// The node's report has changed, or the agent has begun to stop.
    status: watch::Sender<()>,
    /// A failure of the disk, a source or a sink has begun, changed or ended.
    troubles: Arc<Notify>,
}

/// Why an agent has rejected a configuration or a set of rules.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("this agent is node {own}, not {given}")]
    OtherNode { own: Arc<str>, given: Arc<str> },
    #[error("node {node} needs the URL of its parent, {parent}")]
    NoParentUrl { node: Arc<str>, parent: Arc<str> },
    #[error("node {0} is the root, so it takes no parent's URL")]
    RootWithParentUrl(Arc<str>),
    #[error(
        "node {node} has failover, so it needs the URL of each ancestor above its parent: {names}"
    )]
    NoAncestorUrls { node: Arc<str>, names: String },
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("node {0} is not configured yet")]
    Unconfigured(Arc<str>),
    #[error(transparent)]
    NotRoot(#[from] NotRoot),
}

impl NodeDriver {
    pub fn new(name: &str, url: String, options: &Options) -> Self {
        let certificates = options.certificates.as_ref();
        let incarnation = RandomState::new().hash_one(name);
        let (name, signals) = (Arc::<str>::from(name), Arc::<Signals>::default());
        let state = State::new(name.clone(), incarnation, options, signals.clone());
        NodeDriver {
            name,
            url,
            incarnation,
            credentials: certificates.map(|folder| folder.credentials().clone()),
            memory: options.memory.clone(),
            relay: Relay::default(),
            history: History::new(
                options.state.as_deref().filter(|_| !options.is_isolated),
                options.history,
            ),
            state: Mutex::new(state),
            signals,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.lock_unless_panicked()
            .expect("a step has panicked, so the node's state cannot be trusted")
    }

    /// Locks the state for a destructor, which must not add a second panic to a first.
    pub fn lock_unless_panicked(&self) -> Option<MutexGuard<'_, State>> {
        self.signals.long_work.wait(|| self.state.lock().ok())
    }

    /// Whether the agent is configured and not stopping. It never waits for the lock.
    pub fn is_ready(&self) -> bool {
        self.signals.is_ready.load(Ordering::Relaxed)
    }

    /// Runs `attempt` under the lock, at once and after each change, until it has a result.
    pub async fn wait_for<T>(&self, attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        self.retry_on(&self.signals.changed, attempt).await
    }

    async fn retry_on<T>(
        &self,
        signal: &Notify,
        mut attempt: impl FnMut(&mut State) -> Option<T>,
    ) -> T {
        loop {
            let notified = signal.notified();
            if let Some(result) = attempt(&mut self.lock()) {
                return result;
            }
            notified.await;
        }
    }

    /// Makes every task in [`wait_for`](Self::wait_for) check its condition again.
    pub fn notify_changed(&self) {
        self.signals.changed.notify_waiters();
    }

    /// Returns the signal that a failure of the disk, a source or a sink has changed.
    pub fn troubles_changed(&self) -> &Notify {
        &self.signals.troubles
    }

    /// Returns a receiver that wakes when the status changes, and when the agent begins to stop.
    pub fn watch_status(&self) -> watch::Receiver<()> {
        self.signals.status.subscribe()
    }

    pub fn status(&self) -> AgentStatus {
        AgentStatus {
            incarnation: self.incarnation,
            report: self.lock().node().map(Node::report),
        }
    }

    /// Waits until the events from before the ticket are on disk, or until the disk has failed.
    pub async fn saved(&self, ticket: Option<Ticket>) {
        let Some(ticket) = ticket else { return };
        let is_saved = |state: &State| state.node().is_none_or(|node| node.has_saved(ticket));
        self.retry_on(&self.signals.committed, |state| {
            is_saved(state).then_some(())
        })
        .await;
    }

    /// Waits until all events so far are on disk, or until the disk has failed.
    pub async fn all_saved(&self) {
        let ticket = self.lock().unsaved();
        self.saved(ticket).await;
    }

    /// Creates the node, or changes its configuration. An error leaves everything as it was.
    pub fn configure(&self, config: NodeConfig, upstream: &Upstream) -> Result<(), ControlError> {
        let state = &mut *self.lock();
        let mut update = state.update();
        self.dial_upstream(&mut update, &config, upstream)?;
        update.persistence.set_upstream(upstream);
        update.configure_parts(&config);
        let now = update.now();
        match update.node_mut() {
            Some(node) => node.handle_config(config, now),
            None => {
                update.install(Node::new(config, self.incarnation, now), &self.memory);
                update.save_afresh();
            }
        }
        update.reconcile_sources();
        Ok(())
    }

    pub fn set_rules(&self, rules: Vec<RuleSpec>) -> Result<(), ControlError> {
        match self.lock().update().node_mut() {
            Some(node) => Ok(self.signals.long_work.run(|| node.handle_rules(rules))?),
            None => Err(ControlError::Unconfigured(self.name.clone())),
        }
    }

    /// Takes over the store, and continues as the node that is saved in it, if any. Call this
    /// before any task runs. With `awaits_upstream`, the saved URLs are not dialled.
    pub fn restore(&self, store: Store, opened: Opened, awaits_upstream: bool) {
        let state = &mut *self.lock();
        state.persistence.attach(store, opened.failure);
        let Some(saved) = opened.contents else { return };
        let Ok(mut node) = Node::restore(saved.records, self.incarnation, state.now()) else {
            return;
        };
        let (config, upstream) = (node.config().clone(), saved.profile.upstream.clone());
        state.restore_queues(saved.queues);
        state.sources.restore(&saved.sources);
        state.persistence.resume(saved.profile, &mut node);
        let mut update = state.update();
        update.install(node, &self.memory);
        if !awaits_upstream && let Err(error) = self.dial_upstream(&mut update, &config, &upstream)
        {
            tracing::warn!("cannot use the saved URL of the parent or the root: {error}");
        }
        update.configure_parts(&config);
        update.reconcile_sources();
        tracing::info!("node {} continues from its saved state", self.name);
    }

    /// Checks that the URLs fit the configuration, and points the uplinks at them.
    fn dial_upstream(
        &self,
        update: &mut Update<'_>,
        config: &NodeConfig,
        upstream: &Upstream,
    ) -> Result<(), ControlError> {
        let node = self.name.clone();
        let peer = |name, url| Peer::new(name, url, self.credentials.as_ref());
        let parent = match (config.parent.clone(), &upstream.parent_url) {
            _ if config.name != node => {
                let given = config.name.clone();
                return Err(ControlError::OtherNode { own: node, given });
            }
            (Some(name), Some(url)) => Some(peer(name, url)?),
            (Some(parent), None) => return Err(ControlError::NoParentUrl { node, parent }),
            (None, Some(_)) => return Err(ControlError::RootWithParentUrl(node)),
            (None, None) => None,
        };
        let names = config
            .failover
            .as_ref()
            .and_then(|it| it.ancestors.get(1..));
        let names = names.unwrap_or_default();
        if upstream.ancestor_urls.len() < names.len() {
            let names = names.join(", ");
            return Err(ControlError::NoAncestorUrls { node, names });
        }
        let mut ancestors = Vec::from_iter(parent.clone());
        for (name, url) in names.iter().zip(&upstream.ancestor_urls) {
            ancestors.push(peer(name.clone(), url)?);
        }
        let root_url = upstream.root_url.as_ref().filter(|_| parent.is_some());
        let root = root_url
            .map(|url| peer(config.root.clone(), url))
            .transpose()?;
        let was_root = update
            .node()
            .is_some_and(|node| node.config().parent.is_none());
        if was_root && parent.is_some() {
            // Subscribers asked for the whole tree's events, and would silently get a subtree's.
            update.subscribers.end_all();
            update.with_links(|links, node| links.close_descendants(node));
        }
        update
            .with_links(|links, node| links.set_upstream(ancestors, root, Pace::of(config), node));
        Ok(())
    }

    /// Steps the node whenever its timeout is due. An idle node causes no wake-ups.
    pub async fn run_timer(self: Arc<Self>) {
        loop {
            let due = {
                let state = &mut *self.lock();
                if state.stepper.is_timer_due() {
                    state.update().begin_step();
                    // The node's clock may be running slow, so that nothing was due after all.
                    state.stepper.reschedule();
                }
                state.stepper.arm_timer()
            };
            sleep_unless_notified(due, &self.signals.timer).await;
        }
    }
}

/// Sleeps until `due`, or forever if it is `None`. The signal ends the sleep early.
async fn sleep_unless_notified(due: Option<Instant>, signal: &Notify) {
    match due {
        Some(due) => drop(timeout_at(due, signal.notified()).await),
        None => signal.notified().await,
    }
}

/// Moves a sleeping task's `alarm` forward to `due`. Returns whether the task must be woken for
/// that.
fn advance_alarm(alarm: &mut Option<Instant>, due: Option<Instant>) -> bool {
    let is_earlier = due.is_some_and(|due| alarm.is_none_or(|alarm| due < alarm));
    if is_earlier {
        *alarm = due;
    }
    is_earlier
}

//! What the console knows of the tree. It follows the top agent only while some page is open.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use leafward_client::{Client, ClientError, Identity, Questioner};
use leafward_engine::{ConclusionKey, Event, EventKind, Time};
use leafward_inspection::{Alarm, AlarmState};
use leafward_protocol::Report;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::polls::Polls;

const IDLE_AFTER: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const PING_PAUSE: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// For how long a rule is marked as having moved.
const MOVE_SHOWN_FOR: Duration = Duration::from_secs(30);

/// Returns a client of the top agent, or why there is none.
pub type Connect = Box<dyn Fn() -> BoxFuture<'static, Result<Client, String>> + Send + Sync>;

pub struct Console {
    connect: Connect,
    model: Mutex<Model>,
    pub polls: Polls,
    changes: watch::Sender<()>,
}

#[derive(Clone, Default)]
pub enum Connection {
    #[default]
    Opening,
    Open(Questioner),
    /// `since` is `None` if the console has never had any data.
    Lost {
        cause: String,
        since: Option<Time>,
    },
}

/// By node and rule: the node from which groups have come, and when.
pub type Moves = HashMap<(Arc<str>, Arc<str>), (Arc<str>, Instant)>;

/// The state at one instant. Its parts are shared, so a copy is cheap.
#[derive(Clone, Default)]
pub struct Tree {
    pub connection: Connection,
    pub identity: Arc<Identity>,
    pub report: Arc<Report>,
    pub raised: Arc<BTreeMap<ConclusionKey, Alarm>>,
    pub moves: Arc<Moves>,
}

#[derive(Default)]
struct Model {
    tree: Tree,
    /// `None` while no task follows the agent.
    viewed_at: Option<Instant>,
}

pub fn now() -> Time {
    jiff::Timestamp::now().into()
}

impl Console {
    pub fn new(connect: Connect) -> Arc<Self> {
        let changes = watch::Sender::new(());
        Arc::new(Console {
            connect,
            model: Mutex::default(),
            polls: Polls::new(changes.clone()),
            changes,
        })
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Returns the tree, and keeps the console following it.
    pub fn view(self: &Arc<Self>) -> Tree {
        let mut model = self.lock();
        if model.viewed_at.replace(Instant::now()).is_none() {
            tokio::spawn(self.clone().keep_following());
        }
        model.tree.clone()
    }

    fn lock(&self) -> MutexGuard<'_, Model> {
        self.model.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change(&self, change: impl FnOnce(&mut Tree)) {
        change(&mut self.lock().tree);
        self.changes.send_replace(());
    }

    async fn keep_following(self: Arc<Self>) {
        let follow = async {
            loop {
                let Err(cause) = self.follow().await;
                self.change(|tree| {
                    let since = match tree.connection {
                        Connection::Opening => None,
                        Connection::Open(_) => Some(now()),
                        Connection::Lost { since, .. } => since,
                    };
                    tree.connection = Connection::Lost { cause, since };
                });
                sleep(RETRY_PAUSE).await;
            }
        };
        let idle = async {
            loop {
                sleep(IDLE_AFTER).await;
                let mut model = self.lock();
                if model.viewed_at.is_none_or(|at| at.elapsed() > IDLE_AFTER) {
                    self.polls.clear();
                    return *model = Model::default();
                }
            }
        };
        tokio::select! {
            () = follow => {}
            () = idle => {}
        }
    }

    /// Serves one connection, and returns why it has ended.
    async fn follow(&self) -> Result<Infallible, String> {
        let text = |error: ClientError| error.to_string();
        let open = async {
            let client = (self.connect)().await?;
            let identity = client
                .questioner()
                .identity()
                .await
                .map_err(|error| error.to_string())?;
            let mut statuses = client.watch_status().await.map_err(text)?;
            let first = statuses.next().await.transpose().map_err(text)?;
            let report = first
                .and_then(|status| status.report)
                .ok_or("its agent is not configured yet")?;
            let events = client.watch_events(true).await.map_err(text)?;
            Ok::<_, String>((client.questioner(), identity, report, statuses, events))
        };
        let opened = timeout(CONNECT_TIMEOUT, open)
            .await
            .map_err(|_| "its agent does not answer")?;
        let (questioner, identity, report, mut statuses, events) = opened?;
        self.polls.clear();
        self.change(|tree| {
            let connection = Connection::Open(questioner.clone());
            *tree = Tree {
                connection,
                identity: identity.into(),
                report: report.into(),
                ..Tree::default()
            };
        });
        let ended = || "its agent has stopped".to_owned();
        let follow_events = async {
            let mut batches = events.ready_chunks(1024);
            loop {
                // After a loss of events, only a new subscription says what is raised.
                let batch: Vec<Event> = (batches.next().await.ok_or_else(ended)?.into_iter())
                    .collect::<Result<_, _>>()
                    .map_err(text)?;
                self.change(|tree| batch.iter().for_each(|event| tree.take_event(event)));
            }
        };
        let follow_status = async {
            loop {
                let report = statuses
                    .next()
                    .await
                    .ok_or_else(ended)?
                    .map_err(text)?
                    .report
                    .unwrap_or_default();
                let revision = |report: &Report| report.nodes.first().map(|top| top.revision);
                let is_edited = revision(&report) != revision(&self.lock().tree.report);
                self.change(|tree| tree.take_report(report));
                if is_edited && let Ok(identity) = questioner.identity().await {
                    self.change(|tree| tree.identity = identity.into());
                }
            }
        };
        let ping = async {
            loop {
                sleep(PING_PAUSE).await;
                let answer = timeout(PING_TIMEOUT, questioner.ping()).await;
                answer
                    .map_err(|_| "its agent does not answer")?
                    .map_err(|error| error.to_string())?;
            }
        };
        tokio::select! {
            end = follow_events => end,
            end = follow_status => end,
            end = ping => end,
        }
    }
}

impl Tree {
    fn take_event(&mut self, event: &Event) {
        let (raised, key) = (Arc::make_mut(&mut self.raised), event.conclusion.key);
        let missing = Vec::from_iter(event.missing.names().iter().map(ToString::to_string));
        let state = match event.kind {
            EventKind::Cleared => return drop(raised.remove(&key)),
            EventKind::Unknown => AlarmState::Unknown,
            EventKind::Raised if !missing.is_empty() => AlarmState::Unknown,
            EventKind::Raised | EventKind::Known => AlarmState::Raised,
        };
        raised.insert(
            key,
            Alarm {
                state,
                missing,
                ..Alarm::of(&event.conclusion)
            },
        );
    }

    /// A rule is on no node for a moment as it moves, so a departure is remembered under an empty name.
    fn take_report(&mut self, report: Report) {
        let places = |report: &Report| {
            let hosts = report.nodes.iter().filter(|node| node.is_reachable);
            BTreeSet::from_iter(hosts.flat_map(|node| {
                node.rules
                    .iter()
                    .map(|rule| (node.name.clone(), rule.name.clone()))
            }))
        };
        let (before, after, moves) = (
            places(&self.report),
            places(&report),
            Arc::make_mut(&mut self.moves),
        );
        moves.retain(|_, (_, at)| at.elapsed() < MOVE_SHOWN_FOR);
        for (node, rule) in before.difference(&after) {
            moves.insert(("".into(), rule.clone()), (node.clone(), Instant::now()));
        }
        for (node, rule) in after.difference(&before) {
            let departure = moves
                .get(&("".into(), rule.clone()))
                .filter(|(from, _)| from != node);
            if let Some((from, _)) = departure.cloned() {
                moves.insert((node.clone(), rule.clone()), (from, Instant::now()));
            }
        }
        self.report = report.into();
    }

    /// Returns the node from which the rule has lately come to `node`.
    pub fn moved_from(&self, node: &Arc<str>, rule: &Arc<str>) -> Option<&Arc<str>> {
        let (from, at) = self.moves.get(&(node.clone(), rule.clone()))?;
        (at.elapsed() < MOVE_SHOWN_FOR).then_some(from)
    }
}

//! Readings from the node's broker.
//!
//! The task that reads the socket steps the node itself, once for each message, and acknowledges a
//! message only after its step, and once its events are on disk. While the node is congested it reads nothing, and the broker queues.

mod connection;
#[cfg(test)]
mod fuzz;
mod payload;
mod pointers;
mod sources;

use std::collections::{BTreeSet, HashMap};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Endpoint, MqttSource};
use leafward_protocol::{Subject, Trouble};
use rumqttc::{Packet, PubAck, QoS, Subscribe, SubscribeFilter, SubscribeReasonCode, Unsubscribe};
use sources::Message;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::dial::Backoff;
use crate::driver::{NodeDriver, State};
use crate::telemetry::Origin;

pub use connection::{Connection, Incoming, Session};
pub use sources::Sources;

/// Some brokers take no more.
const TOPICS_PER_PACKET: usize = 8;
/// After this many steps, the links and the timer get their turn at the lock.
const MESSAGES_PER_TURN: usize = 256;
/// A connection that is lost sooner does not start the pauses afresh.
const STEADY_AFTER: Duration = Duration::from_secs(5);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// Unique, and within the 23 letters and digits that every broker takes.
pub fn client_id(number: u64) -> String {
    format!("leafward{:015x}", number >> 4)
}

/// Follows the node's broker through outages and edits, and ends when the agent stops.
pub async fn keep_subscribed(driver: Arc<NodeDriver>) {
    let identity = driver.lock().persistence.identity();
    let wanted = driver.lock().sources.watch_broker();
    let mut reader = Reader {
        wanted,
        client_id: client_id(identity),
        driver,
        session_at: None,
        subscribed: BTreeSet::new(),
    };
    let mut backoff = Backoff::default();
    loop {
        let broker = reader.wanted.borrow_and_update().clone();
        if reader.will_return() {
            return;
        }
        reader
            .leave_session_unless_at(broker.as_ref().map(|broker| &broker.endpoint))
            .await;
        let Some(broker) = broker else {
            reader.note_state(None);
            if reader.driver.lock().is_stopping() {
                return;
            }
            drop(reader.wanted.changed().await);
            continue;
        };
        let started = Instant::now();
        let Err(cause) = reader.read_from(&broker).await else {
            continue;
        };
        reader.note_state(Some((&broker.endpoint, cause)));
        if started.elapsed() >= STEADY_AFTER {
            backoff = Backoff::default();
        }
        drop(timeout(backoff.next_pause(), reader.wanted.changed()).await);
    }
}

struct Reader {
    driver: Arc<NodeDriver>,
    wanted: watch::Receiver<Option<Arc<MqttSource>>>,
    client_id: String,
    /// The broker that keeps a session for this agent, and the topics in it.
    session_at: Option<Endpoint>,
    subscribed: BTreeSet<String>,
}

/// The topics of the subscriptions that the broker has yet to answer, by packet id.
type Unanswered = HashMap<u16, Vec<String>>;

impl Reader {
    /// An agent that keeps its state comes back as the same client, to what the broker has kept.
    fn will_return(&self) -> bool {
        let state = self.driver.lock();
        state.is_stopping() && state.persistence.is_in_use()
    }

    /// `Ok` when another endpoint, or none, is wanted.
    async fn read_from(&mut self, broker: &MqttSource) -> Result<(), String> {
        let endpoint = &broker.endpoint;
        let mut connection = tokio::select! {
            opened = Connection::open(endpoint, &self.client_id, Session::Kept) => opened?,
            _ = self.wanted.changed() => return Ok(()),
        };
        self.session_at = Some(endpoint.clone());
        self.note_state(None);
        // Whatever the broker says it has kept: it may have forgotten, or the topics may have changed.
        let mut unanswered = self.subscribe(broker, &mut connection)?;
        loop {
            {
                let mut reading = pin!(read(&self.driver, &mut connection, &mut unanswered));
                tokio::select! {
                    cause = &mut reading => return Err(cause),
                    _ = self.wanted.changed() => {}
                }
            }
            let wanted = self.wanted.borrow_and_update().clone();
            match wanted.filter(|wanted| wanted.endpoint == *endpoint) {
                Some(edited) => unanswered = self.subscribe(&edited, &mut connection)?,
                None => {
                    self.driver.all_saved().await;
                    drop(timeout(FAREWELL_TIMEOUT, connection.close()).await);
                    return Ok(());
                }
            }
        }
    }

    fn subscribe(
        &mut self,
        broker: &MqttSource,
        connection: &mut Connection,
    ) -> Result<Unanswered, String> {
        let topics: BTreeSet<_> = broker
            .sensors
            .iter()
            .map(|source| source.topic.clone())
            .collect();
        let mut ids = (1..=u16::MAX).cycle();
        for (topic, pkid) in self.subscribed.difference(&topics).zip(&mut ids) {
            connection.queue(&Packet::Unsubscribe(Unsubscribe {
                pkid,
                topics: vec![topic.clone()],
            }))?;
        }
        let mut unanswered = Unanswered::new();
        for (some, pkid) in Vec::from_iter(topics.iter().cloned())
            .chunks(TOPICS_PER_PACKET)
            .zip(ids)
        {
            let filters = some
                .iter()
                .map(|topic| SubscribeFilter::new(topic.clone(), QoS::AtLeastOnce));
            connection.queue(&Packet::Subscribe(Subscribe {
                pkid,
                filters: filters.collect(),
            }))?;
            unanswered.insert(pkid, some.to_vec());
        }
        self.subscribed = topics;
        Ok(unanswered)
    }

    /// Or else the broker would go on keeping messages for a client that never comes back.
    async fn leave_session_unless_at(&mut self, next: Option<&Endpoint>) {
        let is_elsewhere = |old: &mut Endpoint| {
            next.is_none_or(|next| next.url.authority() != old.url.authority())
        };
        if let Some(old) = self.session_at.take_if(is_elsewhere) {
            self.subscribed.clear();
            let leave = async {
                if let Ok(connection) =
                    Connection::open(&old, &self.client_id, Session::Clean).await
                {
                    connection.close().await;
                }
            };
            drop(timeout(FAREWELL_TIMEOUT, leave).await);
        }
    }

    fn note_state(&self, fault: Option<(&Endpoint, String)>) {
        let trouble = fault.map(|(endpoint, last_cause)| Trouble {
            subject: Subject::Broker {
                address: endpoint.url.to_string(),
            },
            is_ongoing: true,
            count: 0,
            waiting_count: 0,
            last_cause,
        });
        let sources = &mut self.driver.lock().sources;
        sources.is_connecting &= trouble.is_none();
        self.driver.notify_changed();
        if std::mem::replace(&mut sources.broker_trouble, trouble.clone()) != trouble {
            match trouble {
                Some(trouble) => tracing::warn!("{trouble}"),
                None => tracing::info!("the broker is no longer out of reach"),
            }
            self.driver.troubles_changed().notify_one();
        }
    }
}

/// Gives the cause when the connection is lost. It can be cancelled without loss.
async fn read(
    driver: &NodeDriver,
    connection: &mut Connection,
    unanswered: &mut Unanswered,
) -> String {
    // The messages of one read from the socket arrive together, and the later ones wait.
    let mut origin = Origin::now(None);
    loop {
        let turn = driver.wait_for(|state| {
            let has_room = !state.is_stopping() && !state.is_congested();
            has_room.then(|| take_turn(driver, state, connection, unanswered, origin))
        });
        let outcome = match turn.await {
            Ok(Turn::AllTaken) => {
                if connection.has_output() {
                    driver.all_saved().await;
                }
                let exchanged = connection.exchange().await;
                exchanged.map(|()| origin = Origin::now(None))
            }
            Ok(Turn::MoreLeft) => {
                tokio::task::yield_now().await;
                Ok(())
            }
            Err(cause) => Err(cause),
        };
        if let Err(cause) = outcome {
            return cause;
        }
    }
}

enum Turn {
    AllTaken,
    MoreLeft,
}

fn take_turn(
    driver: &NodeDriver,
    state: &mut State,
    connection: &mut Connection,
    unanswered: &mut Unanswered,
    origin: Origin,
) -> Result<Turn, String> {
    for _ in 0..MESSAGES_PER_TURN {
        let id = match connection.take_received()? {
            None => return Ok(Turn::AllTaken),
            Some(Incoming::Packet(Packet::Publish(publish))) => {
                let message = Message {
                    topic: &publish.topic,
                    payload: Ok(&publish.payload),
                    is_retained: publish.retain,
                };
                take_message(driver, state, &message, origin);
                publish.pkid
            }
            Some(Incoming::Oversize { topic, id }) => {
                let message = Message {
                    topic: &topic,
                    payload: Err("the message is over the limit of 1 MiB"),
                    is_retained: false,
                };
                take_message(driver, state, &message, origin);
                id
            }
            Some(Incoming::Packet(Packet::SubAck(answer))) => {
                for (topic, code) in unanswered
                    .remove(&answer.pkid)
                    .iter()
                    .flatten()
                    .zip(answer.return_codes)
                {
                    state
                        .sources
                        .note_subscription(topic, code == SubscribeReasonCode::Failure);
                }
                state.sources.is_connecting &= !unanswered.is_empty();
                driver.troubles_changed().notify_one();
                driver.notify_changed();
                continue;
            }
            Some(Incoming::Packet(_)) => continue,
        };
        if id != 0 {
            connection.queue(&Packet::PubAck(PubAck::new(id)))?;
        }
    }
    Ok(Turn::MoreLeft)
}

fn take_message(driver: &NodeDriver, state: &mut State, message: &Message<'_>, origin: Origin) {
    let mut refused_count = None;
    state
        .update()
        .take_from_sources(origin, |sources, node, now| {
            let effect = sources.take(message, node, now);
            refused_count = effect.has_trouble.then_some(effect.refused_count);
            effect.taken
        });
    if let Some(count) = refused_count {
        state.telemetry.metrics.refused_reading_count += count;
        driver.troubles_changed().notify_one();
    }
}

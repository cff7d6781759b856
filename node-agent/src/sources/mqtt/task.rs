//! The task that stays connected to the node's broker, and turns its messages into steps.
//!
//! The task steps the node itself, once for each message. It acknowledges a message only after the
//! step, and once the step's events are on disk. While the disk is far behind, the task reads
//! nothing, so that the messages queue up at the broker.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Endpoint, MqttSource};
use leafward_protocol::{Subject, Trouble};
use rumqttc::{Packet, PubAck, QoS, Subscribe, SubscribeFilter, SubscribeReasonCode, Unsubscribe};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::sensors::Message;
use crate::dial::retry_backoff;
use crate::driver::{NodeDriver, State};
use crate::mqtt::{Connection, Incoming, Session, client_id};
use crate::telemetry::Origin;

/// Some brokers refuse a SUBSCRIBE packet with more topics.
const TOPICS_PER_PACKET: usize = 8;
/// After this many packets the task releases the driver's lock, so that links and timers can run.
const PACKETS_PER_LOCK: usize = 256;
/// The backoff is reset only after a connection that has lasted this long.
const STEADY_AFTER: Duration = Duration::from_secs(5);
const DISCONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Reconnects after outages and edits of the configuration. Returns when the agent stops.
pub async fn run(driver: Arc<NodeDriver>) {
    let identity = driver.lock().persistence.identity();
    let wanted = driver.lock().sources.mqtt.broker.subscribe();
    let mut subscriber = Subscriber {
        wanted,
        client_id: client_id(identity),
        driver,
        session_at: None,
        subscribed: BTreeSet::new(),
    };
    let mut backoff = retry_backoff();
    loop {
        let broker = subscriber.wanted.borrow_and_update().clone();
        if subscriber.stops_with_saved_state() {
            return;
        }
        subscriber
            .leave_session_unless_at(broker.as_ref().map(|broker| &broker.endpoint))
            .await;
        let Some(broker) = broker else {
            subscriber.report(None);
            if subscriber.driver.lock().is_stopping() {
                return;
            }
            drop(subscriber.wanted.changed().await);
            continue;
        };
        let started = Instant::now();
        let Err(cause) = subscriber.read_from(&broker).await else {
            continue;
        };
        subscriber.report(Some((&broker.endpoint, cause)));
        if started.elapsed() >= STEADY_AFTER {
            backoff.reset();
        }
        drop(timeout(backoff.next_delay(), subscriber.wanted.changed()).await);
    }
}

struct Subscriber {
    driver: Arc<NodeDriver>,
    wanted: watch::Receiver<Option<Arc<MqttSource>>>,
    client_id: String,
    /// The broker that keeps a session for this agent.
    session_at: Option<Endpoint>,
    /// The topic filters in that session.
    subscribed: BTreeSet<String>,
}

/// The topics of the subscriptions that the broker has yet to answer, by packet id.
type PendingSubscriptions = HashMap<u16, Vec<String>>;

impl Subscriber {
    /// An agent with saved state restarts with the same client id, so its session must stay on the
    /// broker.
    fn stops_with_saved_state(&self) -> bool {
        let state = self.driver.lock();
        state.is_stopping() && state.persistence.is_in_use()
    }

    /// Connects, and processes messages. Returns `Ok` when the configuration names another endpoint
    /// or none.
    async fn read_from(&mut self, broker: &MqttSource) -> Result<(), String> {
        let endpoint = &broker.endpoint;
        let mut connection = tokio::select! {
            opened = Connection::open(endpoint, &self.client_id, Session::Persistent) => opened?,
            _ = self.wanted.changed() => return Ok(()),
        };
        self.session_at = Some(endpoint.clone());
        self.report(None);
        // Subscribe even if the broker has kept the session, because the topics may have changed.
        let mut pending = self.subscribe(broker, &mut connection)?;
        loop {
            tokio::select! {
                Err(cause) = read(&self.driver, &mut connection, &mut pending) => return Err(cause),
                _ = self.wanted.changed() => {}
            }
            let wanted = self.wanted.borrow_and_update().clone();
            match wanted.filter(|wanted| wanted.endpoint == *endpoint) {
                Some(edited) => pending = self.subscribe(&edited, &mut connection)?,
                None => {
                    self.driver.all_saved().await;
                    drop(timeout(DISCONNECT_TIMEOUT, connection.close()).await);
                    return Ok(());
                }
            }
        }
    }

    fn subscribe(
        &mut self,
        broker: &MqttSource,
        connection: &mut Connection,
    ) -> Result<PendingSubscriptions, String> {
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
        let mut pending = PendingSubscriptions::new();
        for (chunk, pkid) in Vec::from_iter(topics.iter().cloned())
            .chunks(TOPICS_PER_PACKET)
            .zip(ids)
        {
            let filters = chunk
                .iter()
                .map(|topic| SubscribeFilter::new(topic.clone(), QoS::AtLeastOnce));
            connection.queue(&Packet::Subscribe(Subscribe {
                pkid,
                filters: filters.collect(),
            }))?;
            pending.insert(pkid, chunk.to_vec());
        }
        self.subscribed = topics;
        Ok(pending)
    }

    /// Deletes the session, unless `next` is the same broker. The old broker would otherwise keep
    /// messages for a client that never returns.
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
            drop(timeout(DISCONNECT_TIMEOUT, leave).await);
        }
    }

    /// Records why the broker is unreachable, or that it is not.
    fn report(&self, failure: Option<(&Endpoint, String)>) {
        let trouble = failure.map(|(endpoint, last_cause)| Trouble {
            subject: Subject::Broker {
                address: endpoint.url.to_string(),
            },
            is_ongoing: true,
            count: 0,
            waiting_count: 0,
            last_cause,
        });
        let mqtt = &mut self.driver.lock().sources.mqtt;
        mqtt.is_connecting &= trouble.is_none();
        self.driver.notify_changed();
        if std::mem::replace(&mut mqtt.broker_trouble, trouble.clone()) != trouble {
            match trouble {
                Some(trouble) => tracing::warn!("{trouble}"),
                None => tracing::info!("the broker is no longer out of reach"),
            }
            self.driver.troubles_changed().notify_one();
        }
    }
}

/// Processes messages until the connection is lost. This is cancel safe.
async fn read(
    driver: &NodeDriver,
    connection: &mut Connection,
    pending: &mut PendingSubscriptions,
) -> Result<Infallible, String> {
    // All messages of one read from the socket share a time of arrival, so that a trace shows how
    // long the later ones waited.
    let mut origin = Origin::now(None);
    loop {
        let backlog = driver.wait_for(|state| {
            let has_room = !state.is_stopping() && !state.awaits_disk();
            has_room.then(|| process_packets(driver, state, connection, pending, origin))
        });
        match backlog.await? {
            Backlog::Empty => {
                // The output holds acknowledgements, which must wait for the disk.
                if connection.has_output() {
                    driver.all_saved().await;
                }
                connection.exchange().await?;
                origin = Origin::now(None);
            }
            Backlog::Remaining => tokio::task::yield_now().await,
        }
    }
}

/// Whether the connection's buffer may still hold a complete packet.
enum Backlog {
    Empty,
    Remaining,
}

fn process_packets(
    driver: &NodeDriver,
    state: &mut State,
    connection: &mut Connection,
    pending: &mut PendingSubscriptions,
    origin: Origin,
) -> Result<Backlog, String> {
    for _ in 0..PACKETS_PER_LOCK {
        let incoming = connection.take_received()?;
        let (topic, payload, is_retained, id) = match &incoming {
            None => return Ok(Backlog::Empty),
            Some(Incoming::Packet(Packet::Publish(publish))) => (
                &publish.topic,
                Ok(&*publish.payload),
                publish.retain,
                publish.pkid,
            ),
            Some(Incoming::Oversize { topic, id }) => (
                topic,
                Err("the message is over the limit of 1 MiB"),
                false,
                *id,
            ),
            Some(Incoming::Packet(Packet::SubAck(answer))) => {
                for (topic, code) in pending
                    .remove(&answer.pkid)
                    .iter()
                    .flatten()
                    .zip(&answer.return_codes)
                {
                    state
                        .sources
                        .mqtt
                        .sensors
                        .record_subscription(topic, *code == SubscribeReasonCode::Failure);
                }
                state.sources.mqtt.is_connecting &= !pending.is_empty();
                driver.troubles_changed().notify_one();
                driver.notify_changed();
                continue;
            }
            Some(Incoming::Packet(_)) => continue,
        };
        let message = Message {
            topic,
            payload,
            is_retained,
        };
        take_message(driver, state, &message, origin);
        if id != 0 {
            connection.queue(&Packet::PubAck(PubAck::new(id)))?;
        }
    }
    Ok(Backlog::Remaining)
}

fn take_message(driver: &NodeDriver, state: &mut State, message: &Message<'_>, origin: Origin) {
    let mut refused_count = None;
    state
        .update()
        .take_from_sources(origin, |sources, node, now| {
            let effect = sources.mqtt.sensors.take(message, node, now);
            refused_count = effect.has_trouble.then_some(effect.refused_count);
            effect.taken
        });
    if let Some(count) = refused_count {
        state.telemetry.metrics.refused_reading_count += count;
        driver.troubles_changed().notify_one();
    }
}

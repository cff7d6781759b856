//! The task that stays connected to the node's broker, and turns its messages into steps.
//!
//! The task steps the node itself, once for each message. It acknowledges a message only after the
//! step, and once the step's events are on disk. While the disk lags behind, the task reads
//! nothing, so that the messages queue up at the broker.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Endpoint, MqttSource};
use leafward_engine::Time;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::sensors::Clocks;
use super::{MqttState, steady_time};
use crate::dial::retry_backoff;
use crate::driver::{NodeDriver, State};
use crate::mqtt::{Connection, Incoming, Message, Outgoing, Session, client_id};
use crate::telemetry::{Origin, TakenReadings};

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
        let outcome = subscriber.read_from(&broker.endpoint).await;
        subscriber.driver.lock().sources.mqtt.version = None;
        let Err(cause) = outcome else {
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
}

impl Subscriber {
    /// An agent with saved state restarts with the same client id, so its session must stay on the
    /// broker.
    fn stops_with_saved_state(&self) -> bool {
        let state = self.driver.lock();
        state.is_stopping() && state.persistence.is_in_use()
    }

    /// Connects, and processes messages. Returns `Ok` when the configuration names another endpoint
    /// or none.
    async fn read_from(&mut self, endpoint: &Endpoint) -> Result<(), String> {
        let (mut connection, answer) = tokio::select! {
            opened = Connection::open(endpoint, &self.client_id, Session::Persistent) => opened?,
            _ = self.wanted.changed() => return Ok(()),
        };
        self.session_at = Some(endpoint.clone());
        self.report(None);
        {
            let mqtt = &mut self.driver.lock().sources.mqtt;
            mqtt.version = Some(answer.version);
            let send = &mut |packet: &Outgoing<'_>| connection.queue(packet);
            mqtt.session.handle_connected(&answer, steady_time(), send);
        }
        loop {
            tokio::select! {
                biased;
                _ = self.wanted.changed() => {}
                Err(cause) = read(&self.driver, &mut connection) => return Err(cause),
            }
            let wanted = self.wanted.borrow_and_update().clone();
            if wanted.is_none_or(|wanted| wanted.endpoint != *endpoint) {
                self.driver.all_saved().await;
                drop(timeout(DISCONNECT_TIMEOUT, connection.close()).await);
                return Ok(());
            }
        }
    }

    /// Deletes the session, unless `next` is the same broker. The old broker would otherwise keep
    /// messages for a client that never returns.
    async fn leave_session_unless_at(&mut self, next: Option<&Endpoint>) {
        let is_elsewhere = |old: &mut Endpoint| {
            next.is_none_or(|next| next.url.authority() != old.url.authority())
        };
        if let Some(old) = self.session_at.take_if(is_elsewhere) {
            let leave = async {
                if let Ok((connection, _)) =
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
        if self.driver.lock().sources.mqtt.set_failure(failure) {
            self.driver.troubles_changed().notify_one();
        }
        self.driver.notify_changed();
    }
}

/// Processes messages until the connection is lost. This is cancel safe.
async fn read(driver: &NodeDriver, connection: &mut Connection) -> Result<Infallible, String> {
    // All messages of one read from the socket share a time of arrival, so that a trace shows how
    // long the later ones waited.
    let mut origin = Origin::now(None);
    loop {
        let backlog = driver.wait_for(|state| {
            let has_room = !state.is_stopping() && !state.awaits_disk();
            has_room.then(|| {
                let now = steady_time();
                let backlog = process_packets(driver, state, connection, origin, now);
                let due = state.sources.mqtt.commit_due();
                let due = due.map(|due| Instant::now() + due.since(now));
                state.persistence.set_sources_due(due);
                backlog
            })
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

/// `now` is from the clock that never jumps.
fn process_packets(
    driver: &NodeDriver,
    state: &mut State,
    connection: &mut Connection,
    origin: Origin,
    now: Time,
) -> Result<Backlog, String> {
    for _ in 0..PACKETS_PER_LOCK {
        let incoming = connection.take_received()?;
        let send = &mut |packet: &Outgoing<'_>| connection.queue(packet);
        let mqtt = &mut state.sources.mqtt;
        let mut take_answer = |id, codes: &[u8]| {
            mqtt.session.handle_answer(id, codes, now, send);
            follow_subscriptions(driver, mqtt);
        };
        match incoming {
            Some(Incoming::SubAck { id, codes }) => take_answer(id, &codes),
            Some(Incoming::UnsubAck { id }) => take_answer(id, &[]),
            Some(Incoming::PingResponse) => {
                mqtt.session.handle_ping_answered(now, send);
                // An edit needs no request if the broker has refused all of its filters before.
                if mqtt.is_connecting {
                    follow_subscriptions(driver, mqtt);
                }
            }
            Some(Incoming::Message(message)) => {
                take_message(driver, state, &message, origin, now);
                follow_discovery(driver, state, origin);
                state.sources.mqtt.discovery.send_requests(send);
                if message.id != 0 {
                    send(&Outgoing::PubAck { id: message.id });
                }
            }
            Some(_) => {}
            None => {
                mqtt.follow_announcements(now);
                mqtt.session.handle_idle(now, send)?;
                if state
                    .stepper
                    .node()
                    .is_some_and(|node| mqtt.review(node, now))
                {
                    driver.troubles_changed().notify_one();
                }
                return Ok(Backlog::Empty);
            }
        }
    }
    Ok(Backlog::Remaining)
}

fn follow_subscriptions(driver: &NodeDriver, mqtt: &mut MqttState) {
    if mqtt.follow_subscriptions() {
        driver.troubles_changed().notify_one();
    }
    driver.notify_changed();
}

/// Steps the node for what a message has changed without a reading, and then once for each earlier
/// message that it has explained.
fn follow_discovery(driver: &NodeDriver, state: &mut State, origin: Origin) {
    loop {
        if state.sources.mqtt.discovery.take_need_for_step() {
            state.update().node_mut();
        }
        if !state.sources.mqtt.discovery.has_revisit() || state.node().is_none() {
            return;
        }
        let mut refused_count = 0;
        state
            .update()
            .take_from_sources(origin, |sources, node, now| {
                let effect = sources.mqtt.discovery.revisit(node, now);
                refused_count = effect.refused_count;
                effect.taken
            });
        state.telemetry.metrics.refused_reading_count += refused_count;
        driver.troubles_changed().notify_one();
    }
}

fn take_message(
    driver: &NodeDriver,
    state: &mut State,
    message: &Message,
    origin: Origin,
    steady: Time,
) {
    let (mut refused_count, mut series) = (None, Vec::new());
    let mut update = state.update();
    update.take_from_sources(origin, |sources, node, now| {
        let now = Clocks { node: now, steady };
        let effect = sources.mqtt.take_message(message, node, now);
        refused_count = effect.has_changed_troubles.then_some(effect.refused_count);
        series = effect.series;
        effect.taken
    });
    // Each time gets a step, so that the rules see every value of an array, and not only its last.
    series.sort_by_key(|reading| reading.time);
    for instant in series.chunk_by(|a, b| a.time == b.time) {
        update.take_from_sources(origin, |_, node, _| {
            let mut taken = TakenReadings::default();
            for reading in instant {
                taken.add(&reading.sensor);
                node.handle_checked_reading(reading.clone());
            }
            taken
        });
    }
    drop(update);
    if let Some(count) = refused_count {
        state.telemetry.metrics.refused_reading_count += count;
        driver.troubles_changed().notify_one();
    }
}

//! The lower end of a link: it dials, and dials again.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use leafward_client::access::Credentials;
use leafward_client::transport::{
    Dialler, MESSAGE_MAX_BYTES, UrlError, describe, root_cause, wire_bytes,
};
use leafward_proto::decode_all;
use leafward_proto::v1alpha1 as wire;
use leafward_proto::v1alpha1::link_client::LinkClient;
use leafward_protocol::DownFrame;
use tokio::sync::oneshot;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};

use super::spans::{Crossing, encode_upwards};
use super::timing::Postmark;
use super::{GREETING_TIMEOUT, Route};
use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::experiment::{Flow, Path};
use crate::reminder::Reminder;
use crate::telemetry::Trigger;

const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(2);
/// The clocks are compared a few times at once, and then often enough to follow their drift.
const FIRST_PROBES: usize = 4;
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
const CUT: &str = "the experiment has cut it";
const REPLACED: &str = "the link is no longer wanted";

#[derive(Clone)]
pub struct Peer {
    pub name: Arc<str>,
    pub url: String,
    dialler: Dialler,
}

impl Peer {
    pub fn new(
        name: Arc<str>,
        url: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, UrlError> {
        Ok(Peer {
            dialler: Dialler::new(url, credentials.map(|credentials| (credentials, &*name)))?,
            name,
            url: url.into(),
        })
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.url == other.url
    }
}

/// Keeps a connection to whichever node the route leads to.
pub async fn keep_connected(driver: Arc<NodeDriver>, route: Route) {
    let mut peers = driver.peers[route].subscribe();
    loop {
        let peer = peers.borrow_and_update().clone();
        let path = driver.network.borrow().upwards[route].clone();
        driver.lock().links.faults[route] = (peer.is_some() && path.is_cut()).then(|| CUT.into());
        let dialling = async {
            match &peer {
                Some(peer) if !path.is_cut() => dial_forever(&driver, route, peer, &path).await,
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = peers.changed() => {}
            () = driver.path_changed(&path, |network| &network.upwards[route]) => {}
            () = dialling => {}
        }
    }
}

async fn dial_forever(driver: &Arc<NodeDriver>, route: Route, peer: &Peer, path: &Path) {
    let (mut delay, mut reminder) = (RETRY_MIN, Reminder::default());
    loop {
        let started = Instant::now();
        let Err(fault) = converse(driver, route, peer, path).await;
        let warning = format!(
            "no link to the {}, {} at {}: {fault}",
            route.upper_end(),
            peer.name,
            peer.url
        );
        if driver.lock().links.faults[route].replace(fault).is_none() {
            reminder = Reminder::default();
        }
        reminder.warn(warning);
        if started.elapsed() > RETRY_MAX {
            delay = RETRY_MIN;
        }
        sleep(with_jitter(delay)).await;
        delay = RETRY_MAX.min(delay * 2);
    }
}

/// So that the children of a restarted node do not all come back at once.
fn with_jitter(delay: Duration) -> Duration {
    let percent = 50 + RandomState::new().hash_one(()) % 51;
    delay * percent as u32 / 100
}

/// One connection, from a fresh look-up of the peer's address to the cause of its end.
async fn converse(
    driver: &Arc<NodeDriver>,
    route: Route,
    peer: &Peer,
    path: &Path,
) -> Result<std::convert::Infallible, String> {
    let channel = peer
        .dialler
        .connect()
        .await
        .map_err(|error| root_cause(&error))?;
    let mut client = LinkClient::new(channel).max_decoding_message_size(MESSAGE_MAX_BYTES);
    let uplink = Uplink::open(driver, route, peer).ok_or(REPLACED)?;
    // What is on an emulated link when the connection ends is lost, as on a real one.
    let (_is_open, closed) = oneshot::channel::<()>();
    let frames =
        Flow::new(path, outgoing(driver.clone(), route, uplink.id), wire_bytes).take_until(closed);
    let call = match route {
        Route::Parent => timeout(GREETING_TIMEOUT, client.exchange(frames)).await,
        Route::Root => timeout(GREETING_TIMEOUT, client.exchange_with_root(frames)).await,
    };
    let batches = call
        .map_err(|_| "it does not answer")?
        .map_err(|status| describe(&status))?
        .into_inner();
    tracing::info!(
        "linked to the {}, {} at {}",
        route.upper_end(),
        peer.name,
        peer.url
    );
    let mut batches = Flow::new(&path.reversed(), batches, |batch| {
        batch.as_ref().map_or(0, wire_bytes)
    });
    let mut probes = interval_at(Instant::now() + PROBE_INTERVAL, PROBE_INTERVAL);
    probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut first_probes = 0..FIRST_PROBES;
    loop {
        tokio::select! {
            biased;
            batch = batches.next() => {
                let batch = batch.ok_or("it closed the link")?;
                uplink.receive(batch.map_err(|status| describe(&status))?)?;
                if first_probes.next().is_some() {
                    uplink.probe();
                }
            }
            _ = probes.tick() => uplink.probe(),
        }
    }
}

/// Tells the node of the connection's end, however that comes.
struct Uplink<'a> {
    driver: &'a NodeDriver,
    route: Route,
    id: u64,
}

impl<'a> Uplink<'a> {
    fn open(driver: &'a NodeDriver, route: Route, peer: &Peer) -> Option<Self> {
        let state = &mut *driver.lock();
        if driver.peers[route].borrow().as_ref() != Some(peer) {
            return None;
        }
        route.handle_connected(state.node.as_mut()?);
        state.links.above[route] = Some(state.links.open(peer.name.clone()));
        driver.step(state);
        Some(Uplink {
            driver,
            route,
            id: state.links.last_id,
        })
    }

    fn probe(&self) {
        if let Some(connection) = self.driver.lock().links.upward(self.route, self.id) {
            connection.probe();
        }
    }

    fn receive(&self, batch: wire::DownBatch) -> Result<(), String> {
        let (received_ns, size_bytes) = (steady_ns(), wire_bytes(&batch));
        let postmark = Postmark {
            sent_ns: batch.sent_ns,
            least_lag_ns: batch.least_lag_ns,
        };
        let frames: Vec<DownFrame> = decode_all(batch.frames)
            .map_err(|error: leafward_proto::DecodeError| error.to_string())?;
        let (state, route) = (&mut *self.driver.lock(), self.route);
        let connection = state.links.upward(route, self.id).ok_or(REPLACED)?;
        connection.has_answered = true;
        connection.timing.wall_lead_there_ms = batch.wall_lead_ms;
        let crossing = Crossing {
            from: &connection.peer.clone(),
            to: &self.driver.name,
            length_ns: connection
                .timing
                .receive(postmark, received_ns + state.clock.skew_ns),
            received_ns,
            clocks: connection.timing.offset(),
        };
        state.links.faults[route] = None;
        state.links.traffic[route].down_bytes += size_bytes;
        for frame in frames {
            let now = state.now();
            let moment = self.driver.begin_step(state, now);
            // A step may end the need for this link.
            state.links.upward(route, self.id).ok_or(REPLACED)?;
            crossing.came_down(&frame, &mut state.telemetry.tracer);
            route
                .handle_from_above(state.node.as_mut().ok_or(REPLACED)?, frame)
                .map_err(|error| error.to_string())?;
            self.driver.step_for(state, moment, Trigger::Change);
        }
        Ok(())
    }
}

impl Drop for Uplink<'_> {
    fn drop(&mut self) {
        let route = self.route;
        if let Some(state) = self.driver.lock_unless_panicked().as_deref_mut()
            && state.links.upward(route, self.id).is_some()
        {
            state.links.close_upward(route, state.node.as_mut());
            self.driver.step(state);
        }
    }
}

fn outgoing(driver: Arc<NodeDriver>, route: Route, id: u64) -> impl Stream<Item = wire::UpBatch> {
    stream::poll_fn(move |context| {
        let state = &mut *driver.lock();
        let (Some(connection), Some(node)) = (state.links.upward(route, id), &mut state.node)
        else {
            return Poll::Ready(None);
        };
        let (sent_ns, tracer) = (steady_ns(), &mut state.telemetry.tracer);
        let encode =
            |frame, frames: &mut Vec<_>| frames.push(encode_upwards(&frame, tracer, sent_ns));
        let Some(frames) = connection.take_batch(context, || route.poll_upwards(node), encode)
        else {
            return Poll::Pending;
        };
        let Postmark {
            sent_ns,
            least_lag_ns,
        } = connection.timing.postmark(sent_ns + state.clock.skew_ns);
        let batch = wire::UpBatch {
            frames,
            sent_ns,
            least_lag_ns,
        };
        state.links.traffic[route].up_bytes += wire_bytes(&batch);
        // Sending may be what ends a congestion.
        driver.notify_changed();
        Poll::Ready(Some(batch))
    })
}

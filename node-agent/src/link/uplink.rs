//! The lower end of a link, which dials, and dials again when the connection ends.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use leafward_client::Backoff;
use leafward_client::access::Credentials;
use leafward_client::names::NAMES;
use leafward_client::transport::{
    Connector, MESSAGE_MAX_BYTES, UrlError, describe, root_cause, wire_bytes,
};
use leafward_proto::v1alpha1::{self as wire, link_client::LinkClient};
use leafward_proto::{DecodeError, decode_all};
use leafward_protocol::{DownFrame, Route, UplinkQuality};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, sleep_until, timeout};
use tonic::Code;
use tonic::body::Body;
use tower::ServiceExt;
use tower::util::BoxCloneService;

use super::clock_sync::ClockSync;
use super::spans::{Transfer, encode_upwards};
use super::table::{Failure, Target};
use super::{GREETING_TIMEOUT, Pace, in_small_frames, route, upper_end};
use crate::clock::steady_ns;
use crate::driver::NodeDriver;
use crate::extension::LinkShaper;
use crate::inspection::answer_parent;
use crate::slow::{Arrival, Input};
use crate::telemetry::Trigger;
use crate::warning::ThrottledWarning;

/// With its jitter, the first delay is at most twice this.
const RETRY_MIN: Duration = Duration::from_millis(25);
const RETRY_MAX: Duration = Duration::from_secs(2);
/// A new connection compares the clocks this many times at once.
const FIRST_PROBES: usize = 4;
/// Later probes follow the clocks' drift, and come often enough that the upper end needs no
/// keepalive ping.
const PROBE_INTERVAL: Duration = Duration::from_secs(7);
/// How often a name that did not resolve is looked up again, while the link is up.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);
const REPLACED: &str = "the link is no longer wanted";

pub type LinkChannel =
    BoxCloneService<hyper::Request<Body>, hyper::Response<Body>, tonic::transport::Error>;

/// A node that this one dials.
#[derive(Clone)]
pub struct Peer {
    pub name: Arc<str>,
    pub url: String,
    connector: Connector,
}

impl Peer {
    pub fn new(
        name: Arc<str>,
        url: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, UrlError> {
        Ok(Peer {
            connector: Connector::new(url, credentials.map(|credentials| (credentials, &*name)))?,
            name,
            url: url.into(),
        })
    }

    pub fn host(&self) -> &str {
        self.connector.host()
    }

    /// Looks up the peer's address, and connects to it.
    pub(super) async fn dial(&self) -> Result<(IpAddr, LinkClient<LinkChannel>), String> {
        let connect_at = |address| async move {
            let channel = self.connector.connect_at(address).await;
            channel.map_err(|error| io::Error::other(root_cause(&error)))
        };
        let dialled = NAMES.dial(self.host(), connect_at).await;
        let (address, channel) = dialled.map_err(|error| error.to_string())?;
        let channel =
            channel.map_request(|request: hyper::Request<_>| request.map(in_small_frames));
        let client = LinkClient::new(BoxCloneService::new(channel));
        Ok((address, client.max_decoding_message_size(MESSAGE_MAX_BYTES)))
    }

    /// Keeps the address at which the peer has answered, for when its name does not resolve.
    pub(super) fn remember(&self, address: IpAddr, driver: &NodeDriver) {
        NAMES.remember(self.host(), &[address]);
        driver.lock().persistence.save_addresses();
    }
}

impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.url == other.url
    }
}

/// Keeps a connection to whichever node the route leads to.
pub async fn keep_connected(driver: Arc<NodeDriver>, route: Route) {
    let mut targets = driver.lock().links.target(route);
    loop {
        let Target { peer, shaper, pace } = targets.borrow_and_update().clone();
        let shaper = shaper.as_deref();
        let outage = peer.as_ref().and(shaper).and_then(LinkShaper::outage);
        driver
            .lock()
            .links
            .set_failure(route, outage.map(Into::into));
        let Some(peer) = peer.filter(|_| outage.is_none()) else {
            drop(targets.changed().await);
            continue;
        };
        tokio::select! {
            biased;
            _ = targets.changed() => {}
            () = keep_dialling(&driver, route, &peer, shaper, pace) => {}
            () = keep_looking_up(peer.host()) => {}
        }
    }
}

/// Finds out when a name resolves again, which a link that stays up would never learn.
async fn keep_looking_up(host: &str) {
    loop {
        sleep(LOOKUP_INTERVAL).await;
        if NAMES.failure(host).is_some() {
            drop(NAMES.resolve(host).await);
        }
    }
}

async fn keep_dialling(
    driver: &Arc<NodeDriver>,
    route: Route,
    peer: &Peer,
    shaper: Option<&dyn LinkShaper>,
    pace: Option<Pace>,
) {
    let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
    let mut log = ThrottledWarning::default();
    let label = format!("the {}, {} at {}", upper_end(route), peer.name, peer.url);
    loop {
        let started = Instant::now();
        let Err(failure) = connect(driver, route, peer, shaper, pace, &label).await;
        let warning = format!("no link to {label}: {}", failure.cause);
        // The kind of failure decides whether the link to the root is wanted.
        let earlier = driver
            .lock()
            .update()
            .with_links(|links, _| links.set_failure(route, Some(failure)));
        if earlier.is_none() {
            log = ThrottledWarning::default();
        }
        log.warn(warning);
        if started.elapsed() > RETRY_MAX {
            backoff.reset();
        }
        sleep(backoff.next_delay()).await;
    }
}

/// Serves one connection, and returns why that connection ended.
async fn connect(
    driver: &Arc<NodeDriver>,
    route: Route,
    peer: &Peer,
    shaper: Option<&dyn LinkShaper>,
    pace: Option<Pace>,
    label: &str,
) -> Result<Infallible, Failure> {
    let (address, mut client) = peer.dial().await?;
    let uplink = Uplink::open(driver, route, peer).ok_or(REPLACED)?;
    // Batches that a shaper still delays when the connection ends are lost, as on a real link.
    let (_is_open, closed) = oneshot::channel::<()>();
    let sent = outgoing(driver.clone(), route, uplink.id, shaper).take_until(closed);
    let call = match route {
        Route::Parent => timeout(GREETING_TIMEOUT, client.exchange(sent)).await,
        Route::Root => timeout(GREETING_TIMEOUT, client.exchange_with_root(sent)).await,
    };
    let response = call.map_err(|_| "it does not answer")?;
    let response = response.map_err(|status| Failure {
        cause: describe(&status),
        is_duplicate: status.code() == Code::AlreadyExists,
    })?;
    peer.remember(address, driver);
    let mut batches = response.into_inner().boxed();
    if let Some(shaper) = shaper {
        batches = shaper.downwards(batches);
    }
    tracing::info!("linked to {label}");
    // The task ends with this function. Nobody asks a Scenario's tree, whose links are shaped.
    let mut questions = JoinSet::new();
    if route == Route::Parent && shaper.is_none() {
        questions.spawn(answer_parent(driver.clone(), client));
    }
    let interval = pace.map_or(PROBE_INTERVAL, |pace| pace.ping);
    let mut probes = interval_at(Instant::now() + interval, interval);
    probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut first_probes = 0..FIRST_PROBES;
    let mut is_silent = false;
    let (mut heard_at, silence) = (Instant::now(), pace.map(|pace| pace.silence));
    loop {
        let silent_at = heard_at + silence.unwrap_or_default();
        tokio::select! {
            biased;
            _ = probes.tick() => {
                uplink.probe();
                uplink.report_quality();
            }
            batch = batches.next() => {
                let batch = batch.ok_or("it closed the link")?;
                let batch = batch.map_err(|status| describe(&status))?;
                if std::mem::take(&mut is_silent) {
                    uplink.report_silence(None);
                }
                let wants_answer = batch.wants_answer;
                uplink.receive(batch)?;
                heard_at = Instant::now();
                if first_probes.next().is_some() || wants_answer {
                    uplink.probe();
                }
            }
            () = sleep_until(silent_at), if silence.is_some() && !is_silent => {
                is_silent = true;
                uplink.report_silence(Some(heard_at.elapsed()));
            }
        }
    }
}

/// A registered connection. Dropping it tells the node that the connection has ended.
struct Uplink<'a> {
    driver: &'a NodeDriver,
    route: Route,
    peer: &'a Arc<str>,
    id: u64,
}

impl<'a> Uplink<'a> {
    fn open(driver: &'a NodeDriver, route: Route, peer: &'a Peer) -> Option<Self> {
        let id = driver
            .lock()
            .update()
            .with_links(|links, node| links.open_uplink(route, peer, node?))?;
        let peer = &peer.name;
        Some(Uplink {
            driver,
            route,
            peer,
            id,
        })
    }

    fn probe(&self) {
        if let Some(connection) = self.driver.lock().links.uplink(self.route, self.id) {
            connection.probe();
        }
    }

    /// Tells the node for how long the parent has sent nothing, or that it sends again.
    fn report_silence(&self, length: Option<Duration>) {
        let state = &mut *self.driver.lock();
        let mut update = state.update();
        let now = update.begin_step().now;
        if update.links.uplink(self.route, self.id).is_some()
            && let Some(node) = update.node_mut()
        {
            node.handle_parent_silence(length.map(|length| now - length));
        }
    }

    fn report_quality(&self) {
        let state = &mut *self.driver.lock();
        if self.route == Route::Parent && state.stepper.measures_load() {
            let offset = state.links.clocks(self.route).and_then(ClockSync::offset);
            let quality = UplinkQuality {
                // The uncertainty is half of the quickest round trip.
                delay: offset.map(|it| Duration::from_nanos(it.uncertainty_ns.unsigned_abs())),
                bits_per_second: state.link_health.bits_per_second(),
            };
            if let Some(node) = state.update().node_mut() {
                node.handle_uplink_quality(quality);
            }
        }
    }

    fn receive(&self, batch: wire::DownBatch) -> Result<(), String> {
        let (received_ns, size_bytes) = (steady_ns(), wire_bytes(&batch));
        let frames: Vec<DownFrame> =
            decode_all(batch.frames).map_err(|error: DecodeError| error.to_string())?;
        let (state, route) = (&mut *self.driver.lock(), self.route);
        let clocks = &mut state.links.uplink(route, self.id).ok_or(REPLACED)?.clocks;
        clocks.peer_wall_lead_ms = batch.wall_lead_ms;
        let sent_at = (batch.sent_ns, batch.least_lag_ns);
        let transfer = Transfer {
            from: self.peer,
            to: &self.driver.name,
            length_ns: clocks.receive(sent_at, received_ns + state.stepper.skew_ns()),
            received_ns,
            clocks: clocks.offset(),
        };
        state.links.record_received(route, self.peer, size_bytes);
        for frame in frames {
            match (&mut state.slow, &frame) {
                (Some(slow), DownFrame::Message { .. }) => {
                    slow.push(Input::FromAbove(
                        Arrival::new(route, self.id, &transfer),
                        frame,
                    ));
                    continue;
                }
                (Some(slow), DownFrame::Welcome { .. }) => slow.drop_frames_of(self.id),
                _ => {}
            }
            let mut update = state.update();
            let start = update.begin_step();
            // The previous step may have ended the need for this link.
            update.links.uplink(route, self.id).ok_or(REPLACED)?;
            transfer.trace_from_above(&frame, &mut update.telemetry.tracer);
            route::handle_from_above(update.node_mut().ok_or(REPLACED)?, route, frame)
                .map_err(|error| error.to_string())?;
            update.step(start, Trigger::Change);
        }
        Ok(())
    }
}

impl Drop for Uplink<'_> {
    fn drop(&mut self) {
        if let Some(mut state) = self.driver.lock_unless_panicked()
            && state.links.uplink(self.route, self.id).is_some()
        {
            state
                .update()
                .with_links(|links, node| links.close_uplink(self.route, node));
        }
    }
}

/// Returns the batches that go up the connection `id`, until that connection is closed.
fn outgoing(
    driver: Arc<NodeDriver>,
    route: Route,
    id: u64,
    shaper: Option<&dyn LinkShaper>,
) -> impl Stream<Item = wire::UpBatch> + Send + use<> {
    let mut incarnation = driver.incarnation;
    let batches = stream::poll_fn(move |context| {
        let state = &mut *driver.lock();
        let release = state.release();
        let Some(connection) = state.links.uplink(route, id) else {
            return Poll::Ready(None);
        };
        let (now_ns, tracer) = (steady_ns(), &mut state.telemetry.tracer);
        let encode =
            |frame, frames: &mut Vec<_>| frames.push(encode_upwards(&frame, tracer, now_ns));
        let next_frame = || state.stepper.poll_upwards(route);
        let Some(frames) = connection.take_batch(context, release, next_frame, encode) else {
            return Poll::Pending;
        };
        let (sent_ns, least_lag_ns) = connection.clocks.sent_at(now_ns + state.stepper.skew_ns());
        let batch = wire::UpBatch {
            frames,
            sent_ns,
            least_lag_ns,
            incarnation: std::mem::take(&mut incarnation),
            is_behind: state.link_health.is_behind(route),
        };
        state.links.record_sent(route, wire_bytes(&batch));
        state.stepper.note_packing(now_ns, batch.frames.len());
        Poll::Ready(Some(batch))
    });
    match shaper {
        Some(shaper) => shaper.upwards(batches.boxed()),
        None => batches.boxed(),
    }
}

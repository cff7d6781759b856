//! The lower end of a link: it dials, and dials again.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{Stream, stream};
use leafward_proto::decode_all;
use leafward_proto::v1alpha1::{self as wire, link_client::LinkClient};
use leafward_protocol::DownFrame;
use tokio::time::{Instant, sleep, timeout};

use super::{GREETING_TIMEOUT, Route};
use crate::access::Credentials;
use crate::reminder::Reminder;
use crate::station::Station;
use crate::transport::{Dialler, MESSAGE_MAX_BYTES, UrlError, describe, root_cause};

const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(2);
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
pub async fn keep_connected(station: Arc<Station>, route: Route) {
    let mut peers = station.peers[route].subscribe();
    loop {
        let peer = peers.borrow_and_update().clone();
        station.lock().links.faults[route] = None;
        let dialling = async {
            match &peer {
                Some(peer) => dial_forever(&station, route, peer).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = peers.changed() => {}
            () = dialling => {}
        }
    }
}

async fn dial_forever(station: &Arc<Station>, route: Route, peer: &Peer) {
    let (mut delay, mut reminder) = (RETRY_MIN, Reminder::default());
    loop {
        let started = Instant::now();
        let Err(fault) = converse(station, route, peer).await;
        let warning = format!(
            "no link to the {}, {} at {}: {fault}",
            route.upper_end(),
            peer.name,
            peer.url
        );
        if station.lock().links.faults[route].replace(fault).is_none() {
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
    station: &Arc<Station>,
    route: Route,
    peer: &Peer,
) -> Result<std::convert::Infallible, String> {
    let channel = peer
        .dialler
        .connect()
        .await
        .map_err(|error| root_cause(&error))?;
    let mut client = LinkClient::new(channel).max_decoding_message_size(MESSAGE_MAX_BYTES);
    let uplink = Uplink::open(station, route, peer).ok_or(REPLACED)?;
    let frames = outgoing(station.clone(), route, uplink.id);
    let call = match route {
        Route::Parent => timeout(GREETING_TIMEOUT, client.exchange(frames)).await,
        Route::Root => timeout(GREETING_TIMEOUT, client.exchange_with_root(frames)).await,
    };
    let mut batches = call
        .map_err(|_| "it does not answer")?
        .map_err(|status| describe(&status))?
        .into_inner();
    tracing::info!(
        "linked to the {}, {} at {}",
        route.upper_end(),
        peer.name,
        peer.url
    );
    loop {
        let batch = batches
            .message()
            .await
            .map_err(|status| describe(&status))?
            .ok_or("it closed the link")?;
        uplink.receive(
            decode_all(batch.frames)
                .map_err(|error: leafward_proto::DecodeError| error.to_string())?,
        )?;
    }
}

/// Tells the node of the connection's end, however that comes.
struct Uplink<'a> {
    station: &'a Station,
    route: Route,
    id: u64,
}

impl<'a> Uplink<'a> {
    fn open(station: &'a Station, route: Route, peer: &Peer) -> Option<Self> {
        let state = &mut *station.lock();
        if station.peers[route].borrow().as_ref() != Some(peer) {
            return None;
        }
        route.handle_connected(state.node.as_mut()?);
        state.links.above[route] = Some(state.links.open());
        station.step(state);
        Some(Uplink {
            station,
            route,
            id: state.links.last_id,
        })
    }

    fn receive(&self, frames: Vec<DownFrame>) -> Result<(), String> {
        let (state, route) = (&mut *self.station.lock(), self.route);
        state.links.upward(route, self.id).ok_or(REPLACED)?;
        state.links.faults[route] = None;
        for frame in frames {
            // A step may end the need for this link.
            state.links.upward(route, self.id).ok_or(REPLACED)?;
            route
                .handle_from_above(state.node.as_mut().ok_or(REPLACED)?, frame)
                .map_err(|error| error.to_string())?;
            self.station.step(state);
        }
        Ok(())
    }
}

impl Drop for Uplink<'_> {
    fn drop(&mut self) {
        let route = self.route;
        if let Some(state) = self.station.lock_unless_panicked().as_deref_mut()
            && state.links.upward(route, self.id).is_some()
        {
            state.links.close_upward(route, state.node.as_mut());
            self.station.step(state);
        }
    }
}

fn outgoing(station: Arc<Station>, route: Route, id: u64) -> impl Stream<Item = wire::UpBatch> {
    stream::poll_fn(move |context| {
        let state = &mut *station.lock();
        let (Some(connection), Some(node)) = (state.links.upward(route, id), &mut state.node)
        else {
            return Poll::Ready(None);
        };
        connection
            .poll_batch(context, || route.poll_upwards(node))
            .map(|frames| {
                // Sending may be what ends a congestion.
                station.notify_changed();
                Some(wire::UpBatch {
                    frames,
                    ..Default::default()
                })
            })
    })
}

//! The child's end of a link: it dials, and dials again.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::{Stream, stream};
use leafward_proto::decode_all;
use leafward_proto::v1alpha1::{self as wire, link_client::LinkClient};
use leafward_protocol::DownFrame;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Endpoint;

use super::GREETING_TIMEOUT;
use crate::station::Station;
use crate::transport::{MESSAGE_MAX_BYTES, describe, root_cause};

const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(2);
const REPLACED: &str = "the parent has changed";

#[derive(Clone)]
pub struct Parent {
    pub name: Arc<str>,
    pub url: String,
    pub endpoint: Endpoint,
}

impl PartialEq for Parent {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.url == other.url
    }
}

/// Keeps a connection to whichever parent is configured.
pub async fn keep_connected(station: Arc<Station>) {
    let mut parents = station.parent.subscribe();
    loop {
        let parent = parents.borrow_and_update().clone();
        station.lock().links.parent_fault = None;
        let dialling = async {
            match &parent {
                Some(parent) => dial_forever(&station, parent).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = parents.changed() => {}
            () = dialling => {}
        }
    }
}

async fn dial_forever(station: &Arc<Station>, parent: &Parent) {
    let mut delay = RETRY_MIN;
    loop {
        let started = Instant::now();
        let Err(fault) = converse(station, parent).await;
        if station
            .lock()
            .links
            .parent_fault
            .replace(fault.clone())
            .as_ref()
            != Some(&fault)
        {
            tracing::warn!(
                "no link to the parent, {} at {}: {fault}",
                parent.name,
                parent.url
            );
        }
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

/// One connection, from a fresh look-up of the parent's address to the cause of its end.
async fn converse(
    station: &Arc<Station>,
    parent: &Parent,
) -> Result<std::convert::Infallible, String> {
    let channel = parent
        .endpoint
        .connect()
        .await
        .map_err(|error| root_cause(&error))?;
    let mut client = LinkClient::new(channel).max_decoding_message_size(MESSAGE_MAX_BYTES);
    let uplink = Uplink::open(station, parent).ok_or(REPLACED)?;
    let call = timeout(
        GREETING_TIMEOUT,
        client.exchange(outgoing(station.clone(), uplink.id)),
    )
    .await;
    let mut batches = call
        .map_err(|_| "it does not answer")?
        .map_err(|status| describe(&status))?
        .into_inner();
    tracing::info!("linked to the parent, {} at {}", parent.name, parent.url);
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
    id: u64,
}

impl<'a> Uplink<'a> {
    fn open(station: &'a Station, parent: &Parent) -> Option<Self> {
        let state = &mut *station.lock();
        if station.parent.borrow().as_ref() != Some(parent) {
            return None;
        }
        state.node.as_mut()?.handle_parent_connected();
        state.links.parent = Some(state.links.open());
        station.step(state);
        Some(Uplink {
            station,
            id: state.links.last_id,
        })
    }

    fn receive(&self, frames: Vec<DownFrame>) -> Result<(), String> {
        let state = &mut *self.station.lock();
        state.links.parent_connection(self.id).ok_or(REPLACED)?;
        state.links.parent_fault = None;
        for frame in frames {
            state
                .node
                .as_mut()
                .ok_or(REPLACED)?
                .handle_from_parent(frame)
                .map_err(|error| error.to_string())?;
            self.station.step(state);
        }
        Ok(())
    }
}

impl Drop for Uplink<'_> {
    fn drop(&mut self) {
        if let Some(state) = self.station.lock_unless_panicked().as_deref_mut()
            && state.links.parent_connection(self.id).is_some()
        {
            state.links.close_parent(state.node.as_mut());
            self.station.step(state);
        }
    }
}

fn outgoing(station: Arc<Station>, id: u64) -> impl Stream<Item = wire::UpBatch> {
    stream::poll_fn(move |context| {
        let state = &mut *station.lock();
        let (Some(connection), Some(node)) = (state.links.parent_connection(id), &mut state.node)
        else {
            return Poll::Ready(None);
        };
        connection
            .poll_batch(context, || node.poll_to_parent())
            .map(|frames| {
                // Sending may be what ends a congestion.
                station.notify_changed();
                Some(wire::UpBatch { frames })
            })
    })
}

//! Links that outlive their connections.
//!
//! A session survives a short cut, and goes on where it stopped. After a long cut, a restart or a
//! change of parent there is a new session, which opens with the child's stored events and its state.

mod channel;
mod downlink;
mod gate;
mod parcels;
mod uplink;

use std::sync::Arc;

pub(crate) use downlink::Downlink;
pub(crate) use gate::{Gate, Progress};
pub use parcels::QUEUE_MAX_EVENTS;
pub(crate) use parcels::parcel_in;
pub(crate) use uplink::Uplink;

/// The connection is to be closed. The next one sets things right.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("`{child}` is not a child of `{node}`")]
    UnknownChild { node: Arc<str>, child: String },
    #[error("the root has no parent")]
    NoParent,
    #[error("the neighbour is out of step: {0}")]
    OutOfStep(&'static str),
}

/// The name of no session.
const NO_SESSION: u64 = 0;

//! Reliable, ordered links between nodes, which outlive their connections.
//!
//! A link carries one *session* at a time. After a short disconnection the session resumes where
//! it stopped. After a link timeout, a restart or a change of parent, a new session starts: the
//! lower node first sends its stored events, and then its state.

mod backlog;
mod channel;
mod downlink;
mod event_queue;
mod flow;
mod gate;
mod uplink;

use std::sync::Arc;

pub use backlog::QUEUE_MAX_READINGS;
pub(crate) use backlog::QueueLimits;
pub(crate) use downlink::Downlink;
pub(crate) use event_queue::EventQueue;
pub use event_queue::QUEUE_MAX_EVENTS;
pub use flow::FlowControl;
pub(crate) use gate::{Gate, Progress};
pub(crate) use uplink::Uplink;

/// A frame was refused. The caller must close the connection; the next handshake repairs the link.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("`{child}` is not a child of `{node}`")]
    UnknownChild { node: Arc<str>, child: String },
    #[error("the root has no parent")]
    NoParent,
    #[error("the neighbour is out of step: {0}")]
    OutOfStep(&'static str),
}

/// The session id that stands for no session.
const NO_SESSION: u64 = 0;

//! What one run has measured, under either clock.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use leafward_protocol::Report;
use leafward_trace::Span;

use crate::sample::Samples;
use crate::testbed::Machine;
use crate::workload::Digest;

#[derive(Default)]
pub struct Outcome {
    /// The events that the application got, except for those of the warm-up.
    pub event_count: u64,
    pub sample_count: u64,
    pub samples: Samples,
    pub undelivered_count: u64,
    pub differing_count: u64,
    /// The raises of the central evaluation, from the end of the warm-up to that of the workload.
    pub raise_count: u64,
    pub missed_count: u64,
    pub spurious_count: u64,
    pub uplink_bytes: u64,
    pub readings: Digest,
    pub has_kept_pace: bool,
    /// How long the rules took to settle after each timed event. `None` if they never did.
    pub settled_ns: BTreeMap<crate::run::Since, Option<u64>>,
    /// When each timed event began and ended, measured from the start of the workload.
    pub happened_ns: BTreeMap<usize, Range<u64>>,
    /// Where the rules ran when the workload began.
    pub placement: Report,
    pub nodes: Vec<NodeUsage>,
    pub links: Vec<LinkUsage>,
    pub machines: BTreeSet<Machine>,
    /// The host's longest stall, and the sum of its stalls.
    pub stall_ns: u64,
    pub stalled_ns: u64,
    /// The spans stay in memory until the run is over, so that writing them does not slow it.
    pub spans: Vec<Span>,
    pub started_ns: i64,
    pub warnings: Vec<String>,
}

/// What a node did from the end of the warm-up to that of the workload.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeUsage {
    pub node: Arc<str>,
    pub step_count: u64,
    /// The mean share of its cores that was busy.
    pub busy_share: f64,
    /// The most steps that waited for it at once.
    pub queue_max: u64,
}

/// What a link carried in the same period. Only messages with readings or events count as messages,
/// but all count as bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkUsage {
    /// The node at the lower end.
    pub node: Arc<str>,
    pub up_bytes: u64,
    pub down_bytes: u64,
    pub up_messages: u64,
    pub down_messages: u64,
}

//! Tracing data that travels with a step's readings and events.

/// The trace that a step belongs to, and its delay so far. A node carries it, but never reads it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TraceContext {
    /// Zero if the step belongs to no trace.
    pub trace_id: u128,
    /// The latest span, which becomes the parent of the next.
    pub span_id: u64,
    pub is_sampled: bool,
    /// The time spent on links, in rules and in queues since the reading arrived.
    pub transfer_ns: i64,
    pub reasoning_ns: i64,
    pub idle_ns: i64,
    /// The instant up to which the delay is counted, on the local agent's clock. Zero on a link.
    pub until_ns: i64,
}

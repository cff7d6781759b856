//! What set a step off. The node only carries it along with the step's readings and events.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TraceContext {
    /// Zero if it belongs to no trace.
    pub trace_id: u128,
    /// The last span of the chain so far.
    pub span_id: u64,
    pub is_sampled: bool,
    /// The three parts of the delay so far.
    pub transfer_ns: i64,
    pub reasoning_ns: i64,
    pub idle_ns: i64,
    /// Up to when they are counted, on the clock of the agent that holds it. Zero on a link.
    pub until_ns: i64,
}

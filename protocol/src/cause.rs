//! What set a step off. The node only carries it along with the step's readings and events.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cause {
    pub trace_id: u128,
    pub span_id: u64,
}

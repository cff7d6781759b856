//! A step's cause.

use leafward_protocol::TraceContext;

use crate::v1alpha1 as wire;

impl From<&TraceContext> for wire::Cause {
    fn from(cause: &TraceContext) -> Self {
        wire::Cause {
            trace_id: match cause.trace_id {
                0 => Vec::new(),
                id => id.to_be_bytes().into(),
            },
            span_id: cause.span_id,
            is_sampled: cause.is_sampled,
            transfer_ns: cause.transfer_ns,
            reasoning_ns: cause.reasoning_ns,
            idle_ns: cause.idle_ns,
            until_ns: cause.until_ns,
        }
    }
}

/// It never fails: a bad trace must not cost the step that it came with.
impl From<wire::Cause> for TraceContext {
    fn from(cause: wire::Cause) -> Self {
        let trace_id = cause.trace_id.try_into().map_or(0, u128::from_be_bytes);
        TraceContext {
            trace_id,
            span_id: cause.span_id,
            is_sampled: cause.is_sampled && trace_id != 0,
            transfer_ns: cause.transfer_ns.max(0),
            reasoning_ns: cause.reasoning_ns.max(0),
            idle_ns: cause.idle_ns.max(0),
            until_ns: cause.until_ns,
        }
    }
}

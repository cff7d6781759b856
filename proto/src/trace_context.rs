//! Converts a step's trace context, which the wire format calls `Cause`.

use leafward_protocol::TraceContext;

use crate::v1alpha1 as wire;

impl From<&TraceContext> for wire::Cause {
    fn from(trace: &TraceContext) -> Self {
        wire::Cause {
            trace_id: match trace.trace_id {
                0 => Vec::new(),
                id => id.to_be_bytes().into(),
            },
            span_id: trace.span_id,
            is_sampled: trace.is_sampled,
            transfer_ns: trace.transfer_ns,
            reasoning_ns: trace.reasoning_ns,
            idle_ns: trace.idle_ns,
            until_ns: trace.until_ns,
        }
    }
}

/// Decoding never fails, because an invalid trace context must not cost the step that carries it.
impl From<wire::Cause> for TraceContext {
    fn from(trace: wire::Cause) -> Self {
        let trace_id = trace.trace_id.try_into().map_or(0, u128::from_be_bytes);
        TraceContext {
            trace_id,
            span_id: trace.span_id,
            is_sampled: trace.is_sampled && trace_id != 0,
            transfer_ns: trace.transfer_ns.max(0),
            reasoning_ns: trace.reasoning_ns.max(0),
            idle_ns: trace.idle_ns.max(0),
            until_ns: trace.until_ns,
        }
    }
}

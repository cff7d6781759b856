//! Reads and writes the W3C `traceparent` header.

use std::fmt;

use leafward_protocol::TraceContext;
use opentelemetry::Context;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;

/// A caller's span, which a trace continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceParent {
    pub trace_id: u128,
    pub span_id: u64,
    pub is_sampled: bool,
}

impl TraceParent {
    pub const HEADER: &str = "traceparent";

    /// Returns `None` for an invalid header. The standard says to ignore such a header, so the
    /// readings that came with it still count.
    pub fn parse(text: &str) -> Option<Self> {
        // The propagator would accept short fields and signs, and would allocate for an empty text.
        let lengths = text.trim().split('-').take(4).map(str::len);
        if !lengths.eq([2, 32, 16, 2]) || text.contains('+') {
            return None;
        }
        let header = Header(text.to_ascii_lowercase());
        let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &header);
        let span = context.span();
        let parent = span.span_context();
        parent.is_valid().then(|| TraceParent {
            trace_id: u128::from_be_bytes(parent.trace_id().to_bytes()),
            span_id: u64::from_be_bytes(parent.span_id().to_bytes()),
            is_sampled: parent.is_sampled(),
        })
    }

    /// Returns the last span of a trace, if the trace has one.
    pub fn of(trace: &TraceContext) -> Option<Self> {
        (trace.trace_id != 0 && trace.span_id != 0).then_some(TraceParent {
            trace_id: trace.trace_id,
            span_id: trace.span_id,
            is_sampled: trace.is_sampled,
        })
    }
}

/// The value of a `traceparent` header, in the form that the propagator reads.
struct Header(String);

impl Extractor for Header {
    fn get(&self, key: &str) -> Option<&str> {
        (key == TraceParent::HEADER).then_some(&self.0)
    }

    fn keys(&self) -> Vec<&str> {
        vec![TraceParent::HEADER]
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = u8::from(self.is_sampled);
        write!(
            f,
            "00-{:032x}-{:016x}-{flags:02x}",
            self.trace_id, self.span_id
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "00-000000000000000000000000000000ab-00000000000000cd-01";

    #[test]
    fn only_a_valid_header_is_continued() {
        let again = |text: &str| TraceParent::parse(text).map(|parent| parent.to_string());
        assert_eq!(again(GOOD).unwrap(), GOOD);
        assert_eq!(again(&GOOD.to_uppercase()).unwrap(), GOOD);
        assert_eq!(again(&format!("01{}-more", &GOOD[2..])).unwrap(), GOOD);
        assert!(
            !TraceParent::parse(&GOOD.replace("-01", "-02"))
                .unwrap()
                .is_sampled
        );
        for (old, new) in [
            ("ab", "00"),
            ("cd", "00"),
            ("00-0", "ff-0"),
            ("-01", "-01-x"),
            ("-01", "-+1"),
            ("0ab", "ab"),
        ] {
            assert_eq!(again(&GOOD.replacen(old, new, 1)), None, "{new}");
        }
    }

    #[test]
    fn a_mutated_header_is_refused_or_survives_a_round_trip() {
        let headers = leafward_mutation::damaged(&[GOOD], "f|ff|00|01|+|00000000000000ef");
        let accepted = leafward_mutation::check(2000, headers, |header| {
            let parent = TraceParent::parse(&header.text());
            let again = parent.and_then(|parent| TraceParent::parse(&parent.to_string()));
            assert_eq!(again, parent);
            parent.is_some()
        });
        assert!((0.05..0.75).contains(&accepted), "{accepted}");
    }
}

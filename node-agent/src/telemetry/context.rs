//! The W3C `traceparent` header.

use std::fmt;

use leafward_protocol::TraceContext;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceParent {
    pub trace_id: u128,
    pub span_id: u64,
    pub is_sampled: bool,
}

impl TraceParent {
    pub const HEADER: &str = "traceparent";

    /// The standard has a bad one ignored, so the readings that came with it still count.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.trim().split('-');
        let mut field = |length: usize| {
            let is_sound = |field: &&str| {
                field.len() == length && field.bytes().all(|byte| byte.is_ascii_hexdigit())
            };
            u128::from_str_radix(fields.next().filter(is_sound)?, 16).ok()
        };
        let (version, trace_id, span_id, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
        // Later versions may add fields.
        let is_known = version != 0xff && (version > 0 || fields.next().is_none());
        (is_known && trace_id != 0 && span_id != 0).then_some(TraceParent {
            trace_id,
            span_id: span_id as u64,
            is_sampled: flags & 1 == 1,
        })
    }

    pub fn of(trace: &TraceContext) -> Option<Self> {
        (trace.trace_id != 0 && trace.span_id != 0).then_some(TraceParent {
            trace_id: trace.trace_id,
            span_id: trace.span_id,
            is_sampled: trace.is_sampled,
        })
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
    fn only_a_sound_header_is_continued() {
        let again = |text: &str| TraceParent::parse(text).map(|parent| parent.to_string());
        assert_eq!(again(GOOD).unwrap(), GOOD);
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
        ] {
            assert_eq!(again(&GOOD.replacen(old, new, 1)), None, "{new}");
        }
    }

    #[test]
    fn a_mutated_header_is_refused_or_survives_a_round_trip() {
        let mut random = fastrand::Rng::with_seed(1);
        let parsed = (0..2000).filter_map(|_| {
            let mut text: Vec<char> = GOOD.chars().collect();
            text[random.usize(..GOOD.len())] = random.choice(['0', 'f', '-', 'é', '\n', 'x'])?;
            TraceParent::parse(&String::from_iter(text))
        });
        let checked = parsed
            .inspect(|parent| assert_eq!(TraceParent::parse(&parent.to_string()), Some(*parent)));
        assert!((100..1500).contains(&checked.count()));
    }
}

//! Events' ways, read back from their spans.

use leafward_trace::names::{attribute, message, span};
use leafward_trace::{Delay, Part, Span};
use rustc_hash::FxHashMap;

/// Far above what the deepest tree gives. It ends a walk among spans whose ids collide.
const CHAIN_MAX_SPANS: usize = 1000;

/// A stretch of an event's way. Each begins where the one before it ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    pub part: Part,
    pub what: String,
    pub length_ns: u64,
}

#[derive(Clone, Debug)]
pub struct Journey {
    pub rule: String,
    pub repeat: u32,
    pub trace_id: u128,
    /// From the start of the workload.
    pub start_ns: u64,
    pub legs: Vec<Leg>,
}

impl Journey {
    pub fn delay_ns(&self) -> u64 {
        self.legs.iter().map(|leg| leg.length_ns).sum()
    }
}

#[derive(Default)]
pub struct Survey {
    /// Among the events whose spans are all there.
    pub slowest: Option<Journey>,
    /// The most by which one event's transfers may be wrong together.
    pub uncertainty_ns: u64,
}

/// Of one run's deliveries since `started_ns`.
pub fn survey(spans: &[Span], repeat: u32, started_ns: i64) -> Survey {
    let by_id: FxHashMap<(u128, u64), &Span> = spans
        .iter()
        .map(|span| ((span.trace_id, span.span_id), span))
        .collect();
    let parent_of = |span: &&Span| by_id.get(&(span.trace_id, span.parent_id?)).copied();
    let mut slowest: Option<(i64, Vec<&Span>)> = None;
    let mut uncertainty_ns = 0;
    let is_delivery = |found: &&Span| found.name == span::DELIVERY && found.end_ns >= started_ns;
    for delivery in spans.iter().filter(is_delivery) {
        let chain = std::iter::successors(Some(delivery), parent_of);
        let chain: Vec<&Span> = chain.take(CHAIN_MAX_SPANS).collect();
        let doubts = chain
            .iter()
            .filter_map(|span| span.integer(attribute::UNCERTAINTY_NS));
        uncertainty_ns = uncertainty_ns.max(doubts.fold(0, i64::saturating_add));
        let delay_ns = Delay::of_chain(chain.iter().copied()).total_ns();
        let is_whole = chain.last().is_some_and(|first| first.parent_id.is_none());
        if is_whole
            && slowest
                .as_ref()
                .is_none_or(|(most_ns, _)| delay_ns > *most_ns)
        {
            slowest = Some((delay_ns, chain));
        }
    }
    Survey {
        uncertainty_ns: uncertainty_ns as u64,
        slowest: slowest.map(|(_, chain)| Journey {
            rule: chain[0]
                .text(attribute::RULE)
                .unwrap_or_default()
                .to_owned(),
            repeat,
            trace_id: chain[0].trace_id,
            start_ns: (chain[chain.len() - 1].start_ns - started_ns).max(0) as u64,
            legs: chain.into_iter().rev().filter_map(leg_of).collect(),
        }),
    }
}

fn leg_of(found: &Span) -> Option<Leg> {
    let text = |key| found.text(key).unwrap_or("?");
    let node = text(attribute::NODE);
    let what = match &*found.name {
        span::READING => format!("reading reaches {node}"),
        span::TIMER => format!("timer is due on {node}"),
        span::CHANGE => format!("the tree changes at {node}"),
        span::STEP => format!("step on {node}"),
        span::TRANSFER
            if text(attribute::MESSAGE) == message::DELIVERY
                && text(attribute::FROM) == text(attribute::TO) =>
        {
            format!("{node} → application")
        }
        span::TRANSFER => format!("{} → {}", text(attribute::FROM), text(attribute::TO)),
        _ => format!("queue on {node}"),
    };
    Some(Leg {
        part: Part::of(found)?,
        what,
        length_ns: found.duration_ns().max(0) as u64,
    })
}

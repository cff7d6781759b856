//! Reconstructs the path of the slowest event from a run's spans.

use std::time::Duration;

use leafward_trace::names::{attribute, message, span};
use leafward_trace::{Delay, Part, Span};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

/// Far more than the deepest tree gives. It ends the walk if colliding span ids form a cycle.
const CHAIN_MAX_SPANS: usize = 1000;

/// One span of an event's path. Each leg begins where the previous one ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leg {
    #[serde(with = "StoredPart")]
    pub part: Part,
    pub what: String,
    pub length_ns: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Part")]
enum StoredPart {
    Transfer,
    Reasoning,
    Idle,
}

/// An event's path, from its reading or timer to the application.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Journey {
    pub rule: String,
    pub trace_id: u128,
    /// Measured from the start of the workload.
    pub start_ns: u64,
    pub legs: Vec<Leg>,
}

impl Journey {
    pub fn delay_ns(&self) -> u64 {
        self.legs.iter().map(|leg| leg.length_ns).sum()
    }
}

/// What a run's traces show.
#[derive(Default)]
pub struct TraceSummary {
    /// The slowest of the events whose traces are complete.
    pub slowest: Option<Journey>,
    /// The largest possible error in the sum of one event's transfers.
    pub uncertainty_ns: u64,
}

/// Examines the deliveries since `started_ns`. An event of the warm-up is never the slowest.
pub fn summarize(spans: &[Span], started_ns: i64, warmup: Duration) -> TraceSummary {
    let by_id: FxHashMap<(u128, u64), &Span> = spans
        .iter()
        .map(|span| ((span.trace_id, span.span_id), span))
        .collect();
    let parent_of = |span: &&Span| by_id.get(&(span.trace_id, span.parent_id?)).copied();
    let (mut summary, mut most_ns) = (TraceSummary::default(), i64::MIN);
    let is_delivery = |found: &&Span| found.name == span::DELIVERY && found.end_ns >= started_ns;
    for delivery in spans.iter().filter(is_delivery) {
        let chain = std::iter::successors(Some(delivery), parent_of);
        let chain: Vec<&Span> = chain.take(CHAIN_MAX_SPANS).collect();
        let uncertainty_ns = |span: &&Span| span.integer(attribute::UNCERTAINTY_NS);
        let sum_ns = chain
            .iter()
            .filter_map(uncertainty_ns)
            .fold(0, i64::saturating_add);
        summary.uncertainty_ns = summary.uncertainty_ns.max(sum_ns.max(0) as u64);
        let (first, delay_ns) = (
            chain[chain.len() - 1],
            Delay::of_chain(chain.iter().copied()).total_ns(),
        );
        let start_ns = (first.start_ns - started_ns).max(0) as u64;
        let is_measured = Duration::from_nanos(start_ns) >= warmup;
        if is_measured && first.parent_id.is_none() && delay_ns > most_ns {
            most_ns = delay_ns;
            summary.slowest = Some(Journey {
                rule: delivery.text(attribute::RULE).unwrap_or_default().into(),
                trace_id: delivery.trace_id,
                start_ns,
                legs: chain.into_iter().rev().filter_map(leg_of).collect(),
            });
        }
    }
    summary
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

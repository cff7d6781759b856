//! Finds out whether a Scenario's trace has only a part of its runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_trace::names::attribute;
use leafward_trace::{Attributes, Span, Value};

/// The dropped spans of further runs are not counted.
const RUNS_MAX: usize = 10_000;

/// Collects what the resources of one file's spans say about the spans that the file lacks.
#[derive(Default)]
pub(crate) struct Gaps {
    /// The least and the greatest share of the runs that were sampled.
    shares: Option<(f64, f64)>,
    /// By run, because several of a run's resources may have the run's count.
    dropped_counts: BTreeMap<[Option<String>; attribute::OF_RUN.len()], i64>,
    /// The previous span's resource, which consecutive spans usually share.
    last: Arc<Attributes>,
}

impl Gaps {
    pub fn add(&mut self, span: &Span) {
        if Arc::ptr_eq(&self.last, &span.resource) {
            return;
        }
        self.last = span.resource.clone();
        if let Some(&Value::Number(share)) = span.resource.get(attribute::TRACED_SHARE)
            && (0.0..1.0).contains(&share)
        {
            let (least, most) = self.shares.unwrap_or((share, share));
            self.shares = Some((least.min(share), most.max(share)));
        }
        if let Some(count @ 1..) = span.integer(attribute::DROPPED_SPAN_COUNT)
            && self.dropped_counts.len() < RUNS_MAX
        {
            let run = attribute::OF_RUN.map(|key| span.get(key).map(Value::to_string));
            self.dropped_counts.insert(run, count);
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> + use<> {
        let sampled = self.shares.map(|(least, most)| {
            let share = match [least, most].map(percent) {
                [least, most] if least == most => least,
                [least, most] => format!("{least} to {most}"),
            };
            format!(
                "the trace is partial: only {share} of the readings were traced, so the result \
                 says nothing about the others"
            )
        });
        let counts = self.dropped_counts.values().copied();
        let dropped = counts.reduce(i64::saturating_add).map(|count| {
            format!(
                "the trace is partial: it lacks {count} of its spans, which were over a limit, so \
                 the chains of some events are broken"
            )
        });
        sampled.into_iter().chain(dropped)
    }
}

/// Keeps two significant digits, and never rounds up to 100%.
fn percent(share: f64) -> String {
    let percent = (100.0 * share).min(99.0);
    let decimals = (1.0 - percent.log10().floor()).clamp(0.0, 8.0) as usize;
    format!("{percent:.decimals$}%")
}

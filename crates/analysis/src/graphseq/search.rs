//! The entry point of GraphSeq: a validated spec that reads traces and searches them.

use std::ops::ControlFlow::{self, Break};
use std::sync::atomic::AtomicU64;

use maud::Markup;

use super::anchor::Anchor;
use super::plan::{Plan, Slot};
use super::workers::{Job, Stop};
use super::{Gallery, Match, Spec, SpecError, picture, symmetry, warnings};
use crate::traces::{self, Request, Text, TraceError, Traces};

pub const MATCHES_MAX: u64 = 1_000_000;
/// The default limit on a search's work. A step is roughly one lookup of a fact.
pub const STEPS_MAX: u64 = 2_000_000_000;

#[derive(Clone, Debug)]
pub struct Options {
    /// The index of this shard, counted from 0, and the number of shards.
    pub shard: (usize, usize),
    /// The number of worker threads. With 0, there is one thread for each core.
    pub threads: usize,
    pub matches_max: u64,
    pub steps_max: u64,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            shard: (0, 1),
            threads: 0,
            matches_max: MATCHES_MAX,
            steps_max: STEPS_MAX,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub matches: u64,
    /// The number of matches whose verdict is `fail`.
    pub failed: u64,
    pub has_verdicts: bool,
    /// The number of nodes in the largest run.
    pub nodes: usize,
    /// The number of configurations in all runs together.
    pub configurations: usize,
    pub warnings: Vec<String>,
    /// Explains why the search stopped early, in which case there may be more matches.
    pub partial: Option<String>,
}

/// A compiled spec. Create it with [`Search::new`], load the input with [`Search::read`], and pass
/// the result to [`Search::run`].
#[derive(Debug)]
pub struct Search {
    pub(super) spec: Spec,
    pub(super) plan: Plan,
    pub(super) anchor: Anchor,
    /// The symmetry-breaking constraints for `fold`: the first slot of each pair must have the
    /// lesser node.
    pub(super) ordered: Vec<(Slot, Slot)>,
    pub(super) has_verdicts: bool,
    is_fold_complete: bool,
}

impl Search {
    /// Compiles the spec, or returns its first error.
    pub fn new(spec: &Spec) -> Result<Search, SpecError> {
        if let Some(error) = spec.errors().into_iter().next() {
            return Err(error);
        }
        let plan = Plan::new(spec);
        let (ordered, is_fold_complete) = if spec.fold {
            symmetry::ordered_pairs(&plan)
        } else {
            (Vec::new(), true)
        };
        Ok(Search {
            spec: spec.clone(),
            anchor: Anchor::new(&plan, &ordered),
            plan,
            ordered,
            has_verdicts: spec.has_messages(),
            is_fold_complete,
        })
    }

    /// Reads the input. Only the times and attributes that the spec needs are kept, so the result
    /// is valid for this search only.
    pub fn read(&self, texts: impl IntoIterator<Item = Text>) -> Result<Traces, TraceError> {
        let patterns = || self.spec.patterns.iter();
        let attributes = patterns().flat_map(|pattern| pattern.attribute_values());
        let messages = patterns().flat_map(|pattern| pattern.all_messages());
        let request = Request {
            ranges: self.spec.ranges.clone(),
            from_seconds: self.spec.from_seconds,
            until_seconds: self.spec.until_seconds,
            step_seconds: self.spec.step_seconds,
            node_keys: attributes.map(|(_, key, _)| key.to_owned()).collect(),
            message_keys: messages
                .flat_map(|m| m.attributes.keys().cloned())
                .collect(),
        };
        traces::read(texts, &request)
    }

    /// Searches the traces, and calls `receive` with each match on the calling thread. Matches are
    /// ordered by run, and within a run by the start of their second window (or their only one).
    pub fn run(
        &self,
        traces: &Traces,
        options: &Options,
        mut receive: impl FnMut(Match) -> ControlFlow<()>,
    ) -> Summary {
        let mut summary = self.empty_summary(traces);
        let mut is_full = false;
        let mut count = |found: Match| {
            if summary.matches == options.matches_max {
                is_full = true;
                return Break(());
            }
            summary.matches += 1;
            summary.failed += u64::from(found.fails());
            receive(found)
        };
        let (spent_steps, mut first_position) = (AtomicU64::new(0), 0);
        let outcome = traces.runs.iter().try_for_each(|trace| {
            let job = Job {
                search: self,
                trace,
                symbols: &traces.symbols,
                options,
                first_position,
                spent_steps: &spent_steps,
            };
            first_position += trace.changes.len() as u64;
            job.run(&mut count)
        });
        let at_limit = |limit: u64, unit: &str| {
            format!(
                "it stopped at the limit of {limit} {unit}; make the patterns more specific, \
                 set `fold`, narrow `from` and `until`, or raise the limit"
            )
        };
        summary.partial = outcome.break_value().map(|stop| match stop {
            Stop::Steps => at_limit(options.steps_max, "steps"),
            Stop::Receiver if is_full => at_limit(options.matches_max, "matches"),
            Stop::Receiver => "the search was stopped".to_owned(),
            Stop::NoThread(error) => format!("the search could not start a thread: {error}"),
        });
        summary
    }

    /// Draws the graphs of the chosen match, and below them a timeline of the gallery's matches.
    /// `total` is the number of matches that the search found.
    pub fn picture(&self, traces: &Traces, gallery: &Gallery, total: u64) -> Markup {
        picture::draw(self, traces, gallery, total)
    }

    fn empty_summary(&self, traces: &Traces) -> Summary {
        let mut warnings = traces.warnings.clone();
        warnings.extend(warnings::unknown_names(&self.spec, traces));
        if self.anchor.seeds.is_empty() && self.anchor.stage > 0 {
            let warning = "pattern 1 holds wherever pattern 0 does, so it can never start \
                           after it, and nothing matches";
            warnings.push(warning.to_owned());
        }
        if !self.is_fold_complete {
            let warning = "the patterns have too many symmetries to find them all, \
                           so some symmetric matches are not folded";
            warnings.push(warning.to_owned());
        }
        let runs = || traces.runs.iter();
        Summary {
            has_verdicts: self.has_verdicts,
            nodes: runs().map(|run| run.names.len()).max().unwrap_or(0),
            configurations: runs().map(|run| run.times_seconds.len()).sum(),
            warnings,
            ..Summary::default()
        }
    }
}

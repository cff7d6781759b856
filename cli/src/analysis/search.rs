//! Runs one Analysis, or one shard of it, on its inputs.

use std::io;
use std::ops::ControlFlow;

use leafward_analysis::graphseq::{self, Gallery, Options};
use leafward_analysis::temporal::{self, Answer};
use leafward_manifest::ValidAnalysis;
use leafward_manifest::analysis::Question;

use super::formula::FormulaError;
use super::inputs::Inputs;
use super::results::{SearchResult, Tally};
use crate::output::counted;

#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub const WHOLE: Shard = Shard { index: 0, count: 1 };
}

pub struct Search<'a> {
    pub analysis: &'a ValidAnalysis,
    pub inputs: &'a Inputs,
    pub shard: Shard,
    pub picture: Option<PictureOptions>,
}

#[derive(Clone, Copy)]
pub struct PictureOptions {
    /// The match that the picture shows first, counted from 1.
    pub chosen_match: Option<u64>,
}

#[derive(Default)]
pub struct Outcome {
    pub tally: Tally,
    /// The size of the searched input, such as `50 nodes and 1200 configurations`.
    pub extent: String,
    /// A verdict's path with its predicates, for a terminal.
    pub path_text: Option<String>,
    /// The picture of the results, as an HTML fragment.
    pub picture: Option<maud::Markup>,
}

/// Counts results and passes them to `emit`. It stops the search at the limit, or if `emit` fails.
struct ResultCollector<'a> {
    emit: &'a mut dyn FnMut(&SearchResult) -> io::Result<()>,
    results_max: u64,
    tally: Tally,
    error: Option<io::Error>,
}

impl ResultCollector<'_> {
    fn take(&mut self, found: &SearchResult) -> ControlFlow<()> {
        if !self.tally.admit(found.fails(), self.results_max) {
            return ControlFlow::Break(());
        }
        self.error = (self.emit)(found).err();
        match self.error {
            Some(_) => ControlFlow::Break(()),
            None => ControlFlow::Continue(()),
        }
    }

    fn finish(
        self,
        is_judged: bool,
        limit: Option<String>,
        warnings: Vec<String>,
    ) -> io::Result<Tally> {
        self.error.map_or(Ok(()), Err)?;
        Ok(Tally {
            is_judged,
            limit: self.tally.limit.or(limit),
            warnings,
            ..self.tally
        })
    }
}

impl Search<'_> {
    pub fn run(
        &self,
        emit: &mut dyn FnMut(&SearchResult) -> io::Result<()>,
    ) -> anyhow::Result<Outcome> {
        let collector = ResultCollector {
            emit,
            results_max: self.analysis.results_max,
            tally: Tally::default(),
            error: None,
        };
        match &self.analysis.question {
            Question::GraphSeq(spec) => self.match_patterns(spec, collector),
            Question::Temporal(spec) => self.check_formula(spec, collector),
        }
    }

    fn match_patterns(
        &self,
        spec: &graphseq::Spec,
        mut collector: ResultCollector<'_>,
    ) -> anyhow::Result<Outcome> {
        let search = graphseq::Search::new(spec)?;
        let mut unopened = Ok(());
        let texts = self
            .inputs
            .texts()
            .map_while(|text| text.map_err(|error| unopened = Err(error)).ok());
        let traces = search.read(texts);
        let traces = unopened.and(traces.map_err(Into::into))?;

        let defaults = Options::default();
        let options = Options {
            shard: (self.shard.index, self.shard.count),
            // One match beyond the limit shows that the search is partial.
            matches_max: self.analysis.results_max.saturating_add(1),
            steps_max: self.analysis.steps_max.unwrap_or(defaults.steps_max),
            ..defaults
        };
        let mut gallery = self
            .picture
            .map(|options| Gallery::new(options.chosen_match));
        let summary = search.run(&traces, &options, |found| {
            let found = SearchResult::Match(found);
            collector.take(&found)?;
            if let (Some(gallery), SearchResult::Match(found)) = (&mut gallery, found) {
                gallery.offer(found);
            }
            ControlFlow::Continue(())
        });
        let mut tally =
            collector.finish(summary.has_verdicts, summary.partial, summary.warnings)?;
        if let Some(number) = gallery.as_ref().and_then(Gallery::missing) {
            tally
                .warnings
                .push(format!("there is no match {number} to show"));
        }
        Ok(Outcome {
            picture: gallery.map(|gallery| search.picture(&traces, &gallery, tally.result_count)),
            extent: format!(
                "{} and {}",
                counted(summary.nodes, "node"),
                counted(summary.configurations, "configuration")
            ),
            path_text: None,
            tally,
        })
    }

    fn check_formula(
        &self,
        spec: &temporal::Spec,
        mut collector: ResultCollector<'_>,
    ) -> anyhow::Result<Outcome> {
        let graph = self.inputs.graph()?;
        let spec = temporal::Spec {
            steps_max: self.analysis.steps_max.unwrap_or(spec.steps_max),
            ..spec.clone()
        };
        let mut emit = |answer: Answer| collector.take(&SearchResult::Answer(answer));
        let shard = (self.shard.index, self.shard.count);
        let outcome = temporal::run(graph, &spec, shard, &mut emit)
            .map_err(|error| FormulaError::new(&spec, &error))?;
        let warnings = [graph.warnings(), &outcome.warnings].concat();
        Ok(Outcome {
            tally: collector.finish(outcome.asks_verdict, outcome.limit, warnings)?,
            extent: match spec.language {
                temporal::Language::Sparql => counted(graph.triple_count(), "triple"),
                _ => format!(
                    "{} and {}",
                    counted(outcome.state_count, "state"),
                    counted(outcome.transition_count, "transition")
                ),
            },
            path_text: outcome.path_text,
            picture: outcome.picture,
        })
    }
}

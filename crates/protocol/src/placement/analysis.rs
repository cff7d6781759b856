//! Keeps the root's analysis of its rules up to date, on another thread if that takes long.

use std::sync::Arc;

use leafward_engine::Sensor;

use super::{Assignments, RuleBook};
use crate::{NodeConfig, SensorIndex};

/// Analysing one rule for one sensor or triple takes about as long as evaluating this many rows.
const ROWS_PER_ITEM: u64 = 64;

/// An analysis of the root's rules, which any thread can run.
pub struct Analysis {
    book: RuleBook,
    config: Arc<NodeConfig>,
    /// It is given up after the run, so that the node can change the index without copying it.
    index: Option<Arc<SensorIndex>>,
    changed: Option<Vec<Arc<Sensor>>>,
    generation: u64,
    assignments: Assignments,
}

impl Analysis {
    pub fn run(&mut self) {
        if let Some(index) = self.index.take() {
            self.assignments = self
                .book
                .update(&self.config, &index, self.changed.as_deref());
        }
    }
}

/// Knows what the rule book's verdicts lack, and whether a worker is computing it.
#[derive(Default)]
pub(super) struct Analyzer {
    /// The most work to do within a step. Without workers, there is no limit.
    inline_rows: Option<u64>,
    /// The sensors that have changed since the last analysis began, or `None` if anything may have.
    changed: Option<Vec<Arc<Sensor>>>,
    /// Counts the changes that make a running analysis worthless.
    generation: u64,
    phase: Phase,
}

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    AwaitsWorker,
    Running,
    /// The index has changed during the run, so the result is only the start of the next one.
    Outdated,
    Finished(Assignments),
}

impl Analyzer {
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.inline_rows = Some(inline_rows);
    }

    /// Notes that the rules or the configuration have changed.
    pub fn start_over(&mut self) {
        (self.changed, self.phase) = (None, Phase::Idle);
        self.generation += 1;
    }

    pub fn note_sensors(&mut self, sensors: Vec<Arc<Sensor>>, index: &SensorIndex) {
        self.phase = match self.phase {
            Phase::Running | Phase::Outdated => Phase::Outdated,
            _ => Phase::Idle,
        };
        if let Some(changed) = &mut self.changed {
            changed.extend(sensors);
        }
        // This bounds the list, and beyond it the changes are no shorter a way.
        let count_max = index.announcement().sensors.len().max(64);
        self.changed.take_if(|changed| changed.len() > count_max);
    }

    /// Returns the groups of the admitted rules, or `None` until a worker has computed them.
    pub fn assignments(
        &mut self,
        book: &mut RuleBook,
        config: &NodeConfig,
        index: &SensorIndex,
    ) -> Option<Assignments> {
        let item_count = index.announcement().sensors.len() + config.context.triple_count();
        let rows = ((item_count + 1) * book.specs().count()) as u64 * ROWS_PER_ITEM;
        match std::mem::take(&mut self.phase) {
            Phase::Finished(assignments) => return Some(assignments),
            phase @ (Phase::Running | Phase::Outdated) => self.phase = phase,
            _ if self.inline_rows.is_some_and(|most| rows > most) => {
                self.phase = Phase::AwaitsWorker
            }
            _ => {
                let changed = self.changed.replace(Vec::new());
                return Some(book.update(config, index, changed.as_deref()));
            }
        }
        None
    }

    /// Whether a worker has an analysis, or has given one back that is not in use yet.
    pub fn is_under_way(&self) -> bool {
        matches!(self.phase, Phase::Running | Phase::Finished(_))
    }

    pub fn awaits_worker(&self) -> bool {
        matches!(self.phase, Phase::AwaitsWorker)
    }

    pub fn begin(
        &mut self,
        book: &RuleBook,
        config: &Arc<NodeConfig>,
        index: &Arc<SensorIndex>,
    ) -> Analysis {
        self.phase = Phase::Running;
        Analysis {
            book: book.clone(),
            config: config.clone(),
            index: Some(index.clone()),
            changed: self.changed.replace(Vec::new()),
            generation: self.generation,
            assignments: Assignments::default(),
        }
    }

    /// Takes the verdicts of an analysis that has run.
    pub fn end(&mut self, analysis: Analysis, book: &mut RuleBook) {
        if analysis.generation != self.generation {
            return;
        }
        *book = analysis.book;
        self.phase = match self.phase {
            Phase::Running => Phase::Finished(analysis.assignments),
            _ => Phase::Idle,
        };
    }
}

//! Prepares a planned run, performs it under either clock, and makes its record.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use leafward_api::TRACE_FILE;
use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Layout, ValidSweep};
use leafward_trace::names::attribute;
use leafward_trace::{Attributes, Span, Writer};

use crate::outcome::Outcome;
use crate::plan::PlannedRun;
use crate::progress::Stage;
use crate::record::{FinishedRun, RunRecord, Spools};
use crate::run::{self, EventsFile};
use crate::run_plan::RunPlan;
use crate::testbed::Testbed;
use crate::tidy::ParameterColumns;
use crate::workload::{self, Schedule};
use crate::{RunError, simulator};

/// The sampling ratio aims at about this many spans in the whole Scenario.
const TRACE_SPANS: usize = 600_000;
/// The ratio aims at no more than this many spans in one run.
const RUN_SPANS: usize = 120_000;
/// One step can make many events, which the ratio cannot foresee. The runs share this reserve.
const RESERVE_SPANS: usize = 3_000_000;
const SPANS_PER_HOP: usize = 4;

/// What the runs of one point and seed have in common.
struct Workload {
    point: usize,
    scenario: ValidScenario,
    schedules: Vec<Arc<Schedule>>,
    warnings: Vec<String>,
    /// All variants share the ratio, so that tracing slows none more than another.
    trace_ratio: f64,
    spans_max: usize,
}

/// Makes the jobs of a sweep.
pub struct Jobs<'a> {
    sweep: &'a ValidSweep,
    /// The folder for the temporary files, or `None` if no files are wanted.
    folder: Option<&'a Path>,
    parameter_columns: ParameterColumns,
    last_workload: Option<Arc<Workload>>,
}

impl<'a> Jobs<'a> {
    pub fn new(sweep: &'a ValidSweep, folder: Option<&'a Path>) -> Self {
        Jobs {
            sweep,
            folder,
            parameter_columns: ParameterColumns::new(sweep),
            last_workload: None,
        }
    }

    /// Fails if the run's recordings cannot be read. It touches no other file.
    pub fn prepare(&mut self, run: PlannedRun) -> Result<Job, RunError> {
        let point = run.point_in(self.sweep);
        let mut resource = Attributes::default();
        if point.scenario.seeds.len() > 1 {
            match i64::try_from(run.seed) {
                Ok(seed) => resource.set(attribute::SEED, seed),
                Err(_) => resource.set(attribute::SEED, run.seed.to_string()),
            }
        }
        if !point.parameters.is_empty() {
            resource.set(attribute::PARAMETERS, point.label());
        }
        Ok(Job {
            run,
            workload: self.workload(run)?,
            layout: Layout::new(point, &point.scenario.variants[run.variant]),
            resource,
            parameter_cells: self.parameter_columns.cells(point),
            folder: self.folder.map(Path::to_owned),
        })
    }

    fn workload(&mut self, run: PlannedRun) -> Result<Arc<Workload>, RunError> {
        let is_same =
            |last: &Arc<Workload>| (last.point, last.scenario.seed) == (run.point, run.seed);
        if let Some(last) = self.last_workload.clone().filter(is_same) {
            return Ok(last);
        }
        let point = run.point_in(self.sweep);
        let (scenario, mut warnings) = (point.scenario.for_seed(run.seed), Vec::new());
        let schedules = workload::plan(&scenario, &point.topology, &mut warnings)?;
        let run_count = self.sweep.run_count() as usize;
        let span_count = (TRACE_SPANS / run_count).min(RUN_SPANS);
        let step_count: f64 = schedules.iter().map(|one| one.step_count()).sum();
        let depth = point.topology.depths().into_iter().max().unwrap_or(0);
        let spans_per_step = SPANS_PER_HOP as f64 * (depth + 1) as f64;
        let workload = Workload {
            point: run.point,
            scenario,
            schedules: schedules.into_iter().map(Arc::new).collect(),
            warnings,
            trace_ratio: (span_count as f64 / (step_count * spans_per_step)).min(1.0),
            spans_max: span_count + (RESERVE_SPANS / run_count).min(RUN_SPANS),
        };
        Ok(self.last_workload.insert(Arc::new(workload)).clone())
    }
}

/// A run that is ready to start.
pub struct Job {
    run: PlannedRun,
    workload: Arc<Workload>,
    layout: Layout,
    resource: Attributes,
    parameter_cells: Vec<String>,
    folder: Option<PathBuf>,
}

impl Job {
    /// Performs the run in virtual time, on this thread.
    pub fn simulate(self, is_cancelled: &AtomicBool) -> Result<FinishedRun, RunError> {
        let (plan, spools) = self.plan()?;
        let outcome = simulator::run(plan, is_cancelled)?;
        self.finish(outcome, spools)
    }

    /// Performs the run in real time. The caller must stop the testbed.
    pub async fn perform(
        self,
        testbed: &impl Testbed,
        on_stage: &(dyn Fn(Stage) + Sync),
    ) -> Result<FinishedRun, RunError> {
        let (plan, spools) = self.plan()?;
        let outcome = run::perform(plan, testbed, on_stage).await?;
        on_stage(Stage::Measuring);
        tokio::task::spawn_blocking(move || self.finish(outcome, spools)).await?
    }

    fn plan(&self) -> Result<(RunPlan<'_>, Option<Spools>), RunError> {
        let (workload, run) = (&*self.workload, self.run);
        let variant = &workload.scenario.variants[run.variant].name;
        let open = |folder: &PathBuf| {
            let opened = Spools::create_in(folder).and_then(|spools| {
                let file = spools.events.try_clone()?;
                let events_file = EventsFile::new(file, variant, run, &self.parameter_cells);
                Ok((spools, events_file))
            });
            opened.map_err(RunError::writing(folder))
        };
        let (spools, events_file) = self.folder.as_ref().map(open).transpose()?.unzip();
        let plan = RunPlan {
            scenario: &workload.scenario,
            layout: self.layout.clone(),
            variant,
            repeat: run.repeat,
            schedules: &workload.schedules,
            trace_ratio: workload.trace_ratio,
            spans_max: workload.spans_max,
            events_file,
            resource: self.resource.clone(),
        };
        Ok((plan, spools))
    }

    fn finish(self, mut outcome: Outcome, spools: Option<Spools>) -> Result<FinishedRun, RunError> {
        let workload = &self.workload;
        let (ratio, warnings) = (workload.trace_ratio, workload.warnings.clone());
        let record = RunRecord::new(&workload.scenario, &mut outcome, ratio, warnings);
        if let (Some(spools), Some(folder)) = (&spools, &self.folder) {
            let written = write_spans(&spools.spans, outcome.spans);
            written.map_err(RunError::writing(&folder.join(TRACE_FILE)))?;
        }
        Ok(FinishedRun {
            run: self.run,
            record,
            spools,
        })
    }
}

fn write_spans(file: &File, mut spans: Vec<Span>) -> io::Result<()> {
    const LINE_MAX_SPANS: usize = 1000;
    let mut writer = Writer::new(BufWriter::new(file));
    spans.sort_by_key(|span| span.start_ns);
    for line in spans.chunks_mut(LINE_MAX_SPANS) {
        // Adjacent spans of one agent share the text of their resource.
        line.sort_by(|a, b| a.node().cmp(&b.node()));
        writer.write(line)?;
    }
    writer.finish()?.flush()
}

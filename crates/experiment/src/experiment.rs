//! Runs a whole Scenario: each variant's runs, one after another, and then writes the files.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use leafward_api::{EVENTS_FILE, Mechanism, REPORT_FILE, TRACE_FILE};
use leafward_manifest::{ValidScenario, ValidTopology};
use leafward_protocol::RuleSpec;
use leafward_trace::{Span, Writer};
use rustc_hash::FxHashMap;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::progress::{Progress, Stage};
use crate::run::EventsFile;
use crate::sample::Samples;
use crate::testbed::{RunSpec, Testbed};
use crate::variant::Variant;
use crate::workload::{self, Schedule};
use crate::{RunError, Summary, report};

/// The name of the only variant of a Scenario that compares nothing.
const AS_WRITTEN: &str = "default";
/// The sampling ratio aims at about this many spans in the whole Scenario.
const TRACE_SPANS: usize = 600_000;
/// The ratio aims at no more than this many spans in one run.
const RUN_SPANS: usize = 120_000;
const SPANS_PER_HOP: usize = 4;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// A Scenario, with the topology and the rules that it tests.
pub struct Experiment<'a> {
    pub scenario: &'a ValidScenario,
    /// The topology's brokers are not read, and the rules' sinks are not called.
    pub topology: &'a ValidTopology,
    pub rules: &'a [RuleSpec],
    /// The folder for the report, the events and the trace.
    pub out: Option<&'a Path>,
}

/// The progress when the current stage began, and the time at which it began.
type StageStart = Option<(Progress, Instant)>;

impl Experiment<'_> {
    /// Needs a multi-threaded runtime. If the future is dropped, the caller must stop the testbed.
    pub async fn run(
        &self,
        testbed: &impl Testbed,
        on_progress: &(dyn Fn(&Progress) + Sync),
    ) -> Result<Summary, RunError> {
        let (stage_start, mut stage_starts) = watch::channel::<StageStart>(None);
        let reporting = async {
            loop {
                drop(tokio::time::timeout(PROGRESS_INTERVAL, stage_starts.changed()).await);
                let Some((mut progress, since)) = stage_starts.borrow_and_update().clone() else {
                    continue;
                };
                let share_of_run = match progress.stage {
                    Stage::Starting => 0.0,
                    Stage::Running => since.elapsed().div_duration_f64(self.scenario.duration),
                    Stage::Settling | Stage::Measuring => 1.0,
                };
                let runs_done = f64::from(progress.run - 1) + share_of_run.min(0.99);
                progress.share_done = runs_done / f64::from(progress.run_count);
                on_progress(&progress);
            }
        };
        tokio::select! {
            outcome = self.run_variants(testbed, &stage_start) => outcome,
            never = reporting => never,
        }
    }

    async fn run_variants(
        &self,
        testbed: &impl Testbed,
        stage_start: &watch::Sender<StageStart>,
    ) -> Result<Summary, RunError> {
        let scenario = self.scenario;
        let mut warnings = Vec::new();
        let schedules = workload::plan(scenario, self.topology, &mut warnings)?;
        let schedules: Vec<_> = schedules.into_iter().map(Arc::new).collect();
        self.out.map(create_files).transpose()?;
        let file = |name| self.out.map(|folder| folder.join(name));
        let span_count = (TRACE_SPANS / scenario.run_count() as usize).min(RUN_SPANS);
        let depth = self.depth();
        let trace_ratio = trace_ratio(&schedules, depth, span_count);

        let mut mechanisms: Vec<_> = scenario.variants.iter().map(|it| it.mechanism).collect();
        mechanisms.resize(mechanisms.len().max(1), None);
        let (mut variants, mut run_number) = (Vec::new(), 0);
        for mechanism in mechanisms {
            let name = mechanism.map_or(AS_WRITTEN, Mechanism::name);
            let mut variant = Variant::new(name, scenario, trace_ratio);
            let mut samples = Samples::default();
            for repeat in 1..=scenario.repeat {
                run_number += 1;
                let on_stage = |stage| {
                    let progress = Progress {
                        variant: name.to_owned(),
                        run: run_number,
                        run_count: scenario.run_count(),
                        stage,
                        share_done: 0.0,
                    };
                    stage_start.send_replace(Some((progress, Instant::now())));
                };
                on_stage(Stage::Starting);
                let spec = self.layout(name, mechanism, repeat);
                let point = leafward_manifest::scenario::Point {
                    parameters: Default::default(),
                    topology: Arc::new(self.topology.clone()),
                    rules: self.rules.into(),
                    scenario: scenario.clone(),
                };
                let append = |path: std::path::PathBuf| {
                    EventsFile::append(&path, &spec).map_err(RunError::writing(&path))
                };
                let plan = crate::run_plan::RunPlan {
                    scenario: &scenario.for_seed(scenario.seed),
                    layout: leafward_manifest::scenario::Layout::new(
                        &point,
                        &scenario.variants[variants.len()],
                    ),
                    variant: name,
                    repeat,
                    schedules: &schedules,
                    events_file: file(EVENTS_FILE).map(append).transpose()?,
                    trace_ratio,
                    // One step can make many events, which the ratio cannot foresee.
                    spans_max: span_count + RUN_SPANS,
                    resource: Default::default(),
                };
                let outcome = match scenario.clock {
                    leafward_manifest::scenario::ClockKind::Real => {
                        crate::run::perform(plan, testbed, &on_stage).await
                    }
                    leafward_manifest::scenario::ClockKind::Virtual => {
                        crate::simulator::run(plan, &Default::default())
                    }
                };
                let stopped = testbed.stop().await;
                let mut outcome = outcome.and_then(|outcome| Ok(stopped.map(|()| outcome)?))?;
                on_stage(Stage::Measuring);
                std::mem::take(&mut outcome.samples)
                    .into_vec()
                    .into_iter()
                    .for_each(|one| samples.add(one));
                variant.add(scenario, repeat, &outcome);
                if let Some(trace) = &file(TRACE_FILE) {
                    let (path, spans) = (trace.clone(), outcome.spans);
                    let written = tokio::task::spawn_blocking(move || append_spans(&path, spans));
                    written.await?.map_err(RunError::writing(trace))?;
                }
            }
            variant.finish(scenario, samples);
            variants.push(variant);
        }

        let machines: BTreeSet<_> = variants.iter().flat_map(|v| v.machines.clone()).collect();
        let summary = Summary {
            scenario: scenario.name.clone(),
            seed: scenario.seed,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            machines: machines.into_iter().collect(),
            variants: variants.iter().map(|found| found.result.clone()).collect(),
            workload_warnings: warnings,
        };
        if let Some(report) = &file(REPORT_FILE) {
            let page = report::page(self, &summary, &variants);
            fs::write(report, page).map_err(RunError::writing(report))?;
        }
        Ok(summary)
    }

    /// Returns a run's own copy of the topology and the rules, without sources and sinks.
    fn layout(&self, variant: &str, mechanism: Option<Mechanism>, repeat: u32) -> RunSpec {
        let mut topology = self.topology.clone();
        for node in &mut topology.nodes {
            node.sources.clear();
        }
        let rules = self.rules.iter().map(|rule| {
            let mut rule = mechanism.map_or_else(
                || rule.clone(),
                |mechanism| {
                    leafward_manifest::scenario::Variant::of_mechanism(mechanism).convert(rule)
                },
            );
            rule.sinks.clear();
            rule
        });
        RunSpec {
            variant: variant.to_owned(),
            repeat,
            topology,
            rules: rules.collect(),
        }
    }

    fn depth(&self) -> usize {
        let mut depths: FxHashMap<&Arc<str>, usize> = FxHashMap::default();
        for node in &self.topology.nodes {
            let above = node.parent.as_ref().and_then(|parent| depths.get(parent));
            depths.insert(&node.name, above.map_or(0, |depth| depth + 1));
        }
        depths.into_values().max().unwrap_or(0)
    }
}

/// Returns the sampling ratio. All variants share it, so that tracing slows none more than another.
fn trace_ratio(schedules: &[Arc<Schedule>], depth: usize, span_count: usize) -> f64 {
    let step_count: f64 = schedules.iter().map(|schedule| schedule.step_count()).sum();
    (span_count as f64 / (step_count * (SPANS_PER_HOP * (depth + 1)) as f64)).min(1.0)
}

/// Runs before the first run, so that an unwritable folder wastes no run, and so that no report of
/// an earlier Scenario stays beside this one's trace.
fn create_files(folder: &Path) -> Result<(), RunError> {
    let [report, events, trace] =
        [REPORT_FILE, EVENTS_FILE, TRACE_FILE].map(|name| folder.join(name));
    fs::create_dir_all(folder).map_err(RunError::writing(folder))?;
    EventsFile::create(&events).map_err(RunError::writing(&events))?;
    File::create(&trace).map_err(RunError::writing(&trace))?;
    match fs::remove_file(&report) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(RunError::writing(&report)),
    }
}

fn append_spans(path: &Path, mut spans: Vec<Span>) -> io::Result<()> {
    const LINE_MAX_SPANS: usize = 1000;
    let mut writer = Writer::new(BufWriter::new(File::options().append(true).open(path)?));
    spans.sort_by_key(|span| span.start_ns);
    for line in spans.chunks_mut(LINE_MAX_SPANS) {
        // Adjacent spans of one agent share the text of their resource.
        line.sort_by(|a, b| a.node().cmp(&b.node()));
        writer.write(line)?;
    }
    writer.finish()?.flush()
}

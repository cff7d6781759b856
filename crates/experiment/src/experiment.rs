//! A whole Scenario: each variant's runs, one after another, and the files that they leave.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use leafward_api::Mechanism;
use leafward_manifest::{ValidScenario, ValidTopology};
use leafward_protocol::RuleSpec;
use leafward_trace::{Span, Writer};
use rustc_hash::FxHashMap;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::progress::{Progress, Stage};
use crate::run::{self, EventsFile, Run};
use crate::sample::Samples;
use crate::testbed::{Layout, Testbed};
use crate::variant::Variant;
use crate::workload::{self, Schedule};
use crate::{EVENTS_FILE, REPORT_FILE, RunError, Summary, TRACE_FILE, report};

/// The one variant of a Scenario that compares nothing.
const AS_WRITTEN: &str = "default";
/// Readings are traced at a ratio that gives about this many spans, in all and in one run.
const TRACE_SPANS: usize = 600_000;
const RUN_SPANS: usize = 120_000;
const SPANS_PER_HOP: usize = 4;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

pub struct Experiment<'a> {
    pub scenario: &'a ValidScenario,
    /// Its brokers are not read, and the rules' sinks are not called.
    pub topology: &'a ValidTopology,
    pub rules: &'a [RuleSpec],
    /// The folder for the report, the events and the trace.
    pub out: Option<&'a Path>,
}

/// The longest that a Scenario can take, but for the testbed's own work.
pub fn time_limit(scenario: &ValidScenario) -> Duration {
    (scenario.duration + run::OVERHEAD_MAX) * scenario.run_count()
}

/// Which run is at which stage, and since when.
#[derive(Clone)]
struct Position {
    variant: &'static str,
    run: u32,
    stage: Stage,
    since: Instant,
}

impl Experiment<'_> {
    /// Needs a runtime with several threads. If this is dropped, the caller must stop the testbed.
    pub async fn run(
        &self,
        testbed: &impl Testbed,
        on_progress: &(dyn Fn(&Progress) + Sync),
    ) -> Result<Summary, RunError> {
        let (position, mut positions) = watch::channel(None);
        let telling = async {
            loop {
                drop(tokio::time::timeout(PROGRESS_INTERVAL, positions.changed()).await);
                let position = positions.borrow_and_update().clone();
                position.inspect(|position| on_progress(&self.progress(position)));
            }
        };
        tokio::select! {
            outcome = self.run_variants(testbed, &position) => outcome,
            never = telling => never,
        }
    }

    fn progress(&self, position: &Position) -> Progress {
        let share_of_run = match position.stage {
            Stage::Starting => 0.0,
            Stage::Running => position
                .since
                .elapsed()
                .div_duration_f64(self.scenario.duration),
            Stage::Settling | Stage::Measuring => 1.0,
        };
        let run_count = self.scenario.run_count();
        Progress {
            variant: position.variant.to_owned(),
            run: position.run,
            run_count,
            stage: position.stage,
            share_done: (f64::from(position.run - 1) + share_of_run.min(0.99))
                / f64::from(run_count),
        }
    }

    async fn run_variants(
        &self,
        testbed: &impl Testbed,
        position: &watch::Sender<Option<Position>>,
    ) -> Result<Summary, RunError> {
        let scenario = self.scenario;
        let mut warnings = Vec::new();
        let schedules = workload::plan(scenario, self.topology, &mut warnings)?;
        let schedules: Vec<_> = schedules.into_iter().map(Arc::new).collect();
        let files = self.out.map(Files::create).transpose()?;
        let span_count = (TRACE_SPANS / scenario.run_count() as usize).min(RUN_SPANS);
        let depth = self.depth();
        let trace_ratio = trace_ratio(&schedules, depth, span_count);

        let mut mechanisms: Vec<_> = scenario.compare.iter().copied().map(Some).collect();
        mechanisms.resize(mechanisms.len().max(1), None);
        let (mut variants, mut run_number) = (Vec::new(), 0);
        for mechanism in mechanisms {
            let name = mechanism.map_or(AS_WRITTEN, Mechanism::name);
            let mut variant = Variant::new(name, scenario, trace_ratio);
            let mut samples = Samples::default();
            for repeat in 1..=scenario.repeat {
                run_number += 1;
                let on_stage = |stage| {
                    position.send_replace(Some(Position {
                        variant: name,
                        run: run_number,
                        stage,
                        since: Instant::now(),
                    }));
                };
                on_stage(Stage::Starting);
                let run = Run {
                    scenario,
                    schedules: &schedules,
                    events_path: files.as_ref().map(|files| &*files.events),
                    trace_ratio,
                    // A step can make many events, which the ratio cannot foresee.
                    spans_max: span_count + RUN_SPANS,
                    depth,
                    on_stage: &on_stage,
                };
                let layout = self.layout(name, mechanism, repeat);
                let outcome = run.perform(layout, testbed, &mut samples).await;
                let stopped = testbed.stop().await;
                let outcome = outcome.and_then(|outcome| Ok(stopped.map(|()| outcome)?))?;
                on_stage(Stage::Measuring);
                variant.add(scenario, repeat, &outcome);
                if let Some(Files { trace, .. }) = &files {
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
        if let Some(Files { report, .. }) = &files {
            let page = report::page(self, &summary, &variants);
            fs::write(report, page).map_err(RunError::writing(report))?;
        }
        Ok(summary)
    }

    /// The private copy.
    fn layout(&self, variant: &str, mechanism: Option<Mechanism>, repeat: u32) -> Layout {
        let mut topology = self.topology.clone();
        topology
            .nodes
            .iter_mut()
            .for_each(|node| node.sources.clear());
        let rules = self.rules.iter().map(|rule| RuleSpec {
            sinks: Vec::new(),
            ..mechanism.map_or_else(
                || rule.clone(),
                |mechanism| leafward_manifest::scenario::under_mechanism(mechanism, rule),
            )
        });
        Layout {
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

/// The same for every variant, so that tracing slows none more than another.
fn trace_ratio(schedules: &[Arc<Schedule>], depth: usize, span_count: usize) -> f64 {
    let step_count: f64 = schedules.iter().map(|schedule| schedule.step_count()).sum();
    (span_count as f64 / (step_count * (SPANS_PER_HOP * (depth + 1)) as f64)).min(1.0)
}

struct Files {
    report: PathBuf,
    events: PathBuf,
    trace: PathBuf,
}

impl Files {
    /// At the start, so that a bad folder costs no run, and no earlier run's report stays beside this one's trace.
    fn create(folder: &Path) -> Result<Files, RunError> {
        let [report, events, trace] =
            [REPORT_FILE, EVENTS_FILE, TRACE_FILE].map(|name| folder.join(name));
        fs::create_dir_all(folder).map_err(RunError::writing(folder))?;
        EventsFile::create(&events).map_err(RunError::writing(&events))?;
        File::create(&trace).map_err(RunError::writing(&trace))?;
        match fs::remove_file(&report) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(RunError::writing(&report)(cause))
            }
            _ => Ok(Files {
                report,
                events,
                trace,
            }),
        }
    }
}

fn append_spans(path: &Path, mut spans: Vec<Span>) -> io::Result<()> {
    const LINE_MAX_SPANS: usize = 1000;
    let mut writer = Writer::new(BufWriter::new(File::options().append(true).open(path)?));
    spans.sort_by_key(|span| span.start_ns);
    for line in spans.chunks_mut(LINE_MAX_SPANS) {
        // Neighbours with one resource share its text.
        line.sort_by(|a, b| a.node().cmp(&b.node()));
        writer.write(line)?;
    }
    writer.finish()?.flush()
}

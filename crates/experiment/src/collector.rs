//! Takes a sweep's finished runs in the plan's order, and makes the summary and the files.

use std::collections::BTreeSet;
use std::path::Path;

use leafward_api::REPORT_FILE;
use leafward_manifest::scenario::{ClockKind, ValidSweep};

use crate::figures::{self, DETAILED_MAX_POINTS, FigurePlan};
use crate::folder::{self, Folder, MANIFESTS_FILE};
use crate::record::FinishedRun;
use crate::summary::{FORMAT_VERSION, Incomplete};
use crate::testbed::Machine;
use crate::tidy::RunFiles;
use crate::variant::{Variant, VariantRuns};
use crate::{RunError, Summary, report, stalls};

/// The most entries of `byNode`, and of `byRule`, over all variants and points.
const BREAKDOWNS_MAX: usize = 200_000;
const WORKLOAD_WARNINGS_MAX: usize = 100;

pub struct Collector<'a> {
    sweep: &'a ValidSweep,
    files: Option<(Folder, RunFiles<'a>)>,
    figure_plan: FigurePlan,
    /// The point of the last run, with the runs of each of its variants. Only these hold samples.
    open: Option<(usize, Vec<VariantRuns>)>,
    /// The variants of the earlier points.
    closed: Vec<Variant>,
    finished_count: u32,
    machines: BTreeSet<Machine>,
    workload_warnings: Vec<String>,
}

impl<'a> Collector<'a> {
    /// Creates the files, so that an unwritable folder wastes no run.
    pub fn new(sweep: &'a ValidSweep, out: Option<&Path>) -> Result<Self, RunError> {
        let mut collector = Collector {
            sweep,
            files: None,
            figure_plan: FigurePlan::new(sweep),
            open: None,
            closed: Vec::new(),
            finished_count: 0,
            machines: BTreeSet::new(),
            workload_warnings: Vec::new(),
        };
        if let Some(path) = out {
            // This is the summary that stays if the process is killed.
            let cause =
                "it is still running, or was killed; runs.csv has the runs that have finished";
            let mut summary = collector.summary(Some(cause.to_owned()));
            summary.files = folder::file_names(collector.figure_plan.file_names());
            let folder = Folder::claim(path, &summary)?;
            folder.write(MANIFESTS_FILE, &sweep.manifests)?;
            let run_files = RunFiles::create(sweep, &folder)?;
            collector.files = Some((folder, run_files));
        }
        Ok(collector)
    }

    pub fn add(&mut self, finished: FinishedRun) -> Result<(), RunError> {
        let delays = finished.record.samples.break_down();
        if let Some((folder, run_files)) = &self.files {
            run_files.add(folder, &finished, delays.as_ref())?;
        }
        let FinishedRun { run, record, .. } = finished;
        self.finished_count += 1;
        self.machines.extend(record.machines.iter().cloned());
        for warning in &record.workload_warnings {
            let known = &mut self.workload_warnings;
            if known.len() < WORKLOAD_WARNINGS_MAX && !known.contains(warning) {
                known.push(warning.clone());
            }
        }
        if (self.open.as_ref()).is_some_and(|(point, _)| *point != run.point) {
            self.close_point();
        }
        let (_, variants) = self.open.get_or_insert_with(|| {
            let variants = run.point_in(self.sweep).scenario.variants.iter();
            (
                run.point,
                variants.map(|_| VariantRuns::default()).collect(),
            )
        });
        variants[run.variant].add(run, record, delays.as_ref());
        Ok(())
    }

    /// Writes the remaining files. `halt` is the reason why the sweep has ended early, if it has.
    pub fn finish(mut self, halt: Option<RunError>) -> Result<Summary, RunError> {
        self.close_point();
        let mut summary = self.summary(halt.as_ref().map(RunError::with_causes));
        let written = self.write_results(&mut summary);
        match halt {
            Some(error) if self.finished_count == 0 || written.is_err() => Err(error),
            _ => written.map(|()| summary),
        }
    }

    fn write_results(&self, summary: &mut Summary) -> Result<(), RunError> {
        let Some((folder, _)) = &self.files else {
            return Ok(());
        };
        let figures = figures::draw(&self.figure_plan, self.sweep, summary, &self.closed);
        summary.files = folder::file_names(figures.iter().map(|one| one.file_name.clone()));
        summary.sweep_warnings.extend(self.figure_plan.warnings());
        for one in &figures {
            folder.write(&one.file_name, &one.figure.document())?;
        }
        let page = report::page(self.sweep, summary, &self.closed, &figures);
        folder.write(REPORT_FILE, &page)?;
        folder.write_summary(summary)
    }

    fn close_point(&mut self) {
        let Some((index, runs)) = self.open.take() else {
            return;
        };
        let breakdowns_max = BREAKDOWNS_MAX / (self.sweep.points.len() * runs.len());
        let runs = runs.into_iter().enumerate();
        let finish = |(variant, runs): (usize, VariantRuns)| {
            runs.finish(self.sweep, index, variant, breakdowns_max)
        };
        let mut variants = Vec::from_iter(runs.filter_map(finish));
        stalls::warn_of_rankings(&mut variants);
        if index >= DETAILED_MAX_POINTS {
            variants.iter_mut().for_each(|one| one.details = None);
        }
        self.closed.extend(variants);
    }

    fn summary(&self, halt: Option<String>) -> Summary {
        let scenario = &self.sweep.points[0].scenario;
        Summary {
            format_version: FORMAT_VERSION,
            scenario: self.sweep.name.clone(),
            seed: scenario.seed,
            seeds: scenario.seeds.clone(),
            simulated: self.sweep.clock() == ClockKind::Virtual,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            machines: self.machines.iter().cloned().collect(),
            incomplete: halt.map(|cause| Incomplete {
                finished_runs: self.finished_count,
                planned_runs: self.sweep.run_count(),
                cause,
            }),
            variants: self.closed.iter().map(|one| one.result.clone()).collect(),
            workload_warnings: self.workload_warnings.clone(),
            sweep_warnings: Vec::from_iter(self.sweep.warnings.iter().map(ToString::to_string)),
            files: Vec::new(),
        }
    }
}

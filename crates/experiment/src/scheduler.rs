//! Performs runs: one at a time with a real clock, and on several cores with a virtual one.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use leafward_manifest::scenario::{ClockKind, ValidSweep};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::RunError;
use crate::job::Jobs;
use crate::plan::PlannedRun;
use crate::progress::{Progress, Stage};
use crate::record::FinishedRun;
use crate::summary::label_of;
use crate::testbed::Testbed;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
/// The trees that are simulated at once have at most this many nodes, which bounds their memory.
const SIMULATED_MAX_NODES: usize = 20_000;
/// The most runs for each core that may have begun and not yet be handed on.
const PENDING_MAX_RUNS_PER_CORE: usize = 4;

/// Takes the finished runs, in the plan's order.
type OnFinished<'a> = &'a mut (dyn FnMut(FinishedRun) -> Result<(), RunError> + Send);

pub struct Scheduler<'a> {
    sweep: &'a ValidSweep,
    runs: Vec<PlannedRun>,
    jobs: Jobs<'a>,
    on_progress: &'a (dyn Fn(&Progress) + Sync),
}

/// Tells the simulations to end when it is dropped.
#[derive(Default)]
struct Cancellation(Arc<AtomicBool>);

impl Drop for Cancellation {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl<'a> Scheduler<'a> {
    pub fn new(
        sweep: &'a ValidSweep,
        runs: Vec<PlannedRun>,
        jobs: Jobs<'a>,
        on_progress: &'a (dyn Fn(&Progress) + Sync),
    ) -> Self {
        Scheduler {
            sweep,
            runs,
            jobs,
            on_progress,
        }
    }

    pub async fn run(
        self,
        testbed: &impl Testbed,
        cores: usize,
        stop: impl Future<Output = ()>,
        on_finished: OnFinished<'_>,
    ) -> Result<(), RunError> {
        match self.sweep.clock() {
            ClockKind::Real => self.perform(testbed, stop, on_finished).await,
            ClockKind::Virtual => self.simulate(cores, stop, on_finished).await,
        }
    }

    async fn perform(
        mut self,
        testbed: &impl Testbed,
        stop: impl Future<Output = ()>,
        on_finished: OnFinished<'_>,
    ) -> Result<(), RunError> {
        let mut stop = pin!(stop);
        for (position, run) in self.runs.clone().into_iter().enumerate() {
            let job = self.jobs.prepare(run);
            let job = job.map_err(|cause| self.in_run(run, cause))?;
            let (stage, stages) = watch::channel((Stage::Starting, Instant::now()));
            let on_stage = |next| _ = stage.send_replace((next, Instant::now()));
            let finished = tokio::select! {
                biased;
                () = &mut stop => Err(RunError::Cancelled),
                never = self.follow(position, stages) => match never {},
                finished = job.perform(testbed, &on_stage) => {
                    finished.map_err(|cause| self.in_run(run, cause))
                }
            };
            let stopped = testbed.stop().await;
            on_finished(finished?)?;
            stopped?;
        }
        Ok(())
    }

    /// Reports the progress of a run in real time.
    async fn follow(
        &self,
        position: usize,
        mut stages: watch::Receiver<(Stage, Instant)>,
    ) -> std::convert::Infallible {
        let duration = self.runs[position].point_in(self.sweep).scenario.duration;
        loop {
            let (stage, since) = *stages.borrow_and_update();
            let share_of_run = match stage {
                Stage::Starting => 0.0,
                Stage::Running => since.elapsed().div_duration_f64(duration),
                Stage::Settling | Stage::Measuring => 1.0,
            };
            self.report(position, stage, position as f64 + share_of_run.min(0.99));
            drop(timeout(PROGRESS_INTERVAL, stages.changed()).await);
        }
    }

    pub async fn simulate(
        mut self,
        cores: usize,
        stop: impl Future<Output = ()>,
        on_finished: OnFinished<'_>,
    ) -> Result<(), RunError> {
        let sizes = self.sweep.points.iter().map(|it| it.topology.nodes.len());
        let cores = cores.min(SIMULATED_MAX_NODES / sizes.fold(1, usize::max));
        let cores = cores.max(1);
        let (mut stop, cancellation) = (pin!(stop), Cancellation::default());
        let (mut running, mut waiting) = (JoinSet::new(), BTreeMap::new());
        let (mut begun_count, mut handed_count) = (0, 0);
        let ended = loop {
            let has_room = running.len() < cores
                && begun_count < handed_count + cores * PENDING_MAX_RUNS_PER_CORE;
            if let Some(&run) = self.runs.get(begun_count).filter(|_| has_room) {
                let job = match self.jobs.prepare(run) {
                    Ok(job) => job,
                    Err(cause) => break Err(self.in_run(run, cause)),
                };
                let (position, is_cancelled) = (begun_count, cancellation.0.clone());
                running.spawn_blocking(move || (position, job.simulate(&is_cancelled)));
                self.report(
                    position,
                    Stage::Running,
                    (handed_count + waiting.len()) as f64,
                );
                begun_count += 1;
                continue;
            }
            let joined = tokio::select! {
                biased;
                () = &mut stop => break Err(RunError::Cancelled),
                joined = running.join_next() => joined,
            };
            match joined {
                None => break Ok(()),
                Some(Err(panic)) => break Err(panic.into()),
                Some(Ok((position, Err(cause)))) => {
                    break Err(self.in_run(self.runs[position], cause));
                }
                Some(Ok((position, Ok(finished)))) => drop(waiting.insert(position, finished)),
            }
            while let Some(finished) = waiting.remove(&handed_count) {
                on_finished(finished)?;
                handed_count += 1;
            }
        };
        drop(cancellation);
        // After an early end, the runs that have overtaken an unfinished one are kept as well.
        while let Some(joined) = running.try_join_next() {
            if let Ok((position, Ok(finished))) = joined {
                waiting.insert(position, finished);
            }
        }
        waiting.into_values().try_for_each(on_finished)?;
        ended
    }

    fn report(&self, position: usize, stage: Stage, done_count: f64) {
        let run = self.runs[position];
        (self.on_progress)(&Progress {
            variant: self.label(run),
            run: run.number,
            run_count: self.sweep.run_count(),
            stage,
            share_done: done_count / self.runs.len() as f64,
        });
    }

    fn label(&self, run: PlannedRun) -> String {
        let parameters = &run.point_in(self.sweep).parameters;
        label_of(run.variant_name(self.sweep), parameters)
    }

    /// Adds the run to an error, unless the Scenario has no other.
    fn in_run(&self, run: PlannedRun, cause: RunError) -> RunError {
        if self.sweep.run_count() == 1 {
            return cause;
        }
        RunError::InRun {
            run: format!("run {}, {}, seed {}", run.number, self.label(run), run.seed),
            cause: Box::new(cause),
        }
    }
}

//! Runs a whole sweep, or a shard of it, and merges shards.

use std::io::BufRead;
use std::path::Path;

use leafward_manifest::scenario::ValidSweep;

use crate::collector::Collector;
use crate::job::Jobs;
use crate::progress::Progress;
use crate::scheduler::Scheduler;
use crate::shard::{Shard, ShardReader, ShardWriter};
use crate::testbed::Testbed;
use crate::{RunError, Summary, plan};

/// A Scenario with all its runs. The topologies' brokers are not read, and the rules' sinks are not
/// called.
pub struct Experiment<'a> {
    pub sweep: &'a ValidSweep,
    /// The folder for the results' files.
    pub out: Option<&'a Path>,
    /// The most runs at once in virtual time. The results do not depend on it.
    pub cores: usize,
}

impl<'a> Experiment<'a> {
    /// Returns an experiment that uses all cores and writes no files.
    pub fn new(sweep: &'a ValidSweep) -> Self {
        Experiment {
            sweep,
            out: None,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    /// Performs all runs, on a multi-threaded runtime. A virtual clock does not use the testbed.
    ///
    /// If `stop` completes or a run fails, the summary covers the runs that have finished, and is
    /// marked as incomplete. If none has, that is an error.
    pub async fn run(
        &self,
        testbed: &impl Testbed,
        stop: impl Future<Output = ()>,
        on_progress: &(dyn Fn(&Progress) + Sync),
    ) -> Result<Summary, RunError> {
        let (runs, mut jobs) = (plan::runs(self.sweep), Jobs::new(self.sweep, self.out));
        // A recording that cannot be read should not cost the user the folder's earlier results.
        runs.first().map(|first| jobs.prepare(*first)).transpose()?;
        let mut collector = Collector::new(self.sweep, self.out)?;
        let scheduler = Scheduler::new(self.sweep, runs, jobs, on_progress);
        let mut on_finished = |finished| collector.add(finished);
        let ended = (scheduler.run(testbed, self.cores, stop, &mut on_finished)).await;
        collector.finish(ended.err())
    }

    /// Performs a shard's runs in virtual time, and writes their records to `file`. After an error,
    /// the file still has the runs that have finished, and the cause.
    pub async fn run_shard(
        &self,
        shard: Shard,
        file: &Path,
        stop: impl Future<Output = ()>,
        on_progress: &(dyn Fn(&Progress) + Sync),
    ) -> Result<(), RunError> {
        let mut runs = plan::runs(self.sweep);
        runs.retain(|run| shard.includes(run));
        let folder = file.parent().filter(|folder| *folder != Path::new(""));
        let jobs = Jobs::new(self.sweep, folder.or(Some(Path::new("."))));
        let mut writer = ShardWriter::create(file, self.sweep)?;
        let scheduler = Scheduler::new(self.sweep, runs, jobs, on_progress);
        let mut on_finished = |finished| writer.add(finished);
        let ended = scheduler.simulate(self.cores, stop, &mut on_finished).await;
        let closed = writer.finish(ended.as_ref().err());
        ended.and(closed)
    }

    /// Makes the results from the shards' files, which may come in any order. They equal those of
    /// [`Self::run`]. If runs are missing, the summary is marked as incomplete.
    pub fn merge(&self, shards: Vec<impl BufRead>) -> Result<Summary, RunError> {
        let open = |input| ShardReader::open(input, self.sweep);
        let mut readers = Vec::from_iter(shards.into_iter().map(open));
        let mut collector = Collector::new(self.sweep, self.out)?;
        let mut first_missing = None;
        for run in plan::runs(self.sweep) {
            let mut takes = readers.iter_mut().map(|reader| reader.take(run, self.out));
            match takes.find_map(Result::transpose) {
                Some(finished) => {
                    if let Err(error) = finished.and_then(|finished| collector.add(finished)) {
                        return collector.finish(Some(error));
                    }
                }
                None => first_missing = first_missing.or(Some(run.number)),
            }
        }
        collector.finish(first_missing.map(|number| {
            let cause = readers.into_iter().find_map(ShardReader::into_failure);
            RunError::Shard(cause.unwrap_or_else(|| format!("no shard has run {number}")))
        }))
    }
}

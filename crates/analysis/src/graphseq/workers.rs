//! Spreads a run's changes over threads, and delivers the matches in the order of the changes.
//!
//! The changes are cut into chunks. Thread `t` of `n` takes chunks `t`, `t + n`, and so on, and the
//! calling thread reads the threads' queues round-robin. Steps are summed in that same order, so a
//! search stops at the same match however many threads it has.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use super::matcher::Matcher;
use super::messages::{MessageChecker, MessageIndex};
use super::plan::Binding;
use super::windows::MatchSink;
use super::{Match, Options, Search};
use crate::traces::model::{Symbols, Trace};

/// The approximate number of chunks in a run.
const CHUNKS: usize = 2_048;
const BATCH_MATCHES: usize = 256;
const QUEUE_BATCHES: usize = 64;
const THREADS_MAX: usize = 256;
/// The search recurses once for each node and variable of the patterns.
const STACK_BYTES: usize = 16 << 20;

/// The reason why a search ended early.
pub(super) enum Stop {
    Steps,
    Receiver,
    NoThread(std::io::Error),
}

#[derive(Default)]
struct Batch {
    /// Each match is paired with the number of steps that its chunk had taken when it was found.
    matches: Vec<(u64, Match)>,
    /// The chunk's total number of steps. Only the last batch of a chunk has it.
    chunk_steps: Option<u64>,
}

/// The search of one run.
pub(super) struct Job<'a> {
    pub search: &'a Search,
    pub trace: &'a Trace,
    pub symbols: &'a Symbols,
    pub options: &'a Options,
    /// The number of changes in earlier runs.
    pub first_position: u64,
    /// The steps taken in earlier runs and in the chunks that were already delivered.
    pub spent_steps: &'a AtomicU64,
}

impl Job<'_> {
    pub fn run(&self, receive: &mut impl FnMut(Match) -> ControlFlow<()>) -> ControlFlow<Stop> {
        let threads = match self.options.threads {
            0 => thread::available_parallelism().map_or(1, usize::from),
            threads => threads,
        };
        let threads = threads.min(THREADS_MAX).min(self.chunks());
        let message_index = self
            .search
            .has_verdicts
            .then(|| MessageIndex::new(self.trace));
        let is_stopped = AtomicBool::new(false);
        thread::scope(|scope| {
            let spawn = |number| {
                let (sender, queue) = sync_channel(QUEUE_BATCHES);
                let sink = WorkerSink {
                    job: self,
                    message_index: message_index.as_ref(),
                    is_stopped: &is_stopped,
                    sender,
                    batch: Batch::default(),
                    steps: 0,
                    position: 0,
                };
                let builder = thread::Builder::new().stack_size(STACK_BYTES);
                builder.spawn_scoped(scope, move || _ = self.work(number, threads, sink))?;
                Ok(queue)
            };
            let outcome = match (0..threads).map(spawn).collect::<Result<Vec<_>, _>>() {
                Ok(queues) => self.deliver_in_order(&queues, receive),
                Err(error) => Break(Stop::NoThread(error)),
            };
            is_stopped.store(true, Relaxed);
            outcome
        })
    }

    fn chunk_changes(&self) -> usize {
        self.trace.changes.len().div_ceil(CHUNKS).max(1)
    }

    fn chunks(&self) -> usize {
        self.trace.changes.len().div_ceil(self.chunk_changes())
    }

    fn work(&self, number: usize, threads: usize, sink: WorkerSink<'_>) -> ControlFlow<()> {
        let binding = self.search.plan.binding(self.symbols);
        let mut matcher = Matcher::new(self.search, self.trace, binding, sink);
        let size = self.chunk_changes();
        let chunks = self.trace.changes.chunks(size).enumerate();
        for (chunk, changes) in chunks.skip(number).step_by(threads) {
            let positions = self.first_position + (chunk * size) as u64..;
            let mut own = positions.zip(changes).filter(|c| self.is_in_shard(c.0));
            let outcome = own.try_for_each(|(position, &change)| {
                matcher.extender.sink.position = position;
                matcher.search_from(change)
            });
            matcher.extender.sink.end_chunk()?;
            outcome?;
        }
        Continue(())
    }

    /// Assigns changes to shards by Fibonacci hashing. Changes of one kind often recur at regular
    /// positions, so a plain remainder would balance the shards badly.
    fn is_in_shard(&self, position: u64) -> bool {
        let (index, count) = self.options.shard;
        (position.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % count.max(1) == index
    }

    fn deliver_in_order(
        &self,
        queues: &[Receiver<Batch>],
        receive: &mut impl FnMut(Match) -> ControlFlow<()>,
    ) -> ControlFlow<Stop> {
        for queue in queues.iter().cycle().take(self.chunks()) {
            for batch in queue {
                for (steps, found) in batch.matches {
                    self.check_steps(steps)?;
                    receive(found).map_break(|()| Stop::Receiver)?;
                }
                if let Some(steps) = batch.chunk_steps {
                    self.check_steps(steps)?;
                    self.spent_steps.fetch_add(steps, Relaxed);
                    break;
                }
            }
        }
        Continue(())
    }

    /// Checks the step limit. A worker that runs ahead of the delivered chunks underestimates the
    /// total, so it never stops too early.
    fn check_steps(&self, chunk_steps: u64) -> ControlFlow<Stop> {
        if self.spent_steps.load(Relaxed) + chunk_steps > self.options.steps_max {
            Break(Stop::Steps)
        } else {
            Continue(())
        }
    }
}

/// Counts one worker's steps, and sends its matches to the calling thread in batches.
struct WorkerSink<'a> {
    job: &'a Job<'a>,
    message_index: Option<&'a MessageIndex>,
    is_stopped: &'a AtomicBool,
    sender: SyncSender<Batch>,
    batch: Batch,
    /// The steps taken in the current chunk.
    steps: u64,
    position: u64,
}

impl WorkerSink<'_> {
    fn send(&mut self) -> ControlFlow<()> {
        match self.sender.send(std::mem::take(&mut self.batch)) {
            Ok(()) => Continue(()),
            Err(_) => Break(()),
        }
    }

    fn end_chunk(&mut self) -> ControlFlow<()> {
        self.batch.chunk_steps = Some(std::mem::take(&mut self.steps));
        self.send()
    }

    fn describe(&self, binding: &Binding, bounds: &[u32]) -> Match {
        let Job { search, trace, .. } = self.job;
        let nodes = binding.nodes.iter().map(|&node| trace.names[node as usize]);
        let values = nodes.chain(binding.terms.iter().copied());
        let plan = &search.plan;
        let names = plan.slot_names.iter().chain(&plan.variable_names);
        let time = |configuration: u32| trace.times_seconds.get(configuration as usize).copied();
        let lasts = bounds[1..].iter().map(|bound| bound - 1);
        Match {
            run: trace.run.clone(),
            values: names
                .zip(values)
                .map(|(name, value)| (name.clone(), self.job.symbols.text(value).to_owned()))
                .collect(),
            index: std::iter::once(bounds[0]).chain(lasts).collect(),
            windows: bounds
                .windows(2)
                .map(|two| (trace.times_seconds[two[0] as usize], time(two[1])))
                .collect(),
            position: self.position,
            ..Match::default()
        }
    }
}

impl MatchSink for WorkerSink<'_> {
    fn spend(&mut self, steps: usize) -> ControlFlow<()> {
        self.steps += steps as u64;
        if self.is_stopped.load(Relaxed) {
            return Break(());
        }
        self.job.check_steps(self.steps).map_break(|_| ())
    }

    fn found(&mut self, binding: &Binding, bounds: &[u32]) -> ControlFlow<()> {
        let mut found = self.describe(binding, bounds);
        if let Some(message_index) = self.message_index {
            let mut checker = MessageChecker {
                plan: &self.job.search.plan,
                trace: self.job.trace,
                symbols: self.job.symbols,
                message_index,
                binding,
                steps: 0,
            };
            checker.set_verdict(&mut found);
            self.spend(checker.steps)?;
        }
        self.batch.matches.push((self.steps, found));
        match self.batch.matches.len() {
            BATCH_MATCHES => self.send(),
            _ => Continue(()),
        }
    }
}

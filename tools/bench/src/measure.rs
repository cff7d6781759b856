//! Measures processor time and memory, and repeats a comparison over several rounds.

use std::fs;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::Context;
use rustix::fs::{Advice, fadvise};
use rustix::time::{ClockId, clock_gettime};

pub const ROUND_COUNT: usize = 5;

/// Returns each side's median. The two sides of a round ran back to back, so they saw the same load
/// on the machine.
pub fn medians(rounds: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|side| median(rounds.iter().map(|round| round[side]).collect()))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn median_of_rounds(
    mut round: impl FnMut() -> anyhow::Result<[f64; 2]>,
) -> anyhow::Result<[f64; 2]> {
    let rounds: anyhow::Result<Vec<_>> = (0..ROUND_COUNT).map(|_| round()).collect();
    Ok(medians(&rounds?))
}

pub fn micros_each(time: Duration, count: usize) -> f64 {
    time.as_secs_f64() * 1e6 / count as f64
}

pub fn thread_cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// Returns the user and kernel time of all child processes that have ended.
pub fn children_cpu_time() -> anyhow::Result<Duration> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let (_, fields) = stat.rsplit_once(") ").context("/proc/self/stat is odd")?;
    let ticks = fields.split(' ').skip(13).take(2).map(str::parse::<u64>);
    let tick_count = ticks.sum::<Result<u64, _>>()?;
    Ok(Duration::from_secs(tick_count).div_f64(rustix::param::clock_ticks_per_second() as f64))
}

/// Evicts a file from the page cache, so that it is read again as after a boot. The kernel maps a
/// file in the units in which it is cached, and those are large for a file that was just written,
/// which inflates resident memory.
pub fn drop_from_cache(path: &Path) -> anyhow::Result<()> {
    let file = fs::File::open(path)?;
    file.sync_all()?;
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// A child process that is killed when this value is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> anyhow::Result<Process> {
        let child = command.spawn();
        let program = command.get_program().display();
        Ok(Process(
            child.with_context(|| format!("cannot start {program}"))?,
        ))
    }

    /// Returns the processor time of the process's live threads.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let stat = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += stat.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }

    /// Returns the size on the line `name` of the process's status file, such as `VmRSS`.
    pub fn memory_bytes(&self, name: &str) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let mut words = status.split_whitespace();
        words.find(|word| word.strip_suffix(':') == Some(name));
        let kib: f64 = words
            .next()
            .with_context(|| format!("no {name}"))?
            .parse()?;
        Ok(kib * 1024.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

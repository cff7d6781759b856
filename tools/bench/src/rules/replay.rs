//! Runs the rules with `leafward replay`, from a CSV file to JSON events.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use serde_json::Value;
use tempfile::TempDir;

use super::Answer;
use super::factory::Factory;
use crate::measure::{children_cpu_time, micros_each};

/// The time of the first reading, 2026-01-01T00:00:00Z.
const START_MILLIS: i64 = 1_767_225_600_000;
/// The length of the baseline run, whose time is subtracted. It covers the start-up and fills the
/// windows.
const BASELINE_READINGS: usize = 200_000;
const MEASURED_READINGS_MIN: usize = 1_000_000;
/// The start-up time grows with the sensors, so the run must grow too, or noise would dominate.
const MEASURED_READINGS_PER_SENSOR: usize = 50;

pub struct Replay<'a> {
    binary: &'a Path,
    factory: &'a Factory,
    pub folder: TempDir,
}

impl<'a> Replay<'a> {
    pub fn new(binary: &'a Path, factory: &'a Factory) -> anyhow::Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("factory.yaml"), factory.manifests())?;
        Ok(Replay {
            binary,
            factory,
            folder,
        })
    }

    pub fn recording(&self, reading_count: usize) -> anyhow::Result<PathBuf> {
        let path = self.folder.path().join(format!("{reading_count}.csv"));
        if path.exists() {
            return Ok(path);
        }
        let mut file = BufWriter::new(File::create(&path)?);
        writeln!(file, "time,sensor,value")?;
        for reading in self.factory.readings(reading_count) {
            let time = Timestamp::from_millisecond(START_MILLIS + reading.millis)?;
            let sensor = &self.factory.sensors[reading.sensor];
            let value = if sensor.is_number() {
                format!("{}.0", reading.value)
            } else {
                reading.is_true().to_string()
            };
            writeln!(file, "{time:.3},{},{value}", sensor.name())?;
        }
        file.flush()?;
        Ok(path)
    }

    fn run(&self, reading_count: usize, events: Stdio) -> anyhow::Result<(Vec<u8>, Duration)> {
        let mut command = Command::new(self.binary);
        command.args(["replay", "-f", "factory.yaml", "-o", "json"]);
        command.arg(self.recording(reading_count)?);
        let before = children_cpu_time()?;
        let output = command.current_dir(&self.folder).stdout(events).output()?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "replay failed: {stderr}");
        Ok((output.stdout, children_cpu_time()? - before))
    }

    pub fn cost_micros(&self) -> anyhow::Result<f64> {
        let count =
            MEASURED_READINGS_MIN.max(MEASURED_READINGS_PER_SENSOR * self.factory.sensors.len());
        let (_, start_up) = self.run(BASELINE_READINGS, Stdio::null())?;
        let (_, whole) = self.run(BASELINE_READINGS + count, Stdio::null())?;
        Ok(micros_each(whole.saturating_sub(start_up), count))
    }

    /// Returns the raised triples after each of the `count` readings that follow the first
    /// `skipped_count`.
    pub fn answers(&self, skipped_count: usize, count: usize) -> anyhow::Result<Vec<Answer>> {
        let (lines, _) = self.run(skipped_count + count, Stdio::piped())?;
        let (mut raised, mut answers) = (BTreeSet::new(), Vec::new());
        for event in serde_json::Deserializer::from_slice(&lines).into_iter::<Value>() {
            let event = event?;
            let text = |pointer| {
                event
                    .pointer(pointer)
                    .and_then(Value::as_str)
                    .context(pointer)
            };
            let millis = text("/time")?.parse::<Timestamp>()?.as_millisecond() - START_MILLIS;
            let earlier_count = usize::try_from(millis)?.saturating_sub(skipped_count + 1);
            answers.resize_with(earlier_count, || raised.clone());
            let triple = text("/triples/0")?.trim_end_matches(" .").to_owned();
            match text("/event")? {
                "raised" => raised.insert(triple),
                _ => raised.remove(&triple),
            };
        }
        answers.resize(count, raised);
        Ok(answers)
    }
}

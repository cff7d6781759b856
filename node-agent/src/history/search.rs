//! Picks events from the history's lines, which it reads from the newest backwards.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::time::Duration;

use leafward_engine::Time;
use leafward_inspection::{HistoryQuery, PastEvent, Timestamp};
use serde_json::value::RawValue;

use super::log::{Mark, MarkLine, Segment};

/// An event is written after its time, unless the clock of its node is ahead of the root's.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(86_400);
const WARNINGS_MAX: usize = 8;
const FOUND_MAX_BYTES: usize = 16 << 20;

pub struct Search {
    query: HistoryQuery,
    found: Vec<(Timestamp, Box<RawValue>)>,
    found_bytes: usize,
    ids: HashSet<String>,
    has_more: bool,
    /// The time of the last event that was read, which is the first that was written.
    oldest: Option<Timestamp>,
    is_cut: bool,
    damaged_count: usize,
    warnings: Vec<String>,
}

impl Search {
    pub fn new(query: HistoryQuery) -> Self {
        Search {
            query,
            found: Vec::new(),
            found_bytes: 0,
            ids: HashSet::new(),
            has_more: false,
            oldest: None,
            is_cut: false,
            damaged_count: 0,
            warnings: Vec::new(),
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    pub fn read_segments(&mut self, segments: &[Segment]) {
        for segment in segments.iter().rev() {
            if self.has_more || segment.modified + CLOCK_TOLERANCE < self.query.since {
                self.is_cut = false;
                return;
            }
            match std::fs::read(&segment.path) {
                Ok(bytes) => String::from_utf8_lossy(&bytes)
                    .lines()
                    .rev()
                    .for_each(|line| self.take_line(line)),
                Err(error) if error.kind() == ErrorKind::NotFound => self.is_cut = true,
                Err(error) => self.warn(format!("a file of the history cannot be read: {error}")),
            }
        }
    }

    pub fn take_line(&mut self, line: &str) {
        if line.is_empty() || self.has_more {
            return;
        }
        let Ok(event) = serde_json::from_str::<PastEvent>(line) else {
            return self.take_mark(line);
        };
        self.oldest = Some(event.time);
        if self.query.admits(&event) && self.ids.insert(event.id) {
            self.has_more =
                self.found.len() == self.query.limit || self.found_bytes > FOUND_MAX_BYTES;
            self.found_bytes += line.len();
            let raw = RawValue::from_string(line.into())
                .ok()
                .filter(|_| !self.has_more);
            self.found.extend(raw.map(|raw| (event.time, raw)));
        }
    }

    fn take_mark(&mut self, line: &str) {
        match serde_json::from_str(line) {
            Ok(MarkLine {
                mark: Mark::Gap,
                time,
                cause,
            }) if time.0 >= self.query.since => {
                self.warn(format!("events from before {time} may be missing: {cause}"));
            }
            Ok(MarkLine { mark, .. }) => self.is_cut |= mark == Mark::Cut,
            Err(_) => self.damaged_count += 1,
        }
    }

    pub fn finish(mut self) -> (Vec<Box<RawValue>>, Vec<String>) {
        if let more @ 1.. = self.warnings.len().saturating_sub(WARNINGS_MAX) {
            self.warnings.truncate(WARNINGS_MAX);
            self.warn(format!("the history has {more} more gaps"));
        }
        if self.damaged_count > 0 {
            self.warn(format!(
                "{} lines of the history are damaged, and were skipped",
                self.damaged_count
            ));
        }
        let oldest = self.oldest.map_or(Time::MAX, |it| it.0);
        if self.has_more {
            self.warn(format!(
                "these are only the newest {} events; narrow the search for older ones",
                self.found.len()
            ));
        } else if self.is_cut && self.query.since < oldest {
            self.warn(format!(
                "events from before {oldest} were dropped, to keep the history within its size"
            ));
        }
        self.found.reverse();
        self.found.sort_by_key(|(time, _)| *time);
        (
            self.found.into_iter().map(|(_, line)| line).collect(),
            self.warnings,
        )
    }
}

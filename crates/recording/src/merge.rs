//! Merges any number of files into one stream in time order, in memory that does not grow with
//! their length.
//!
//! This is an external merge sort. Readings in time order form a single run, and readings in
//! reverse order form runs that do not overlap. Only shuffled readings keep many runs open at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::path::Path;
use std::sync::Arc;

use leafward_engine::{Reading, Time};

use crate::conflicts::ConflictScan;
use crate::error::{Problem, RecordingError};
use crate::reader::{Direction, HELD_READINGS_MAX};
use crate::spool::{Entry, Spool};

/// The readings of several files, sorted by time. [`Reader::merge`](crate::Reader::merge) creates
/// it. Call [`next_instant`](Self::next_instant) until it returns `None`.
pub struct Merge {
    /// The sensors' names, by position in the catalog.
    names: Vec<Arc<str>>,
    spool: Spool,
    /// For each file, whether it lists its newest reading first.
    is_newest_first: Vec<bool>,
    /// The next time and the index of each run that has readings left.
    heads: BinaryHeap<Reverse<(Time, usize)>>,
    entries: Vec<Entry>,
    instant: Vec<Reading>,
    reading_count: usize,
}

impl Merge {
    pub(crate) fn new(names: Vec<Arc<str>>, chunk_bytes: usize) -> Self {
        Merge {
            names,
            spool: Spool::new(chunk_bytes),
            is_newest_first: Vec::new(),
            heads: BinaryHeap::new(),
            entries: Vec::new(),
            instant: Vec::new(),
            reading_count: 0,
        }
    }

    pub(crate) fn add_file(
        &mut self,
        entries: impl Iterator<Item = Entry>,
    ) -> Result<(), RecordingError> {
        let file = self.is_newest_first.len() as u32;
        let mut direction = Direction::default();
        for entry in entries {
            direction.add(entry.time);
            self.reading_count += 1;
            self.spool
                .push(Entry { file, ..entry })
                .map_err(RecordingError::of_spool)?;
        }
        self.is_newest_first.push(direction.is_newest_first());
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Self, RecordingError> {
        self.spool.finish().map_err(RecordingError::of_spool)?;
        self.rewind();
        Ok(self)
    }

    fn rewind(&mut self) {
        self.spool.rewind();
        let runs = self.spool.runs.iter().enumerate();
        self.heads = runs
            .map(|(index, run)| Reverse((run.first, index)))
            .collect();
    }

    /// Shows all readings to `scan`, and starts the stream again.
    pub(crate) fn show_to(&mut self, scan: &mut ConflictScan) -> Result<(), RecordingError> {
        while self.read_instant()? {
            self.entries.drain(..).for_each(|entry| scan.add(&entry));
        }
        self.rewind();
        Ok(())
    }

    pub fn reading_count(&self) -> usize {
        self.reading_count
    }

    /// Returns the earliest and the latest time, or `None` if there are no readings.
    pub fn span(&self) -> Option<(Time, Time)> {
        let runs = || self.spool.runs.iter();
        runs()
            .map(|run| run.first)
            .min()
            .zip(runs().map(|run| run.last).max())
    }

    /// Returns all readings that have the next time, of which there is at least one. An error ends
    /// the stream.
    pub fn next_instant(&mut self) -> Result<Option<&[Reading]>, RecordingError> {
        if !self.read_instant()? {
            return Ok(None);
        }
        self.instant.clear();
        let readings = self.entries.drain(..).map(|entry| Reading {
            sensor: self.names[entry.sensor as usize].clone(),
            time: entry.time,
            value: entry.value,
        });
        self.instant.extend(readings);
        Ok(Some(&self.instant))
    }

    /// Fills `self.entries` with those of the next time. Returns false at the end.
    fn read_instant(&mut self) -> Result<bool, RecordingError> {
        let Some(&Reverse((now, _))) = self.heads.peek() else {
            return Ok(false);
        };
        self.gather(now).inspect_err(|_| self.heads.clear())?;
        for of_file in self.entries.chunk_by_mut(|a, b| a.file == b.file) {
            if self.is_newest_first[of_file[0].file as usize] {
                of_file.reverse();
            }
        }
        Ok(true)
    }

    fn gather(&mut self, now: Time) -> Result<(), RecordingError> {
        while let Some(&Reverse((time, run))) = self.heads.peek()
            && time == now
        {
            let next = self
                .spool
                .take(run, now, HELD_READINGS_MAX, &mut self.entries);
            let next = next.map_err(RecordingError::of_spool)?;
            if next == Some(now) {
                let problem = Problem::TooMany("readings with one time", HELD_READINGS_MAX);
                return Err(problem.at(Path::new(&now.to_string()), None));
            }
            self.heads.pop();
            self.heads.extend(next.map(|time| Reverse((time, run))));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use leafward_engine::Value;

    use super::*;
    use crate::reader::reverse_if_newest_first;
    use crate::spool::CHUNK_BYTES;

    fn random_file(rng: &mut Rng, count: usize) -> Vec<Entry> {
        let mut seconds = rng.i64(-50..50);
        let mut entries: Vec<_> = (0..count)
            .map(|_| {
                seconds += rng.i64(0..2);
                let value = match rng.u8(..5) {
                    0 => Value::Boolean(rng.bool()),
                    1 => Value::Integer(rng.i64(..)),
                    2 => Value::string("é".repeat(*rng.choice(&[1, 3, 2048]).unwrap())),
                    _ => Value::Double(rng.f64()),
                };
                Entry {
                    time: Time::from_seconds(seconds),
                    sensor: rng.u32(..2),
                    file: 0,
                    value,
                }
            })
            .collect();
        match rng.u8(..4) {
            0 => entries.reverse(),
            1 => rng.shuffle(&mut entries),
            _ => {}
        }
        entries
    }

    #[track_caller]
    fn check(files: Vec<Vec<Entry>>, chunk_bytes: usize) -> Merge {
        let names = vec![Arc::from("a"), Arc::from("b")];
        let mut merge = Merge::new(names.clone(), chunk_bytes);
        let mut expected = Vec::new();
        for mut file in files {
            merge.add_file(file.iter().cloned()).unwrap();
            reverse_if_newest_first(&mut file);
            expected.extend(file.into_iter().map(|entry| Reading {
                sensor: names[entry.sensor as usize].clone(),
                time: entry.time,
                value: entry.value,
            }));
        }
        expected.sort_by_key(|reading| reading.time);
        let mut merge = merge.finish().unwrap();
        merge.show_to(&mut ConflictScan::new(2)).unwrap();
        for instant in expected.chunk_by(|a, b| a.time == b.time) {
            assert_eq!(merge.next_instant().unwrap(), Some(instant));
        }
        assert_eq!(merge.next_instant().unwrap(), None);
        merge
    }

    #[test]
    fn it_agrees_with_a_sort_in_memory_wherever_the_chunks_end() {
        for seed in 0..100 {
            let mut rng = Rng::with_seed(seed);
            let counts: Vec<_> = (0..rng.usize(1..5)).map(|_| rng.usize(..150)).collect();
            let files = counts.iter().map(|&count| random_file(&mut rng, count));
            check(files.collect(), [1, 300, 5000, 50_000][seed as usize % 4]);
        }
    }

    #[test]
    fn readings_in_order_make_one_run_in_a_real_file() {
        let mut file = random_file(&mut Rng::with_seed(1), 30_000);
        file.sort_by_key(|entry| entry.time);
        assert_eq!(check(vec![file], CHUNK_BYTES).spool.runs.len(), 1);
    }
}

//! The readings of one sensor that are still of use.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Time, Value};

/// The most readings of one sensor in a window. Past it, the oldest goes early.
pub const WINDOW_MAX_READINGS: usize = 200_000;

/// In order of time, with one reading for each instant.
#[derive(Clone, Debug, Default)]
pub(crate) struct Series(VecDeque<(Time, Value)>);

pub(crate) enum Insertion {
    /// The same reading had come before.
    Repeated,
    Added,
    /// In place of this value, which had the same time.
    Replaced(Value),
}

impl Series {
    pub fn insert(&mut self, time: Time, value: &Value) -> Insertion {
        if self.0.back().is_none_or(|(latest, _)| *latest < time) {
            self.0.push_back((time, value.clone()));
            return Insertion::Added;
        }
        match self.0.binary_search_by_key(&time, |(time, _)| *time) {
            Ok(at) if self.0[at].1 == *value => Insertion::Repeated,
            Ok(at) => Insertion::Replaced(std::mem::replace(&mut self.0[at].1, value.clone())),
            Err(at) => {
                self.0.insert(at, (time, value.clone()));
                Insertion::Added
            }
        }
    }

    /// Takes out the oldest reading if it has left `window` at `now`.
    pub fn pop_outside(&mut self, window: Duration, now: Time) -> Option<(Time, Value)> {
        let is_too_long = self.0.len() > WINDOW_MAX_READINGS;
        self.0
            .pop_front_if(|(time, _)| is_too_long || *time + window <= now)
    }

    /// Keeps the latest reading and those within `history`.
    pub fn trim(&mut self, history: Duration, now: Time) {
        while self.0.len() > 1 && self.pop_outside(history, now).is_some() {}
    }

    pub fn oldest_time(&self) -> Option<Time> {
        self.0.front().map(|(time, _)| *time)
    }

    pub fn latest_time(&self) -> Option<Time> {
        self.0.back().map(|(time, _)| *time)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn starting_at(&self, start: Time) -> impl Iterator<Item = &(Time, Value)> {
        self.0
            .range(self.0.partition_point(|(time, _)| *time < start)..)
    }

    pub fn forget_before(&mut self, start: Time) {
        while self.0.pop_front_if(|(time, _)| *time < start).is_some() {}
    }

    pub fn shift(&mut self, from: Time, to: Time) {
        for (time, _) in &mut self.0 {
            *time = time.after_jump(from, to);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Time, Value)> {
        self.0.iter()
    }
}

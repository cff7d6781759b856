//! Fetches the readings that came and went while a group was travelling.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Engine, Reading, Time};

/// The most readings that a node takes from its children for one move.
const RECEIVED_MAX_READINGS: usize = 200_000;

/// By sensor: the time of the oldest reading that is wanted.
pub(crate) type RecentRequests = BTreeMap<Arc<str>, Time>;

/// A request goes down with the plans, to the node that has the sensor. Each node on the way answers
/// before it answers its plan, with what it remembers and what its children have sent.
#[derive(Default)]
pub(crate) struct RecentReadings {
    owed: RecentRequests,
    to_pass_down: RecentRequests,
    received: Vec<Reading>,
}

pub(crate) fn merge_requests(
    into: &mut RecentRequests,
    more: impl IntoIterator<Item = (Arc<str>, Time)>,
) {
    for (sensor, from) in more {
        let earliest = into.entry(sensor).or_insert(from);
        *earliest = from.min(*earliest);
    }
}

impl RecentReadings {
    pub fn take_requests(&mut self, requests: &[(Arc<str>, Time)]) {
        merge_requests(&mut self.owed, requests.iter().cloned());
        merge_requests(&mut self.to_pass_down, requests.iter().cloned());
    }

    /// Returns the parent's requests that no child has been given yet.
    pub fn take_unpassed(&mut self) -> RecentRequests {
        std::mem::take(&mut self.to_pass_down)
    }

    pub fn receive(&mut self, reading: &Reading) {
        if self.received.len() < RECEIVED_MAX_READINGS {
            self.received.push(reading.clone());
        }
    }

    /// Returns all known readings of these sensors, in order of time.
    pub fn series(
        &self,
        sensors: impl Iterator<Item = Arc<str>>,
        engine: &Engine,
    ) -> BTreeMap<Arc<str>, Vec<Reading>> {
        let stored = |name: Arc<str>| {
            let readings = engine.kept_readings(&name, engine.kept_history(&name), Time::MIN);
            (name, readings)
        };
        let mut all = BTreeMap::from_iter(sensors.map(stored));
        // A sensor whose readings were withdrawn stays without any.
        all.retain(|_, readings| !readings.is_empty());
        let is_needed = !all.is_empty();
        for reading in engine
            .displaced_readings()
            .chain(&self.received)
            .take_while(|_| is_needed)
        {
            let series = all.get_mut(&reading.sensor);
            // A clock that ran ahead may have left readings that are newer than the present one.
            let series =
                series.filter(|_| Some(reading.time) < engine.latest_time(&reading.sensor));
            series
                .into_iter()
                .for_each(|series| series.push(reading.clone()));
        }
        for series in all.values_mut() {
            series.sort_by_key(|reading| reading.time);
            series.dedup_by_key(|reading| reading.time);
        }
        all
    }

    /// Ends a move, and returns what the parent has asked for. `supplied` gives the history that a
    /// sensor is sent with anyway, or `None` if the parent may not have the sensor.
    pub fn answer(
        &mut self,
        engine: &Engine,
        supplied: impl Fn(&str) -> Option<Duration>,
        now: Time,
    ) -> Vec<Reading> {
        let (owed, mut answer) = (std::mem::take(&mut self.owed), Vec::new());
        let allowed = owed.keys().filter(|name| supplied(name).is_some());
        for (name, series) in self.series(allowed.cloned(), engine) {
            let kept = engine.kept_readings(&name, supplied(&name).unwrap_or_default(), now);
            let wanted = owed[&name]..kept.first().map_or(Time::MAX, |first| first.time);
            answer.extend(series.into_iter().filter(|one| wanted.contains(&one.time)));
        }
        self.received = Vec::new();
        answer
    }
}

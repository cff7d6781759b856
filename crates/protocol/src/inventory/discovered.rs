//! The sensors that a node has discovered, with their timers and their unsaved changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Sensor, Time, earliest};

use super::discovered_sensor::{DiscoveredSensor, HELD_MAX_READINGS};
use crate::{
    AnnouncedSensor, Journal, READINGS_SAVED_WITHIN, Record, RecordKey, SavedSensor, Subject,
    Trouble,
};

/// The most sensors that one node may discover.
pub const DISCOVERED_MAX_SENSORS: usize = 10_000;
/// The most sensors that a report names.
const TROUBLES_MAX: usize = 20;
/// A claim that has had no answer for this long is a trouble.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

/// Why a node does not take a discovered sensor.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiscoveryError {
    /// This is no failure: the listed sensor takes the discovered one's place.
    #[error("the Topology lists a sensor of the same feature and property")]
    Listed,
    #[error("a sensor of another feature or property is named `{0}` too")]
    NameTaken(Arc<str>),
    #[error("the node has reached its limit of {DISCOVERED_MAX_SENSORS} discovered sensors")]
    Full,
}

/// Sensors by the time of their next timer.
type Timers = BTreeSet<(Time, Arc<str>)>;

/// Every change of a sensor passes through `change`, which keeps the rest in step with it.
#[derive(Default)]
pub(crate) struct Discovered {
    sensors: BTreeMap<Arc<str>, DiscoveredSensor>,
    requests: Timers,
    /// The sensors that are at home here and still hold readings, by the time of the first.
    releases: Timers,
    releases_at: Time,
    /// No sensor is forgotten before this time.
    forgets_at: Option<Time>,
    /// The sensors whose entries the index lacks, and when it is to get them.
    unannounced: BTreeSet<Arc<str>>,
    announces_at: Option<Time>,
    /// How long changes are collected, so that a flood of new names is planned in few rounds.
    batch_time: Duration,
    /// The sensors whose records are outdated. True if output must wait for the new record.
    unsaved: BTreeMap<Arc<str>, bool>,
    /// The sensors that have waited too long or have dropped readings, and those with a namesake.
    troubled: BTreeSet<Arc<str>>,
    namesakes: BTreeSet<Arc<str>>,
    has_news: bool,
}

fn release_time(sensor: &DiscoveredSensor) -> Option<Time> {
    Some(sensor.first_held().filter(|_| sensor.is_home())?.time)
}

fn reschedule(timers: &mut Timers, name: &Arc<str>, old: Option<Time>, new: Option<Time>) {
    if old != new {
        old.map(|time| timers.remove(&(time, name.clone())));
        timers.extend(new.map(|time| (time, name.clone())));
    }
}

impl Discovered {
    pub fn set_batch_time(&mut self, time: Duration) {
        self.batch_time = time;
    }

    pub(super) fn get(&self, name: &str) -> Option<&DiscoveredSensor> {
        self.sensors.get(name)
    }

    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.get(name).map(DiscoveredSensor::sensor)
    }

    pub fn sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.sensors.values().map(DiscoveredSensor::sensor)
    }

    /// Returns the sensors whose readings count here.
    pub fn at_home(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        let homes = self.sensors.values().filter(|one| one.is_home());
        homes.map(DiscoveredSensor::sensor)
    }

    pub fn entry(&self, name: &str) -> Option<AnnouncedSensor> {
        Some(self.get(name)?.announced().clone())
    }

    pub fn entries(&self) -> impl Iterator<Item = AnnouncedSensor> {
        self.sensors.values().map(|one| one.announced().clone())
    }

    /// Adds a sensor, or changes the one of that name.
    pub fn put(
        &mut self,
        sensor: Arc<Sensor>,
        forget_after: Option<Duration>,
        readings_epoch: u64,
        now: Time,
    ) -> Result<(), DiscoveryError> {
        let name = sensor.name.clone();
        match self.sensor(&name) {
            Some(known) if !known.measures_the_same_as(&sensor) => {
                return Err(DiscoveryError::NameTaken(name));
            }
            Some(_) => {
                if self.change(&name, now, |one| one.redefine(sensor, forget_after)) == Some(true) {
                    self.unsaved.insert(name, true);
                }
            }
            None if self.sensors.len() >= DISCOVERED_MAX_SENSORS => {
                return Err(DiscoveryError::Full);
            }
            None => {
                let saved = SavedSensor {
                    sensor,
                    term: 0,
                    readings_epoch,
                    forget_after,
                    held: Vec::new(),
                };
                self.restore(saved, now);
                self.note_entry(&name, now);
            }
        }
        Ok(())
    }

    pub fn restore(&mut self, saved: SavedSensor, now: Time) {
        let (name, sensor) = (saved.sensor.name.clone(), DiscoveredSensor::new(saved, now));
        reschedule(&mut self.requests, &name, None, sensor.request_due());
        reschedule(&mut self.releases, &name, None, release_time(&sensor));
        self.releases_at = now + Duration::from_micros(1);
        self.forgets_at = earliest(self.forgets_at, sensor.forgets_at());
        self.sensors.insert(name, sensor);
    }

    pub fn remove(&mut self, name: &str, now: Time) {
        if let Some((name, sensor)) = self.sensors.remove_entry(name) {
            reschedule(&mut self.requests, &name, sensor.request_due(), None);
            reschedule(&mut self.releases, &name, release_time(&sensor), None);
            self.has_news |= self.troubled.remove(&name) | self.namesakes.remove(&name);
            self.note_entry(&name, now);
        }
    }

    fn note_entry(&mut self, name: &Arc<str>, now: Time) {
        self.unannounced.insert(name.clone());
        self.announces_at.get_or_insert(now + self.batch_time);
        self.unsaved.insert(name.clone(), true);
    }

    /// Returns `None` if there is no such sensor.
    pub(super) fn change<T>(
        &mut self,
        name: &Arc<str>,
        now: Time,
        change: impl FnOnce(&mut DiscoveredSensor) -> T,
    ) -> Option<T> {
        let sensor = self.sensors.get_mut(name)?;
        let ends =
            |one: &DiscoveredSensor| [one.first_held(), one.last_held()].map(|it| it.cloned());
        let (announced, held) = (sensor.announced().clone(), ends(sensor));
        let (request_due, released_at) = (sensor.request_due(), release_time(sensor));
        let outcome = change(sensor);
        reschedule(&mut self.requests, name, request_due, sensor.request_due());
        reschedule(&mut self.releases, name, released_at, release_time(sensor));
        self.forgets_at = earliest(self.forgets_at, sensor.forgets_at());
        if ends(sensor) != held {
            self.unsaved.entry(name.clone()).or_default();
        }
        let is_overdue = |since: Time| since + ANSWER_WITHIN <= now;
        self.has_news |=
            if sensor.waits_since().is_some_and(is_overdue) || sensor.dropped_count() > 0 {
                self.troubled.insert(name.clone()) || *sensor.announced() != announced
            } else {
                self.troubled.remove(name)
            };
        if sensor.is_home() {
            self.has_news |= self.namesakes.remove(name);
        }
        if *sensor.announced() != announced {
            self.note_entry(name, now);
        }
        Some(outcome)
    }

    pub(super) fn note_namesake(&mut self, name: &Arc<str>) {
        self.has_news |= self.namesakes.insert(name.clone());
    }

    /// Returns the sensors whose requests are to be sent now.
    pub(super) fn due_requests(&self, now: Time) -> Vec<Arc<str>> {
        let due = self.requests.iter().take_while(|(time, _)| *time <= now);
        due.map(|(_, name)| name.clone()).collect()
    }

    /// Repeats all open requests at once, as a new session requires.
    pub fn hurry(&mut self, now: Time) {
        for name in self.due_requests(Time::MAX) {
            self.change(&name, now, |sensor| sensor.hurry(now));
        }
    }

    /// Returns the held readings of the earliest instant. Each instant gets a step of its own, so
    /// that the rules see every change.
    pub fn release(&mut self, now: Time) -> Vec<Reading> {
        let Some((first, _)) = self.releases.first().filter(|_| self.releases_at <= now) else {
            return Vec::new();
        };
        let due = self.releases.iter().take_while(|(time, _)| time == first);
        let names = Vec::from_iter(due.map(|(_, name)| name.clone()));
        self.releases_at = now + Duration::from_micros(1);
        let release = |name: &Arc<str>| self.change(name, now, DiscoveredSensor::release)?;
        names.iter().filter_map(release).collect()
    }

    /// Removes the sensors that have been silent for their `forgetAfter`.
    pub fn forget_silent(&mut self, now: Time) {
        if self.forgets_at.is_some_and(|time| time <= now) {
            let is_due = |one: &&DiscoveredSensor| one.forgets_at().is_some_and(|time| time <= now);
            let silent = self.sensors.values().filter(is_due);
            for name in Vec::from_iter(silent.map(|one| one.sensor().name.clone())) {
                self.remove(&name, now);
            }
            self.forgets_at = self
                .sensors
                .values()
                .filter_map(|one| one.forgets_at())
                .min();
        }
    }

    pub fn is_announced(&self, name: &str) -> bool {
        !self.unannounced.contains(name)
    }

    /// Returns the sensors whose entries have changed, once their batch is complete.
    pub fn take_unannounced(&mut self, now: Time) -> BTreeSet<Arc<str>> {
        let is_due = self.announces_at.take_if(|time| *time <= now);
        is_due.map_or_else(BTreeSet::new, |_| std::mem::take(&mut self.unannounced))
    }

    pub fn announces_by(&self, now: Time) -> bool {
        self.announces_at.is_some_and(|time| time <= now)
    }

    pub fn deadline(&self) -> Option<Time> {
        let request = self.requests.first().map(|(time, _)| *time);
        let release = self.releases.first().map(|_| self.releases_at);
        let others = earliest(self.announces_at, self.forgets_at);
        earliest(earliest(request, release), others)
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        (self.forgets_at, self.releases_at) = (None, to);
        self.announces_at = self.announces_at.map(|_| to);
        for name in Vec::from_iter(self.sensors.keys().cloned()) {
            self.change(&name, to, |sensor| sensor.follow_clock(from, to));
        }
    }

    /// Returns whether a trouble has begun or ended since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let names = self.namesakes.union(&self.troubled).take(TROUBLES_MAX);
        names.filter_map(|name| {
            let sensor = self.get(name)?;
            let last_cause = if self.namesakes.contains(name) {
                "another node has a sensor of this name, with another feature or property, so the readings here do not count".into()
            } else if sensor.is_home() {
                format!("it sent more than {HELD_MAX_READINGS} readings before the rules covered it, and only the first and the newest ones counted")
            } else {
                "its readings wait, because the root or the node that had the sensor has not answered since it was heard here".into()
            };
            Some(Trouble {
                subject: Subject::Sensor { name: name.clone() },
                is_ongoing: !sensor.is_home(),
                count: sensor.dropped_count(),
                waiting_count: 0,
                last_cause,
            })
        })
    }

    /// Makes the next `save_changes` write every sensor.
    pub fn mark_unsaved(&mut self) {
        self.unsaved = self
            .sensors
            .keys()
            .map(|name| (name.clone(), true))
            .collect();
    }

    /// The records bypass the journal's mirror, so that a step costs only as much as it changes.
    pub fn save_changes(&mut self, journal: &mut Journal, now: Time) {
        while let Some((name, is_urgent)) = self.unsaved.pop_first() {
            if journal.is_on() {
                let record = self.get(&name).map(|one| Record::Discovered(one.save()));
                journal.stage(RecordKey::Discovered(name), record);
                journal.commit_by(now + READINGS_SAVED_WITHIN);
                if is_urgent {
                    journal.commit_now();
                }
            }
        }
    }
}

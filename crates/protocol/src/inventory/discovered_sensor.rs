//! One sensor that a node has discovered: whether its readings count here, and those that wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Sensor, Time, Value};

use crate::{AnnouncedSensor, MOVE_GRACE, Probe, SavedSensor};

/// The most readings of one sensor that wait. Beyond it, the first and the newest ones are kept.
pub const HELD_MAX_READINGS: usize = 64;
/// How many readings a home remembers, to recognise those that another node has heard too.
const RECENT_COUNT: usize = 4;
const REQUEST_PAUSE_MAX: Duration = Duration::from_secs(16);

/// A reading, and when this node heard it.
type Heard = (Time, Reading);

pub(super) struct DiscoveredSensor {
    announced: AnnouncedSensor,
    forget_after: Option<Duration>,
    heard_at: Time,
    recent: VecDeque<Heard>,
    /// Whether the newest of those has ended.
    has_ended: bool,
    /// The readings that do not count yet, oldest first. The first is the probe of a request.
    held: VecDeque<Heard>,
    dropped_count: u64,
    /// Set while the node waits for an answer to its claim.
    request: Option<Request>,
    /// The last answer was that the sensor's home is elsewhere.
    is_contested: bool,
    /// When this node last gave the sensor up, and the time of the probe that made it.
    yielded: Option<(Time, Time)>,
}

struct Request {
    since: Time,
    due: Time,
    pause: Duration,
}

impl DiscoveredSensor {
    pub fn new(saved: SavedSensor, now: Time) -> Self {
        let name = saved.sensor.name.clone();
        let heard = |(time, value): (Time, Value)| {
            let sensor = name.clone();
            let reading = Reading {
                sensor,
                time,
                value,
            };
            (now.min(time), reading)
        };
        let mut sensor = DiscoveredSensor {
            held: saved.held.into_iter().map(heard).collect(),
            announced: AnnouncedSensor {
                sensor: saved.sensor,
                readings_epoch: saved.readings_epoch,
                node: None,
                term: Some(saved.term),
            },
            forget_after: saved.forget_after,
            heard_at: now,
            recent: VecDeque::new(),
            has_ended: false,
            dropped_count: 0,
            request: None,
            is_contested: false,
            yielded: None,
        };
        if !sensor.is_home() {
            sensor.ask(now, now);
        }
        sensor
    }

    pub fn save(&self) -> SavedSensor {
        let held = self.held.iter();
        SavedSensor {
            sensor: self.sensor().clone(),
            term: self.term(),
            readings_epoch: self.announced.readings_epoch,
            forget_after: self.forget_after,
            held: held.map(|(_, one)| (one.time, one.value.clone())).collect(),
        }
    }

    pub fn announced(&self) -> &AnnouncedSensor {
        &self.announced
    }

    pub fn sensor(&self) -> &Arc<Sensor> {
        &self.announced.sensor
    }

    pub fn term(&self) -> u64 {
        self.announced.term.unwrap_or(0)
    }

    /// Whether the node takes itself for the sensor's home, so that its readings count.
    pub fn is_home(&self) -> bool {
        self.term() > 0
    }

    /// Returns whether anything has changed.
    pub fn redefine(&mut self, sensor: Arc<Sensor>, forget_after: Option<Duration>) -> bool {
        let has_changed = (self.sensor(), self.forget_after) != (&sensor, forget_after);
        if self.sensor().value_type != sensor.value_type {
            self.held.clear();
        }
        if has_changed {
            (self.announced.sensor, self.forget_after) = (sensor, forget_after);
        }
        has_changed
    }

    pub fn forgets_at(&self) -> Option<Time> {
        Some(self.heard_at + self.forget_after?)
    }

    /// Takes a reading, and returns whether it counts at once. Otherwise it is held back.
    pub fn hear(&mut self, reading: &Reading, now: Time) -> bool {
        self.has_ended = reading.is_end();
        if !self.has_ended {
            self.heard_at = now;
            if self.recent.len() == RECENT_COUNT {
                self.recent.pop_front();
            }
            self.recent.push_back((now, reading.clone()));
        }
        if self.held.is_empty() {
            // That a sensor is offline here says nothing about its home.
            if self.is_home() || reading.is_end() {
                return self.is_home();
            }
            let wait = MOVE_GRACE * u32::from(self.is_contested);
            self.ask(now + wait, now);
        }
        if self.held.len() == HELD_MAX_READINGS {
            self.held.remove(1);
            self.dropped_count += u64::from(!self.is_contested);
        }
        self.held.push_back((now, reading.clone()));
        false
    }

    pub fn first_held(&self) -> Option<&Reading> {
        self.held.front().map(|(_, reading)| reading)
    }

    pub fn last_held(&self) -> Option<&Reading> {
        self.held.back().map(|(_, reading)| reading)
    }

    /// Whether the node has no part in the sensor's readings until it hears another.
    pub fn is_idle(&self) -> bool {
        self.is_contested && self.held.is_empty()
    }

    /// Moves the held readings that are no later than `time` to just after it.
    pub fn date_held_after(&mut self, mut time: Time) {
        for (_, reading) in &mut self.held {
            time = reading.time.max(time + Duration::from_micros(1));
            reading.time = time;
        }
    }

    /// Drops the held readings that the former home has already sent here. `received` lists the
    /// readings from that home, newest first.
    ///
    /// A held reading is a copy if a received one has the same value at nearly the same time, and
    /// is later than the previous held reading. The first held reading is always kept.
    pub fn drop_held_copies(&mut self, mut received: Vec<(Time, Value)>) {
        let mut previous = None;
        self.held.retain(|(_, held)| {
            let is_original = |(time, value): &(Time, Value)| {
                *value == held.value
                    && are_within_grace(*time, held.time)
                    && previous.is_some_and(|previous| previous < *time)
            };
            let original = received.iter().rposition(is_original);
            previous = Some(original.map_or(held.time, |index| received[index].0));
            received.truncate(original.unwrap_or(received.len()));
            original.is_none()
        });
    }

    pub fn release(&mut self) -> Option<Reading> {
        let (_, reading) = self.held.pop_front()?;
        if self.held.is_empty() {
            self.held.shrink_to_fit();
        }
        Some(reading)
    }

    pub fn dropped_count(&self) -> u64 {
        self.dropped_count
    }

    fn ask(&mut self, due: Time, now: Time) {
        let since = self.waits_since().unwrap_or(now);
        let pause = MOVE_GRACE;
        self.request = Some(Request { since, due, pause });
    }

    pub fn waits_since(&self) -> Option<Time> {
        Some(self.request.as_ref()?.since)
    }

    pub fn request_due(&self) -> Option<Time> {
        Some(self.request.as_ref()?.due)
    }

    /// Repeats an open request at once.
    pub fn hurry(&mut self, now: Time) {
        if self.request.is_some() {
            self.ask(now, now);
        }
    }

    /// Schedules the request's next repeat, and returns its probe.
    pub fn repeat_request(&mut self, now: Time) -> Option<Probe> {
        if let Some(request) = &mut self.request {
            request.due = now + request.pause;
            request.pause = REQUEST_PAUSE_MAX.min(request.pause * 2);
        }
        self.held.front().map(|(heard_at, reading)| Probe {
            time: reading.time,
            age: now.since(*heard_at),
            value: Some(reading.value.clone()),
        })
    }

    /// Whether this node has heard another node's probe too, or something since. After a restart
    /// it knows only its `stored` reading.
    pub fn has_heard(&self, probe: &Probe, stored: Option<Reading>, now: Time) -> bool {
        let probed_at = now - probe.age;
        let stored = stored.filter(|_| self.recent.is_empty());
        let stored = stored.map(|reading| (reading.time, reading));
        self.recent
            .iter()
            .chain(&stored)
            .any(|(heard_at, reading)| {
                // The probe's age leaves out its way here, which is long on a slow link.
                let is_near = *heard_at + MOVE_GRACE >= probed_at
                    || are_within_grace(reading.time, probe.time);
                let is_alike = probe.value.as_ref().is_none_or(|one| *one == reading.value);
                *heard_at > probed_at || (is_near && is_alike)
            })
    }

    pub fn become_home(&mut self, term: u64, readings_epoch: Option<u64>) {
        self.announced.term = Some(term);
        self.announced.readings_epoch = readings_epoch.unwrap_or(self.announced.readings_epoch);
        (self.request, self.is_contested, self.yielded) = (None, false, None);
    }

    /// Accepts that the home is elsewhere, and has had the readings up to the one of `probed`. Of
    /// the later ones, the newest becomes the next probe.
    pub fn stand_by(&mut self, probed: Option<Time>, now: Time) {
        (self.announced.term, self.request, self.is_contested) = (Some(0), None, true);
        self.dropped_count = 0;
        if self
            .first_held()
            .is_some_and(|one| Some(one.time) == probed)
        {
            self.held.pop_front();
        }
        let newest = self.held.iter().rposition(|(_, one)| !one.is_end());
        self.held.drain(..newest.unwrap_or(self.held.len()));
        if let Some((heard_at, _)) = self.held.front() {
            self.ask(*heard_at + MOVE_GRACE, now);
        }
    }

    /// Gives the sensor up to the node that sent `probe`. Returns false if it has just gone to a
    /// third node, since both would then count the readings that they share.
    pub fn yield_to(&mut self, probe: &Probe, now: Time) -> bool {
        let is_taken =
            |(at, probed): (Time, Time)| probed != probe.time && now < at + REQUEST_PAUSE_MAX;
        if self.yielded.is_some_and(is_taken) {
            return false;
        }
        self.yielded = Some((now, probe.time));
        self.stand_by(None, now);
        true
    }

    /// Accepts that another node has been the home. That node may lack the newest reading.
    pub fn step_down(&mut self, now: Time) {
        if self.held.is_empty() && !self.has_ended {
            self.held.extend(self.recent.back().cloned());
        }
        self.stand_by(None, now);
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        let request = self.request.iter_mut();
        let mut times = Vec::from_iter(request.flat_map(|one| [&mut one.since, &mut one.due]));
        times.push(&mut self.heard_at);
        times.extend(self.yielded.as_mut().map(|(at, _)| at));
        for (heard_at, reading) in self.held.iter_mut().chain(&mut self.recent) {
            times.extend([heard_at, &mut reading.time]);
        }
        for time in times {
            *time = time.after_jump(from, to);
        }
    }
}

fn are_within_grace(one: Time, other: Time) -> bool {
    one.since(other).max(other.since(one)) <= MOVE_GRACE
}

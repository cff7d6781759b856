//! One sensor that is read from a broker: hands the node its values, and keeps track of its health.

use std::borrow::Cow;
use std::sync::Arc;

use leafward_endpoint::MqttSensor;
use leafward_engine::{RawValue, Reading, Sensor, Time};
use leafward_protocol::{FUTURE_TOLERANCE, Node, ReadingError, Subject, Trouble};

use super::cause::Cause;
use super::filter::{overlaps, split_shared};
use super::payload::{Miss, Sample};
use super::retained::Novelty;
use super::silence::{Habits, Silence, is_occasional};
use crate::mqtt::reason;

/// A field counts as regular once this many messages have had it, and none has lacked it.
const REGULAR_AFTER_READINGS: u64 = 10;
const NO_ZONE: &str =
    "its time has no zone and is read as UTC; leave mqtt.time out, or set the device to UTC";

pub struct SensorState {
    spec: MqttSensor,
    sensor: Arc<Sensor>,
    is_occasional: bool,
    /// Whether an edit has made the sensor's earlier readings those of another field or device.
    is_edited: bool,
    /// How many messages have given a reading with the present settings, and whether any lacked it.
    reading_count: u64,
    has_had_gap: bool,
    silence: Option<(Silence, Miss)>,
    /// Whether the silence is a trouble.
    is_silent: bool,
    refused_count: u64,
    /// How many of its device's messages have lacked the sensor's field.
    lacking_count: u64,
    last_error: Option<Cow<'static, str>>,
    /// The reason code with which the broker refuses the subscription.
    denial: Option<u8>,
}

impl SensorState {
    /// A sensor whose settings are unchanged continues from its `earlier` state.
    pub fn new(spec: &MqttSensor, sensor: Arc<Sensor>, earlier: Option<SensorState>) -> Self {
        match earlier {
            Some(old)
                if old.spec == *spec
                    && old.sensor.value_type == sensor.value_type
                    && old.sensor.decoding == sensor.decoding =>
            {
                SensorState { sensor, ..old }
            }
            _ => SensorState {
                spec: spec.clone(),
                sensor: sensor.clone(),
                is_occasional: spec.value.as_deref().is_some_and(is_occasional),
                is_edited: earlier.is_some_and(|old| !old.has_read_the_same(spec, &sensor)),
                reading_count: 0,
                has_had_gap: false,
                silence: None,
                is_silent: false,
                refused_count: 0,
                lacking_count: 0,
                last_error: None,
                denial: None,
            },
        }
    }

    /// Whether the sensor's readings could also have come from the new settings.
    fn has_read_the_same(&self, spec: &MqttSensor, sensor: &Sensor) -> bool {
        let (old, new) = (
            split_shared(&self.spec.topic).1,
            split_shared(&spec.topic).1,
        );
        (&self.spec.value, &self.spec.time, self.sensor.value_type)
            == (&spec.value, &spec.time, sensor.value_type)
            && self.sensor.decoding == sensor.decoding
            && overlaps(old, new)
            && (self.reading_count > 0 || !self.is_edited)
    }

    pub fn name(&self) -> &Arc<str> {
        &self.sensor.name
    }

    pub fn lacking_count(&self) -> u64 {
        self.lacking_count
    }

    pub fn filter(&self) -> &str {
        &self.spec.topic
    }

    fn has_had_reading(&self, node: &Node) -> bool {
        self.reading_count > 0 || (!self.is_edited && node.latest_reading(self.name()).is_some())
    }

    /// A sensor without a reading takes even a retained message that other sensors have had.
    pub fn wants(&self, novelty: Novelty, node: &Node) -> bool {
        novelty != Novelty::Outdated || !self.has_had_reading(node)
    }

    /// Hands the node a value. Returns whether the node has queued a reading, and why the value is
    /// no current reading if it is not. An outdated reading is queued, since a window may need it.
    /// A value of an array goes to `series` instead.
    pub fn offer(
        &self,
        sample: Sample<'_>,
        novelty: Novelty,
        node: &mut Node,
        now: Time,
        series: &mut Vec<Reading>,
    ) -> (bool, Option<Miss>) {
        let reading = match node.check_reading(self.name(), sample.value, sample.time, now) {
            Ok(Some(reading)) => reading,
            Ok(None) if sample.value == RawValue::Null => {
                return (self.end(sample, node, now, series), None);
            }
            Ok(None) => {
                let miss = Miss::new(
                    Cause::NoValue,
                    "the value is one of the sensor's `missing` values",
                );
                return (false, Some(miss));
            }
            Err(error) => return (false, Some(self.explain(error, sample.lacks_zone))),
        };
        let miss = match sample.time {
            Some(_) => {
                // A retained message may be old for good reason.
                let may_be_local = sample.lacks_zone && novelty == Novelty::Published;
                self.check_age(&reading, may_be_local, node, now)
            }
            None if novelty == Novelty::Unknown && self.was_saved(&reading, node) => {
                return (false, Some(Miss::new(Cause::Retained, "")));
            }
            None => None,
        };
        if sample.is_in_series {
            series.push(reading);
        } else {
            node.handle_checked_reading(reading);
        }
        (!sample.is_in_series, miss)
    }

    /// Ends the current reading, unless that is newer. Returns whether the node has queued the end.
    fn end(
        &self,
        sample: Sample<'_>,
        node: &mut Node,
        now: Time,
        series: &mut Vec<Reading>,
    ) -> bool {
        let latest = node.latest_reading(self.name()).map(|latest| latest.time);
        let time = match sample.time {
            Some(time) if latest.is_some_and(|latest| latest > time) => return false,
            Some(time) if sample.is_in_series => {
                series.push(Reading::end(self.name().clone(), time));
                return false;
            }
            Some(time) => time,
            // The device's clock may be behind ours, and its next reading must count.
            None if self.spec.time.is_some() => latest.unwrap_or(now),
            None => now,
        };
        node.handle_reading_ended(self.name(), time)
    }

    /// The state of version 0.1.0 says nothing of retained messages, but it has the last reading.
    fn was_saved(&self, reading: &Reading, node: &Node) -> bool {
        let saved = node.latest_reading(self.name());
        self.reading_count == 0 && saved.is_some_and(|saved| saved.value == reading.value)
    }

    fn check_age(
        &self,
        reading: &Reading,
        may_be_local: bool,
        node: &Node,
        now: Time,
    ) -> Option<Miss> {
        let is_superseded = |latest: Reading| latest.time > reading.time || latest == *reading;
        let text = match self.sensor.max_age {
            Some(age) if reading.time + age <= now && may_be_local => {
                let text = format!("a reading was past its maxAge on arrival: {NO_ZONE}");
                return Some(Miss {
                    is_reported: true,
                    ..Miss::new(Cause::Outdated, text)
                });
            }
            Some(age) if reading.time + age <= now => {
                "a reading was past its maxAge on arrival; check the device's clock"
            }
            _ if node.latest_reading(self.name()).is_some_and(is_superseded) => {
                "a reading is no newer than the previous one; check the device's clock"
            }
            _ => return None,
        };
        Some(Miss::new(Cause::Outdated, text))
    }

    fn explain(&self, error: ReadingError, lacks_zone: bool) -> Miss {
        match error {
            // A cause is reported up the tree, so it must not quote a confined value.
            ReadingError::BadValue { .. } if self.sensor.confined_to.is_some() => {
                Miss::new(Cause::BadValue, "the value is not of the sensor's type")
            }
            ReadingError::BadValue { cause, .. } => Miss::new(Cause::BadValue, cause.to_string()),
            // The cause quotes no time, so that it stays the same from one message to the next.
            ReadingError::InTheFuture { .. } => {
                let seconds = FUTURE_TOLERANCE.as_secs();
                let mut text = format!("the reading is dated over {seconds} s in the future");
                if lacks_zone {
                    text.extend([": ", NO_ZONE]);
                }
                Miss::new(Cause::BadTime, text)
            }
            other => Miss::new(Cause::BadValue, other.to_string()),
        }
    }

    /// Records a message that gave a reading. Returns whether that has ended a trouble.
    pub fn record_reading(&mut self) -> bool {
        self.reading_count += 1;
        self.has_had_gap |= self.silence.take().is_some();
        let was_silent = std::mem::take(&mut self.is_silent);
        if was_silent {
            tracing::info!("sensor {} has readings again", self.sensor.name);
        }
        was_silent
    }

    pub fn record_error(&mut self, miss: &Miss) {
        self.refused_count += u64::from(miss.cause.is_refusal());
        self.last_error = Some(miss.text.clone());
    }

    /// Records a message that gave no reading. `serves_another` says whether it gave one to another
    /// sensor, and `now` is from a clock that never jumps.
    pub fn record_miss(&mut self, miss: Miss, payload: &[u8], serves_another: bool, now: Time) {
        let (cause, is_ours) = (miss.cause, !miss.is_of_another_device);
        self.lacking_count += u64::from(cause == Cause::Absent && is_ours);
        let (mut silence, shown) = match self.silence.take() {
            // A bad value says more than the messages that are about other fields.
            Some((silence, earlier)) if cause == Cause::Absent && earlier.cause > cause => {
                (silence, earlier)
            }
            Some((silence, earlier)) if !is_ours => (silence, earlier),
            Some((silence, _)) => (silence, miss),
            None => (Silence::new(now), miss),
        };
        silence.add(cause, serves_another);
        // A field that has come and gone before is not misspelt.
        if let (Cause::Absent, Some(pointer), false) = (cause, &self.spec.value, self.has_had_gap)
            && is_ours
        {
            silence.search(pointer, payload);
        }
        self.silence = Some((silence, shown));
    }

    /// Returns whether the sensor has just become a trouble, and logs that.
    pub fn review(&mut self, node: &Node, now: Time) -> bool {
        let Some((silence, _)) = self.silence.as_ref().filter(|_| !self.is_silent) else {
            return false;
        };
        let habits = Habits {
            max_age: self.sensor.max_age,
            is_occasional: self.is_occasional,
            has_had_reading: self.has_had_reading(node),
            is_regular: self.reading_count >= REGULAR_AFTER_READINGS
                && !self.has_had_gap
                && self.sensor.conditions().is_empty(),
        };
        self.is_silent = silence.is_trouble(habits, now);
        if self.is_silent {
            self.warn();
        }
        self.is_silent
    }

    /// Returns whether anything has changed.
    pub fn set_denial(&mut self, denial: Option<u8>) -> bool {
        let has_changed = std::mem::replace(&mut self.denial, denial) != denial;
        if has_changed && denial.is_some() {
            self.warn();
        }
        has_changed
    }

    fn warn(&self) {
        if let Some(trouble) = self.trouble() {
            tracing::warn!("{trouble}");
        }
    }

    pub fn is_failing(&self) -> bool {
        self.is_silent || self.denial.is_some()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let last_cause = match (self.denial, &self.silence) {
            (Some(code), _) => {
                let (topic, cause) = (&self.spec.topic, reason::describe(code));
                format!("the broker refuses a subscription to {topic}: {cause}")
            }
            (None, Some((silence, miss))) if self.is_silent => {
                let advice = silence
                    .suggestion()
                    .filter(|_| self.sensor.confined_to.is_none());
                let advice = advice.map(|pointer| format!(" (did you mean {pointer:?}?)"));
                let detail = match (&self.spec.value, miss.cause) {
                    (Some(pointer), Cause::Absent) if !miss.is_of_another_device => {
                        format!(
                            "they have nothing at {pointer}{}",
                            advice.unwrap_or_default()
                        )
                    }
                    _ => miss.text.to_string(),
                };
                format!("its messages give no readings: {detail}")
            }
            _ => self.last_error.as_deref()?.to_owned(),
        };
        Some(Trouble {
            subject: Subject::Sensor {
                name: self.sensor.name.clone(),
            },
            is_ongoing: self.is_failing(),
            count: self.refused_count,
            waiting_count: 0,
            last_cause,
        })
    }
}

//! Decides when a sensor that gets messages but no readings is a trouble.
//!
//! Many devices send some fields only now and then, so a missing field proves little. How long it
//! is tolerated depends on what else is known of the sensor.

use std::time::Duration;

use leafward_engine::Time;
use serde_json::Value;

use super::cause::Cause;
use super::pointers::keys_of;

/// How many messages with a bad value make a trouble, and how many without the value.
const BAD_MESSAGES_MIN: u64 = 3;
const LACKING_MESSAGES_MIN: u64 = 10;
const BRIEF: Duration = Duration::from_secs(10);
const MINUTE: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);
const WEEK: Duration = Duration::from_secs(7 * 86_400);
/// The beginnings of keys that devices are known to send only at an event, or a few times a day.
const OCCASIONAL_KEYS: [&str; 4] = ["action", "battery", "click", "event"];
const SEARCHED_MAX_BYTES: usize = 64 << 10;

/// What is known of a sensor apart from its latest messages.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    pub max_age: Option<Duration>,
    pub is_occasional: bool,
    pub has_had_reading: bool,
    /// Whether the field was in every one of many messages before.
    pub is_regular: bool,
}

/// The messages that a sensor has had since its last reading.
pub struct Silence {
    since: Time,
    count: u64,
    bad_count: u64,
    outdated_count: u64,
    null_count: u64,
    /// Whether any of the messages gave another sensor a reading.
    is_shared: bool,
    /// The pointer that was probably meant.
    suggestion: Option<String>,
}

impl Silence {
    pub fn new(since: Time) -> Self {
        Silence {
            since,
            count: 0,
            bad_count: 0,
            outdated_count: 0,
            null_count: 0,
            is_shared: false,
            suggestion: None,
        }
    }

    pub fn add(&mut self, cause: Cause, serves_another: bool) {
        self.count += 1;
        self.is_shared |= serves_another;
        match cause {
            Cause::Absent => {}
            Cause::Null => self.null_count += 1,
            Cause::Outdated => self.outdated_count += 1,
            _ => self.bad_count += 1,
        }
    }

    /// Looks for a misspelling of `pointer` in a payload that lacks it. That takes a full parse, so
    /// it is done only for the third message, the sixth, the twelfth and so on.
    pub fn search(&mut self, pointer: &str, payload: &[u8]) {
        let is_due = self.count.is_multiple_of(BAD_MESSAGES_MIN)
            && (self.count / BAD_MESSAGES_MIN).is_power_of_two();
        if is_due && self.suggestion.is_none() && payload.len() <= SEARCHED_MAX_BYTES {
            self.suggestion = similar_pointer(pointer, payload);
        }
    }

    pub fn suggestion(&self) -> Option<&str> {
        self.suggestion.as_deref()
    }

    pub fn is_trouble(&self, habits: Habits, now: Time) -> bool {
        let length = now.since(self.since);
        let patience = match habits.max_age {
            _ if habits.is_occasional => WEEK,
            _ if habits.is_regular => BRIEF,
            _ if habits.has_had_reading && self.null_count >= LACKING_MESSAGES_MIN => BRIEF,
            _ if !habits.has_had_reading && !self.is_shared => BRIEF,
            Some(max_age) => max_age.max(MINUTE),
            None if habits.has_had_reading => WEEK,
            None => DAY,
        };
        self.bad_count >= BAD_MESSAGES_MIN
            || self.suggestion.is_some()
            // The queue from an outage is outdated too, but current readings follow it at once.
            || (self.outdated_count >= BAD_MESSAGES_MIN && length >= BRIEF)
            || (self.count >= LACKING_MESSAGES_MIN && length >= patience)
    }
}

pub fn is_occasional(pointer: &str) -> bool {
    let key = keys_of(pointer).last().unwrap_or_default().to_lowercase();
    OCCASIONAL_KEYS.iter().any(|start| key.starts_with(start))
}

/// Returns a pointer that the payload has, and whose keys are those of `pointer` or misspellings.
fn similar_pointer(pointer: &str, payload: &[u8]) -> Option<String> {
    let whole: Value = serde_json::from_slice(payload).ok()?;
    let (mut value, mut found) = (&whole, String::new());
    for wanted in keys_of(pointer) {
        let members = value.as_object()?;
        let similar = || members.iter().find(|(key, _)| is_misspelling(&wanted, key));
        let (key, inner) = members.get_key_value(&wanted).or_else(similar)?;
        found.extend(["/", &key.replace('~', "~0").replace('/', "~1")]);
        value = inner;
    }
    (found != pointer).then_some(found)
}

/// Keys such as `state_l1` and `state_l2`, or `battery` and `battery_low`, are different fields.
fn is_misspelling(wanted: &str, key: &str) -> bool {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-', ' '], "");
    let abbreviates = |short: &str, long: &str| {
        let rest = long.strip_prefix(short).filter(|_| short.len() >= 3);
        rest.is_some_and(|rest| {
            rest.len() < 10 && rest.bytes().all(|byte| byte.is_ascii_lowercase())
        })
    };
    let last_word = |text: &str| {
        text.rsplit(|c: char| !c.is_ascii_lowercase())
            .next()
            .map_or(0, str::len)
    };
    let has_typo = || {
        let digits = |text: &str| String::from_iter(text.matches(char::is_numeric));
        last_word(wanted).min(last_word(key)) >= 5
            && wanted.len().abs_diff(key.len()) <= 1
            && digits(wanted) == digits(key)
            && strsim::osa_distance(wanted, key) == 1
    };
    plain(wanted) == plain(key)
        || abbreviates(wanted, key)
        || abbreviates(key, wanted)
        || has_typo()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns after how many messages, one every `gap_seconds`, the sensor is a trouble.
    fn messages_until_trouble(
        habits: Habits,
        cause: Cause,
        serves_another: bool,
        gap_seconds: i64,
    ) -> i64 {
        let mut silence = Silence::new(Time::from_seconds(gap_seconds));
        let is_trouble = |count: &i64| {
            silence.add(cause, serves_another);
            silence.is_trouble(habits, Time::from_seconds(count * gap_seconds))
        };
        (1..10_000).find(is_trouble).unwrap()
    }

    #[test]
    fn a_sensor_that_is_clearly_broken_is_soon_a_trouble() {
        let new = Habits::default();
        let proven = Habits {
            has_had_reading: true,
            ..new
        };
        let regular = Habits {
            is_regular: true,
            ..proven
        };
        assert_eq!(messages_until_trouble(proven, Cause::NoValue, true, 1), 3);
        assert_eq!(messages_until_trouble(proven, Cause::Outdated, true, 60), 3);
        assert_eq!(messages_until_trouble(proven, Cause::Outdated, true, 1), 11);
        assert_eq!(messages_until_trouble(proven, Cause::Null, true, 60), 10);
        assert_eq!(messages_until_trouble(new, Cause::Absent, false, 60), 10);
        assert_eq!(messages_until_trouble(regular, Cause::Absent, true, 60), 10);
    }

    #[test]
    fn a_field_that_may_be_rare_is_awaited_for_long() {
        let hours = |habits, serves_another| {
            messages_until_trouble(habits, Cause::Absent, serves_another, 3600) - 1
        };
        let new = Habits::default();
        let max_age = Some(Duration::from_secs(12 * 3600));
        assert_eq!(hours(new, true), 24);
        assert_eq!(hours(Habits { max_age, ..new }, true), 12);
        assert_eq!(
            hours(
                Habits {
                    has_had_reading: true,
                    ..new
                },
                false
            ),
            7 * 24
        );
        let is_occasional = is_occasional("/action");
        assert_eq!(
            hours(
                Habits {
                    is_occasional,
                    ..new
                },
                false
            ),
            7 * 24
        );
    }

    #[test]
    fn a_misspelt_pointer_is_told_from_one_to_another_field() {
        let payload = br#"{"temperature":1,"battery_low":1,"state_l1":1,"power_a":1,"ENERGY":{"Power":1},"switch:1":{"apower":1}}"#;
        let similar = |pointer| similar_pointer(pointer, payload);
        for pointer in ["/Temperature", "/temp", "/temperatuer", "/temprature"] {
            assert_eq!(similar(pointer).unwrap(), "/temperature");
        }
        assert_eq!(similar("/energy/power").unwrap(), "/ENERGY/Power");
        for pointer in [
            "/battery",
            "/state_l2",
            "/power_b",
            "/action",
            "/switch:0/apower",
        ] {
            assert_eq!(similar(pointer), None, "{pointer}");
        }
    }
}

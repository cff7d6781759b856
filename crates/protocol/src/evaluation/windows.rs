//! Decides how much history a node keeps of its own sensors, which no other node could restore.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Time;

use crate::Inventory;

/// How long a history that no rule wants is still kept. Its rule may only be moving between two
/// nodes, be without room during an outage, or be refused until a typo is fixed.
const UNWANTED_KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// How far back the readings of each sensor are kept.
pub(super) type Histories = BTreeMap<Arc<str>, Duration>;

/// For each own sensor with a history: its length and, while a shorter one is wanted, until when
/// it is still kept.
#[derive(Default)]
pub(super) struct Windows(BTreeMap<Arc<str>, (Duration, Option<Time>)>);

impl Windows {
    pub fn restore(&mut self, sensor: &Arc<str>, length: Duration) {
        self.0.insert(sensor.clone(), (length, None));
    }

    /// Lengthens each `wanted` history of an own sensor that was recently longer.
    pub fn prolong(&mut self, wanted: &mut Histories, inventory: &Inventory, now: Time) {
        let mut earlier = std::mem::take(&mut self.0);
        for sensor in earlier.keys().filter(|one| inventory.keeps_latest(one)) {
            wanted.entry(sensor.clone()).or_default();
        }
        for (sensor, length) in wanted {
            let window = match earlier.remove(sensor) {
                _ if !inventory.is_own(sensor) => continue,
                Some((kept, end)) if kept > *length && end.is_none_or(|end| now < end) => {
                    (kept, end.or(Some(now + UNWANTED_KEPT_FOR)))
                }
                _ => (*length, None),
            };
            *length = window.0;
            if !length.is_zero() {
                self.0.insert(sensor.clone(), window);
            }
        }
    }

    /// Returns when the next history is to be shortened. Times in the past are left out, because a
    /// node that is between plans shortens nothing, and would otherwise wake without end.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let ends = self.0.values().filter_map(|(_, end)| *end);
        ends.filter(|end| now < *end).min()
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        for (_, end) in self.0.values_mut() {
            *end = end.map(|end| end.after_jump(from, to));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, config};

    #[test]
    fn only_an_own_sensor_keeps_its_unwanted_history_and_only_for_a_day() {
        let (mut windows, mut inventory) = (Windows::default(), Inventory::default());
        inventory.configure(&config(None, &[], &["own"]), at(0));
        let mut kept_seconds = |wanted_seconds, now| {
            let length = Duration::from_secs(wanted_seconds);
            let mut wanted = Histories::from([("below".into(), length), ("own".into(), length)]);
            windows.prolong(&mut wanted, &inventory, now);
            Vec::from_iter(wanted.values().map(Duration::as_secs))
        };
        assert_eq!(kept_seconds(60, at(0)), [60, 60]);
        assert_eq!(kept_seconds(0, at(1)), [0, 60]);
        assert_eq!(kept_seconds(0, at(0) + UNWANTED_KEPT_FOR), [0, 60]);
        assert_eq!(kept_seconds(0, at(1) + UNWANTED_KEPT_FOR), [0, 0]);
    }
}

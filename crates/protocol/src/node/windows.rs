//! How far back a node keeps the readings of its own sensors, which no other node could give back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Time;

/// A window that no rule wants any more is kept this long. Its rule may only be between two nodes,
/// out of room during an outage, or refused until a typo is put right.
const UNWANTED_KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Default)]
pub(super) struct Windows(BTreeMap<Arc<str>, Window>);

struct Window {
    length: Duration,
    /// Set while less is wanted.
    kept_until: Option<Time>,
}

impl Windows {
    pub fn restore(&mut self, sensor: &Arc<str>, length: Duration) {
        let window = Window {
            length,
            kept_until: None,
        };
        self.0.insert(sensor.clone(), window);
    }

    /// Lengthens those of the `wanted` histories that were longer before.
    pub fn prolong(
        &mut self,
        wanted: &mut BTreeMap<Arc<str>, Duration>,
        is_own: impl Fn(&str) -> bool,
        now: Time,
    ) {
        let mut earlier = std::mem::take(&mut self.0);
        for (sensor, length) in wanted.iter_mut().filter(|(sensor, _)| is_own(sensor)) {
            let longer = earlier.remove(sensor).filter(|window| {
                window.length > *length && window.kept_until.is_none_or(|end| now < end)
            });
            let window = Window {
                length: longer.as_ref().map_or(*length, |window| window.length),
                kept_until: longer.map(|one| one.kept_until.unwrap_or(now + UNWANTED_KEPT_FOR)),
            };
            *length = window.length;
            if !length.is_zero() {
                self.0.insert(sensor.clone(), window);
            }
        }
    }

    /// Unless it has passed: a node that is between plans shortens nothing.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let ends = self.0.values().filter_map(|window| window.kept_until);
        ends.filter(|end| now < *end).min()
    }

    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        self.0
            .values_mut()
            .flat_map(|window| &mut window.kept_until)
    }
}

//! Decides how much history a node keeps of its own sensors, which no other node could restore.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Time;

/// How long a history that no rule wants is still kept. Its rule may only be moving between two
/// nodes, be without room during an outage, or be refused until a typo is fixed.
const UNWANTED_KEPT_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// The length of history that is kept of each own sensor, where that is more than zero.
#[derive(Default)]
pub(super) struct Windows(BTreeMap<Arc<str>, Window>);

struct Window {
    length: Duration,
    /// Set while a shorter history is wanted.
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

    /// Lengthens each `wanted` history of an own sensor that was recently longer.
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

    /// Returns when the next history is to be shortened. Times in the past are left out, because a
    /// node that is between plans shortens nothing, and would otherwise wake without end.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        let ends = self.0.values().filter_map(|window| window.kept_until);
        ends.filter(|end| now < *end).min()
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        for window in self.0.values_mut() {
            window.kept_until = window.kept_until.map(|end| end.after_jump(from, to));
        }
    }
}

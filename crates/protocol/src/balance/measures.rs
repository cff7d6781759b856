//! Rounds a node's load and the quality of its uplink to the coarse steps that strategies see.
//!
//! Each change makes the strategies run again, so a value that lies between two steps must not
//! alternate between them.

use std::time::Duration;

use leafward_engine::Value;

use crate::edr::EDR;

/// A lower load is stated only after it has lasted this many periods.
const FALLS_AFTER_PERIODS: u32 = 15;

/// What a driver has measured of the link to the parent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UplinkQuality {
    /// The time that a message needs in one direction, on an idle link.
    pub delay: Option<Duration>,
    /// `None` until the link has been full once, since only that shows its limit.
    pub bits_per_second: Option<f64>,
}

#[derive(Default)]
pub(super) struct Measures {
    load_tenths: u8,
    lower_period_count: u32,
    delay_seconds: Option<f64>,
    bits_per_second: Option<f64>,
}

/// Returns the nearest of …, 1, 3, 10, 30, …, unless `value` is still near the `stated` step.
fn stepped(value: f64, stated: Option<f64>) -> f64 {
    if let Some(stated) = stated.filter(|it| (it / 2.2..=it * 2.2).contains(&value)) {
        return stated;
    }
    let half_decades = (value.log10() * 2.0).round() as i32;
    let digit = if half_decades % 2 == 0 { 1 } else { 3 };
    // Parsing gives exactly the number that a strategy's author writes.
    format!("{digit}e{}", half_decades.div_euclid(2))
        .parse()
        .unwrap_or(value)
}

impl Measures {
    pub fn load_percent(&self) -> u8 {
        self.load_tenths * 10
    }

    /// Call it once in each period, with a load from 0 to 1.
    pub fn take_load(&mut self, load: f64) {
        let (tenths, stated) = (load * 10.0, f64::from(self.load_tenths));
        self.lower_period_count = if tenths < stated - 0.75 {
            self.lower_period_count + 1
        } else {
            0
        };
        if tenths > stated + 0.75 || self.lower_period_count >= FALLS_AFTER_PERIODS {
            (self.load_tenths, self.lower_period_count) = (tenths.round() as u8, 0);
        }
    }

    pub fn take_quality(&mut self, quality: UplinkQuality) {
        let delay_seconds = quality.delay.map(|delay| delay.as_secs_f64().max(0.001));
        self.delay_seconds = delay_seconds.map(|value| stepped(value, self.delay_seconds));
        let rate = quality.bits_per_second.filter(|rate| rate.is_finite());
        self.bits_per_second = rate.map(|value| stepped(value.max(1.0), self.bits_per_second));
    }

    pub fn statements(&self) -> Vec<(Value, Value)> {
        let all = [
            (&EDR.load, Some(f64::from(self.load_tenths) / 10.0)),
            (&EDR.uplink_delay, self.delay_seconds),
            (&EDR.uplink_bandwidth, self.bits_per_second),
        ];
        let known = all.into_iter();
        (known.filter_map(|(predicate, value)| Some((predicate.clone(), Value::Double(value?)))))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_between_two_steps_keeps_the_one_that_was_stated() {
        assert_eq!(
            [0.0012, 0.02, 0.06, 2e6].map(|value| stepped(value, None)),
            [0.001, 0.03, 0.1, 3e6]
        );
        assert_eq!(
            [0.05, 0.06, 0.07].map(|value| stepped(value, Some(0.03))),
            [0.03, 0.03, 0.1]
        );
    }

    #[test]
    fn the_load_rises_at_once_and_falls_slowly() {
        let mut measures = Measures::default();
        let mut after = |load, period_count| {
            (0..period_count).for_each(|_| measures.take_load(load));
            measures.load_percent()
        };
        let stated = [
            after(0.84, 1),
            after(0.86, 20),
            after(0.1, 14),
            after(0.1, 1),
        ];
        assert_eq!(stated, [80, 80, 80, 10]);
    }
}

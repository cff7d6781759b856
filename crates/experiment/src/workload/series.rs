//! The generated readings of one sensor.
//!
//! They are the same on every machine. Random numbers are hashes of an index, so that they depend
//! on no library's generator. Logarithms and cosines come from `libm`, because those of the
//! standard library differ between platforms.

use std::f64::consts::TAU;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Sensor, Value, ValueType};
use leafward_manifest::scenario::{Arrivals, Values};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Step;

pub(super) struct Series {
    pub sensor: Arc<Sensor>,
    pub every: Duration,
    pub arrivals: Arrivals,
    pub values: Values,
    pub seed: u64,
}

/// The independent sequences of random numbers of one sensor.
#[derive(Clone, Copy)]
enum Stream {
    Values,
    Angles,
    Intervals,
}

impl Series {
    /// Returns the steps in order of time, without an end.
    pub fn steps(&self) -> impl Iterator<Item = Step> + Send {
        let (mut due, mut position) = (Duration::ZERO, 0.0);
        (0..).map_while(move |index| {
            due = due.checked_add(self.interval_before(index))?;
            let value = self.value(index, &mut position);
            let readings = vec![(self.sensor.name.clone(), value)];
            Some(Step { due, readings })
        })
    }

    /// Returns a pseudo-random number from 0 up to 1.
    fn share(&self, stream: Stream, index: u64) -> f64 {
        // No run has 2^56 readings of one sensor, so the streams never meet.
        let key = index ^ ((stream as u64) << 56);
        let bits = xxh3_64_with_seed(&key.to_le_bytes(), self.seed);
        (bits >> 11) as f64 / (1u64 << 53) as f64
    }

    fn exponential(&self, stream: Stream, index: u64) -> f64 {
        -libm::log(1.0 - self.share(stream, index))
    }

    /// Draws from the standard normal distribution, by the Box-Muller transform.
    fn normal(&self, index: u64) -> f64 {
        let radius = libm::sqrt(2.0 * self.exponential(Stream::Values, index));
        radius * libm::cos(TAU * self.share(Stream::Angles, index))
    }

    fn interval_before(&self, index: u64) -> Duration {
        let micros = self.every.as_micros() as f64;
        match (self.arrivals, index) {
            // Each sensor starts at a random phase, because real sensors are not synchronized.
            (Arrivals::Periodic, 0) => {
                Duration::from_micros((micros * self.share(Stream::Values, u64::MAX)) as u64)
            }
            (Arrivals::Periodic, _) => self.every,
            // A reading's time is in microseconds, and a sensor has one value at a time.
            (Arrivals::Poisson, _) => {
                let interval = micros * self.exponential(Stream::Intervals, index);
                Duration::from_micros((interval.round() as u64).max(1))
            }
        }
    }

    /// `position` is the state of a walk, which each call moves on.
    fn value(&self, index: u64, position: &mut f64) -> Value {
        let share = self.share(Stream::Values, index);
        // Unlike `high - low`, this cannot overflow.
        let between = |low: f64, high: f64| low * (1.0 - share) + high * share;
        let typed = |number: f64| match self.sensor.value_type {
            ValueType::Integer => Value::Integer(number.round() as i64),
            _ => Value::Double(number),
        };
        match (&self.values, self.sensor.value_type) {
            (&Values::Uniform { low, high }, ValueType::Integer) => {
                let (low, high) = (low.ceil(), high.floor());
                Value::Integer(between(low, high + 1.0).floor().max(low).min(high) as i64)
            }
            (&Values::Uniform { low, high }, _) => {
                Value::Double(between(low, high).max(low).min(high))
            }
            (&Values::Chance(chance), ValueType::Number) => Value::Double((share < chance).into()),
            (&Values::Chance(chance), ValueType::Integer) => {
                Value::Integer((share < chance).into())
            }
            (&Values::Chance(chance), _) => Value::Boolean(share < chance),
            (Values::OneOf(values), _) => values[(share * values.len() as f64) as usize].clone(),
            (&Values::Normal { mean, stddev }, _) => typed(mean + stddev * self.normal(index)),
            (
                &Values::Walk {
                    start,
                    step,
                    low,
                    high,
                },
                _,
            ) => {
                *position = match index {
                    0 => start,
                    _ => reflect(*position + step * self.normal(index), low, high),
                };
                typed(*position)
            }
        }
    }
}

/// Mirrors `number` at the bounds until it is between them. A bound may be infinite.
fn reflect(number: f64, low: f64, high: f64) -> f64 {
    let width = high - low;
    let mirrored = match number {
        _ if (low..=high).contains(&number) => number,
        _ if width.is_finite() => {
            high - (libm::fmod((number - low).abs(), 2.0 * width) - width).abs()
        }
        _ if number < low => 2.0 * low - number,
        _ => 2.0 * high - number,
    };
    mirrored.max(low).min(high)
}

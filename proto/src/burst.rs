//! Converts a burst of steps to and from its columnar wire format.

use leafward_engine::{Reading, Time, Value};
use leafward_protocol::{Burst, TraceContext};
use rustc_hash::FxHashMap;

use crate::field::{DecodeError, decode_names, required};
use crate::v1alpha1 as wire;

/// A trace context's `until_ns` is left out, because it is zero on a link.
impl From<&Burst> for wire::Burst {
    fn from(burst: &Burst) -> Self {
        let (mut encoded, mut start) = (wire::Burst::default(), 0);
        encoded.reading_counts.reserve(burst.steps.len());
        encoded.delays_ns.reserve(3 * burst.steps.len());
        for (end, trace) in &burst.steps {
            let count = end - std::mem::replace(&mut start, *end);
            encoded.reading_counts.push(count as u32);
            let delays_ns = [trace.transfer_ns, trace.reasoning_ns, trace.idle_ns];
            encoded.delays_ns.extend(delays_ns);
        }
        encoded.sensor_indexes.reserve(burst.readings.len());
        encoded.time_steps_us.reserve(burst.readings.len());
        encoded.numbers.reserve(burst.readings.len());
        let (mut indexes, mut last_us) = (FxHashMap::default(), 0);
        for reading in &burst.readings {
            let index = indexes.entry(&*reading.sensor).or_insert_with(|| {
                encoded.sensors.push((*reading.sensor).into());
                encoded.sensors.len() as u32 - 1
            });
            encoded.sensor_indexes.push(*index);
            let time_us = reading.time.as_micros();
            encoded.time_steps_us.push(time_us - last_us);
            last_us = time_us;
            let is_number = matches!(reading.value, Value::Double(_));
            encoded.are_numbers.push(is_number);
            match &reading.value {
                Value::Double(number) => encoded.numbers.push(*number),
                other => encoded.other_values.push(other.into()),
            }
        }
        encoded
    }
}

impl TryFrom<wire::Burst> for Burst {
    type Error = DecodeError;

    fn try_from(burst: wire::Burst) -> Result<Self, DecodeError> {
        let mismatch = || DecodeError::invalid("Burst", "its columns do not agree");
        let reading_count = burst.are_numbers.len();
        let counts = burst.reading_counts.iter().copied().map(u64::from);
        if counts.sum::<u64>() != reading_count as u64
            || burst.sensor_indexes.len() != reading_count
            || burst.time_steps_us.len() != reading_count
            || burst.delays_ns.len() != 3 * burst.reading_counts.len()
        {
            return Err(mismatch());
        }
        let sensors = decode_names(burst.sensors);
        let (mut numbers, mut others) = (burst.numbers.into_iter(), burst.other_values.into_iter());
        let (mut readings, mut time_us) = (Vec::with_capacity(reading_count), 0_i64);
        let places = burst.sensor_indexes.into_iter().zip(burst.time_steps_us);
        for ((index, step_us), is_number) in places.zip(burst.are_numbers) {
            time_us = time_us.saturating_add(step_us);
            readings.push(Reading {
                sensor: sensors.get(index as usize).ok_or_else(mismatch)?.clone(),
                time: Time::from_micros(time_us),
                value: if is_number {
                    Value::Double(numbers.next().ok_or_else(mismatch)?)
                } else {
                    required(others.next(), "Burst.other_values")?
                },
            });
        }
        let mut end = 0;
        let step = |(count, delays_ns): (u32, &[i64; 3])| {
            end += count as usize;
            let [transfer_ns, reasoning_ns, idle_ns] = delays_ns.map(|ns| ns.max(0));
            let trace = TraceContext {
                transfer_ns,
                reasoning_ns,
                idle_ns,
                ..TraceContext::default()
            };
            (end, trace)
        };
        let delays_ns = burst.delays_ns.as_chunks().0;
        let steps = std::iter::zip(burst.reading_counts, delays_ns)
            .map(step)
            .collect();
        Ok(Burst { readings, steps })
    }
}

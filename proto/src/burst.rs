//! Most steps going up hold a reading or two and nothing else. A run of them travels in columns,
//! which costs both ends far less than a message for each.

use std::sync::Arc;

use leafward_engine::{Reading, Time, Value};
use leafward_protocol::{Cause, Step, Up, UpFrame};
use prost::Message;
use rustc_hash::FxHashMap;

use crate::field::{DecodeError, decode_names, required};
use crate::v1alpha1::{self as wire, up_frame, up_message};

/// About what a reading of a number takes in a burst. It only decides when a batch is full.
const READING_BYTES: usize = 20;

/// Encodes the frames of one batch.
#[derive(Default)]
pub struct Packer {
    frames: Vec<wire::UpFrame>,
    burst: wire::Burst,
    sensor_indexes: FxHashMap<Arc<str>, u32>,
    last_micros: i64,
}

impl Packer {
    /// A step goes with what `leaving` makes of its cause. Gives about how many bytes the frame takes.
    pub fn add(&mut self, frame: &UpFrame, leaving: impl FnOnce(Cause) -> Cause) -> usize {
        let mut cause = None;
        if let UpFrame::Message { sequence, message } = frame
            && let Up::Step(step) = &**message
        {
            cause = step.cause.map(leaving);
            if let Some(cause) = cause.filter(|cause| fits_burst(step, cause)) {
                return self.add_to_burst(*sequence, &step.readings, &cause);
            }
        }
        self.close_burst();
        let mut encoded = wire::UpFrame::from(frame);
        if let Some(up_frame::Kind::Message(message)) = &mut encoded.kind
            && let Some(up_message::Kind::Step(step)) = &mut message.kind
        {
            step.cause = cause.as_ref().map(Into::into);
        }
        let size_bytes = encoded.encoded_len();
        self.frames.push(encoded);
        size_bytes
    }

    pub fn finish(mut self) -> Vec<wire::UpFrame> {
        self.close_burst();
        self.frames
    }

    fn add_to_burst(&mut self, sequence: u64, readings: &[Reading], cause: &Cause) -> usize {
        let step_count = self.burst.reading_counts.len() as u64;
        if step_count == 0 || self.burst.first_sequence.checked_add(step_count) != Some(sequence) {
            self.close_burst();
            self.burst.first_sequence = sequence;
        }
        let burst = &mut self.burst;
        burst.reading_counts.push(readings.len() as u32);
        (burst.delays_ns).extend([cause.transfer_ns, cause.reasoning_ns, cause.idle_ns]);
        let mut size_bytes = 0;
        for reading in readings {
            let known = self.sensor_indexes.get(&reading.sensor).copied();
            burst.sensor_indexes.push(known.unwrap_or_else(|| {
                let index = burst.sensors.len() as u32;
                self.sensor_indexes.insert(reading.sensor.clone(), index);
                burst.sensors.push((*reading.sensor).into());
                size_bytes += reading.sensor.len();
                index
            }));
            let micros = reading.time.as_micros();
            (burst.time_steps_us).push(micros - std::mem::replace(&mut self.last_micros, micros));
            (burst.are_numbers).push(matches!(reading.value, Value::Double(_)));
            size_bytes += READING_BYTES;
            match &reading.value {
                Value::Double(number) => burst.numbers.push(*number),
                other => size_bytes += burst.other_values.push_mut(other.into()).encoded_len(),
            }
        }
        size_bytes
    }

    fn close_burst(&mut self) {
        if !self.burst.reading_counts.is_empty() {
            let kind = Some(up_frame::Kind::Burst(std::mem::take(&mut self.burst)));
            self.frames.push(wire::UpFrame { kind });
            self.sensor_indexes.clear();
            self.last_micros = 0;
        }
    }
}

fn fits_burst(step: &Step, cause: &Cause) -> bool {
    // Without `..`, so that a new field cannot be lost in silence.
    let Step {
        readings,
        events,
        late_events,
        mark,
        withdrawn_sensors,
        withdrawn_conclusions,
        restored,
        cause: _,
    } = step;
    *cause == untraced([cause.transfer_ns, cause.reasoning_ns, cause.idle_ns])
        && !readings.is_empty()
        && events.is_empty()
        && late_events.is_empty()
        && *mark == 0
        && withdrawn_sensors.is_empty()
        && withdrawn_conclusions.is_empty()
        && restored.is_empty()
}

fn untraced([transfer_ns, reasoning_ns, idle_ns]: [i64; 3]) -> Cause {
    Cause {
        transfer_ns: transfer_ns.max(0),
        reasoning_ns: reasoning_ns.max(0),
        idle_ns: idle_ns.max(0),
        ..Cause::default()
    }
}

/// Hands `take` each frame that was packed into this one, and stops at the first error.
pub fn unpack<E: From<DecodeError>>(
    frame: wire::UpFrame,
    mut take: impl FnMut(UpFrame) -> Result<(), E>,
) -> Result<(), E> {
    let Some(up_frame::Kind::Burst(burst)) = frame.kind else {
        return take(frame.try_into()?);
    };
    check_columns(&burst)?;
    let sensors = decode_names(burst.sensors);
    let mut cells = (burst.sensor_indexes.into_iter())
        .zip(burst.time_steps_us)
        .zip(burst.are_numbers);
    let (mut numbers, mut others) = (burst.numbers.into_iter(), burst.other_values.into_iter());
    let steps = (burst.reading_counts.into_iter()).zip(burst.delays_ns.as_chunks().0);
    let mut micros = 0_i64;
    for (offset, (count, delays_ns)) in (0..).zip(steps) {
        let mut readings = Vec::with_capacity(count as usize);
        for ((index, step_us), is_number) in cells.by_ref().take(count as usize) {
            micros = micros.saturating_add(step_us);
            readings.push(Reading {
                sensor: sensors[index as usize].clone(),
                time: Time::from_micros(micros),
                value: match is_number {
                    true => Value::Double(
                        numbers
                            .next()
                            .ok_or(DecodeError::Missing("Burst.numbers"))?,
                    ),
                    false => required(others.next(), "Burst.other_values")?,
                },
            });
        }
        take(UpFrame::Message {
            sequence: burst.first_sequence.saturating_add(offset),
            message: Arc::new(Up::Step(Step {
                readings,
                cause: Some(untraced(*delays_ns)),
                ..Step::default()
            })),
        })?;
    }
    Ok(())
}

fn check_columns(burst: &wire::Burst) -> Result<(), DecodeError> {
    let counts = burst.reading_counts.iter().copied().map(u64::from);
    let reading_count = burst.are_numbers.len();
    let do_agree = counts.sum::<u64>() == reading_count as u64
        && burst.sensor_indexes.len() == reading_count
        && burst.time_steps_us.len() == reading_count
        && burst.delays_ns.len() == 3 * burst.reading_counts.len()
        && (burst.sensor_indexes.iter()).all(|index| (*index as usize) < burst.sensors.len());
    match do_agree {
        true => Ok(()),
        false => Err(DecodeError::invalid("Burst", "its columns do not agree")),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn random_step(rng: &mut Rng) -> Step {
        let readings = (0..rng.usize(..4)).map(|_| Reading {
            sensor: format!("s{}", rng.u8(..3)).into(),
            time: [Time::MIN, Time::MAX, Time::from_micros(rng.i64(-9..9))][rng.usize(..3)],
            value: match rng.u8(..4) {
                0 => Value::Boolean(rng.bool()),
                1 => Value::Integer(rng.i64(..)),
                2 => Value::string(rng.alphabetic()),
                _ => Value::Double(rng.f64()),
            },
        });
        let mut step = Step {
            readings: readings.collect(),
            cause: Some(untraced([(); 3].map(|()| rng.i64(0..)))),
            ..Step::default()
        };
        match rng.u8(..12) {
            0 => step.cause = None,
            1 => step.cause.iter_mut().for_each(|cause| cause.trace_id = 7),
            2 => step.withdrawn_sensors.push("s0".into()),
            _ => {}
        }
        step
    }

    fn random_frames(rng: &mut Rng) -> Vec<UpFrame> {
        let mut sequence = 0;
        let frame = |_| {
            sequence += 1 + u64::from(rng.u8(..10) == 0);
            match rng.u8(..10) {
                0 => UpFrame::Ack { received: sequence },
                _ => UpFrame::Message {
                    sequence,
                    message: Up::Step(random_step(rng)).into(),
                },
            }
        };
        (0..20).map(frame).collect()
    }

    fn packed(frames: &[UpFrame]) -> wire::UpBatch {
        let mut packer = Packer::default();
        for frame in frames {
            packer.add(frame, |cause| cause);
        }
        wire::UpBatch {
            frames: packer.finish(),
            ..Default::default()
        }
    }

    fn unpacked(bytes: &[u8]) -> Option<Vec<UpFrame>> {
        let mut frames = Vec::new();
        for frame in wire::UpBatch::decode(bytes).ok()?.frames {
            let keep = |frame| {
                frames.push(frame);
                Ok::<_, DecodeError>(())
            };
            unpack(frame, keep).ok()?;
        }
        Some(frames)
    }

    #[test]
    fn packed_frames_come_out_as_they_went_in() {
        let mut saved_count = 0;
        for seed in 0..300 {
            let frames = random_frames(&mut Rng::with_seed(seed));
            let batch = packed(&frames);
            saved_count += frames.len() - batch.frames.len();
            assert_eq!(unpacked(&batch.encode_to_vec()), Some(frames), "{seed}");
        }
        assert!(saved_count > 1000, "only {saved_count} shared a burst");
    }

    #[test]
    fn a_damaged_burst_is_refused_or_read_but_causes_no_panic() {
        let bytes = packed(&random_frames(&mut Rng::with_seed(1))).encode_to_vec();
        let mut refused_count = 0;
        for position in 0..bytes.len() {
            for flipped_bits in [0x01, 0x08, 0xff] {
                let mut damaged = bytes.clone();
                damaged[position] ^= flipped_bits;
                refused_count += usize::from(unpacked(&damaged).is_none());
            }
        }
        assert!(refused_count > 0);
    }
}

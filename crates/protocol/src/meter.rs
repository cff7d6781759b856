//! Counts a node's work, in the units by which an experiment makes a node slow.

use std::sync::Arc;

use leafward_engine::{Engine, Event, Reading, Time};

use crate::Up;
use crate::scheduler::Input;

/// What some steps have done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    /// The steps that had an input, or a rule's timer.
    pub steps: u64,
    /// Summed over the steps: the rules that read one of the step's readings or events.
    pub rules: u64,
    /// Summed over the steps: those rules, times the sensors of which the node holds a reading.
    pub facts: u64,
    /// The messages with readings or events that the node took or sent. The readings that its own
    /// sensors give to one step are one message, and so is each delivery.
    pub messages: u64,
}

/// Call the `note_` methods for a step's input before the engine gets it, and then `end_step`.
#[derive(Default)]
pub(crate) struct Meter {
    work: Work,
    is_step: bool,
    /// The rules that read this step's input. A rule may be listed twice.
    readers: Vec<usize>,
    /// Counting the readings takes time in proportion to them, so the count is kept while it holds.
    held_count: Option<u64>,
}

impl Meter {
    pub fn take(&mut self) -> Work {
        std::mem::take(&mut self.work)
    }

    pub fn work(&self) -> Work {
        self.work
    }

    pub fn note_inputs(&mut self, inputs: &[Input], engine: &Engine, now: Time) {
        self.is_step |= !inputs.is_empty() || engine.poll_timeout().is_some_and(|due| due <= now);
        let is_own = |input: &Input| matches!(input, Input::Reading(_));
        self.work.messages += u64::from(inputs.iter().any(is_own));
        for input in inputs {
            match input {
                Input::Reading(reading) => self.note_sensor(&reading.sensor, engine),
                Input::FromBelow((_, _, message)) => {
                    if let Up::Step(step) = &**message {
                        self.held_count
                            .take_if(|_| !step.withdrawn_sensors.is_empty());
                        self.note_message(&step.readings, &step.events, engine);
                    }
                }
                Input::FromParent(_) => {}
            }
        }
    }

    pub fn note_message(&mut self, readings: &[Reading], events: &[Event], engine: &Engine) {
        self.is_step = true;
        self.work.messages += u64::from(!readings.is_empty() || !events.is_empty());
        for reading in readings {
            self.note_sensor(&reading.sensor, engine);
        }
        for event in events {
            self.readers
                .extend(engine.readers_of_rule(&event.conclusion.rule));
        }
    }

    fn note_sensor(&mut self, sensor: &Arc<str>, engine: &Engine) {
        self.readers.extend(engine.readers_of_sensor(sensor));
        if !engine.holds_reading(sensor) {
            self.held_count = None;
        }
    }

    pub fn end_step(&mut self, sent_count: usize, has_reconciled: bool, engine: &Engine) {
        self.held_count.take_if(|_| has_reconciled);
        self.work.steps += u64::from(std::mem::take(&mut self.is_step));
        self.work.messages += sent_count as u64;
        self.readers.sort_unstable();
        self.readers.dedup();
        let rule_count = self.readers.drain(..).len() as u64;
        if rule_count > 0 {
            let count = || engine.held_reading_count() as u64;
            self.work.rules += rule_count;
            self.work.facts += rule_count * *self.held_count.get_or_insert_with(count);
        }
    }
}

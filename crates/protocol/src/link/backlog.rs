//! Measures what waits on an uplink, and compares that with the link's bounds.

use crate::{QUEUE_MAX_EVENTS, Step, Up};

/// The most readings queued on a link. Beyond it the session ends, and the readings are dropped and
/// counted. The next session starts with the current readings instead.
pub const QUEUE_MAX_READINGS: usize = 200_000;
/// With this many unacknowledged steps and other messages, a link is congested.
const CONGESTION_STEPS: usize = 4096;
/// The most snapshots in one queue whose readings are exempt from its bound.
const EXEMPT_SNAPSHOTS_MAX: usize = 16;

/// The bounds of an uplink's queue.
#[derive(Clone, Copy)]
pub(crate) struct QueueLimits {
    pub max_events: usize,
    pub max_readings: usize,
}

impl Default for QueueLimits {
    fn default() -> Self {
        QueueLimits {
            max_events: QUEUE_MAX_EVENTS,
            max_readings: QUEUE_MAX_READINGS,
        }
    }
}

impl QueueLimits {
    /// With this many unacknowledged readings and events, a link is congested. The rest of the
    /// queue has room for what the subtree sends until its streams have paused.
    pub fn congestion_items(&self) -> usize {
        (self.max_events.min(self.max_readings / 2) / 6).max(1)
    }
}

/// The totals of the messages that the peer has not acknowledged.
#[derive(Default)]
pub(super) struct Backlog {
    /// A burst counts as its steps.
    step_count: usize,
    /// The sum of the messages' weights.
    item_count: usize,
    reading_count: usize,
    snapshot_count: usize,
    snapshot_reading_count: usize,
}

/// Counts the readings and events of a message. Any other message weighs 1.
pub(super) fn weight(message: &Up) -> usize {
    let event_count = message.batch().map_or(0, |step| step.event_count());
    1.max(reading_count(message) + event_count)
}

fn reading_count(message: &Up) -> usize {
    match message {
        Up::Step(step) => step.readings.len(),
        Up::Burst(burst) => burst.readings.len(),
        _ => 0,
    }
}

/// Whether a step holds many earlier readings, as the windows that open a session do. Those may
/// exceed the bound by themselves, and every session would end at once if they counted.
pub(super) fn is_snapshot(step: &Step, limits: &QueueLimits) -> bool {
    let readings = &step.readings;
    readings.len() > limits.max_readings / 1024
        && readings.windows(2).any(|pair| pair[0].time != pair[1].time)
}

impl Backlog {
    pub fn step_count(&self) -> usize {
        self.step_count
    }

    pub fn item_count(&self) -> usize {
        self.item_count
    }

    pub fn reading_count(&self) -> usize {
        self.reading_count
    }

    pub fn add(&mut self, message: &Up, limits: &QueueLimits) {
        self.step_count += message.step_count();
        self.item_count += weight(message);
        self.reading_count += reading_count(message);
        if matches!(message, Up::Step(step) if is_snapshot(step, limits)) {
            self.snapshot_count += 1;
            self.snapshot_reading_count += reading_count(message);
        }
    }

    /// Counts a step that joins a burst.
    pub fn add_readings(&mut self, count: usize) {
        self.step_count += 1;
        self.item_count += count;
        self.reading_count += count;
    }

    pub fn remove(&mut self, message: &Up, limits: &QueueLimits) {
        self.step_count -= message.step_count();
        self.item_count -= weight(message);
        self.reading_count -= reading_count(message);
        if matches!(message, Up::Step(step) if is_snapshot(step, limits)) {
            self.snapshot_count -= 1;
            self.snapshot_reading_count -= reading_count(message);
        }
    }

    pub fn is_congested(&self, limits: &QueueLimits) -> bool {
        self.step_count >= CONGESTION_STEPS || self.item_count >= limits.congestion_items()
    }

    /// Whether there are too many readings, or too many messages of any kind.
    pub fn is_overflowing(&self, limits: &QueueLimits, event_count: usize) -> bool {
        let exempt_count = match self.snapshot_count {
            0..=EXEMPT_SNAPSHOTS_MAX => self.snapshot_reading_count,
            _ => 0,
        };
        self.reading_count - exempt_count > limits.max_readings
            || self.step_count > limits.max_readings + event_count + CONGESTION_STEPS
    }
}

//! The events in an uplink's queue. Unlike the rest of it, they outlast sessions and restarts.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Gate, Progress};
use crate::{Step, Up, oldest_pairs};

/// The most events queued on a link. Past it the oldest tenth goes, in pairs, and is counted.
pub const QUEUE_MAX_EVENTS: usize = 100_000;

pub(crate) struct Parcels {
    /// Messages that hold events, each with its serial number.
    queue: VecDeque<(u64, Arc<Up>)>,
    last_serial: u64,
    /// Up to this one, the other end may have them.
    sent_serial: u64,
    /// Added to a serial number, it gives a mark that no earlier life of this node has used.
    incarnation: u64,
    pub max_events: usize,
    /// Those that the last overflow had to leave beyond the bound, for want of pairs.
    unpaired_count: usize,
    pub event_count: usize,
    /// All events that the other end has acknowledged, and how many of them are gone from the disk.
    popped_count: u64,
    erased: Gate,
    pub lost_event_count: u64,
    /// Parcels that came, changed or went; `None` unless they are kept on disk.
    pub changes: Option<Vec<(u64, Option<Arc<Up>>)>>,
}

/// The step in a message, if it has events.
pub(crate) fn parcel_in(message: &Up) -> Option<&Step> {
    match message {
        Up::Step(step) if step.event_count() > 0 => Some(step),
        _ => None,
    }
}

fn events_of(step: &Step) -> Step {
    Step {
        events: step.events.clone(),
        late_events: step.late_events.clone(),
        mark: step.mark,
        cause: step.cause,
        ..Step::default()
    }
}

impl Parcels {
    pub fn new(incarnation: u64) -> Self {
        Parcels {
            queue: VecDeque::new(),
            last_serial: 0,
            sent_serial: 0,
            incarnation,
            max_events: QUEUE_MAX_EVENTS,
            unpaired_count: 0,
            event_count: 0,
            popped_count: 0,
            erased: Gate::default(),
            lost_event_count: 0,
            changes: None,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &(u64, Arc<Up>)> {
        self.queue.iter()
    }

    pub fn last_serial(&self) -> u64 {
        self.last_serial
    }

    pub fn has_any_up_to(&self, serial: u64) -> bool {
        self.queue
            .front()
            .is_some_and(|(first, _)| *first <= serial)
    }

    fn note(&mut self, serial: u64, message: Option<&Arc<Up>>) {
        if let Some(changes) = &mut self.changes {
            changes.push((serial, message.cloned()));
        }
    }

    pub fn push(&mut self, mut step: Step) -> Arc<Up> {
        let serial = self.last_serial + 1;
        step.mark = self.incarnation.wrapping_add(serial).max(1);
        let message = self.append(serial, step);
        self.note(serial, Some(&message));
        message
    }

    /// In order of serial number.
    pub fn restore(&mut self, serial: u64, step: Step) {
        self.append(serial, step);
        self.sent_serial = serial;
    }

    fn append(&mut self, serial: u64, step: Step) -> Arc<Up> {
        self.last_serial = self.last_serial.max(serial);
        self.event_count += step.event_count();
        let message = Arc::new(Up::Step(step));
        self.queue.push_back((serial, message.clone()));
        message
    }

    /// For a parcel of this life; those from earlier ones count as sent anyway.
    pub fn note_sent(&mut self, mark: u64) {
        let serial = mark.wrapping_sub(self.incarnation);
        if serial <= self.last_serial {
            self.sent_serial = self.sent_serial.max(serial);
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        // Acknowledged parcels may stay on disk while all else is safe.
        if !matches!(progress, Progress::Safe) {
            self.erased.advance(progress, self.popped_count);
        }
    }

    /// Acknowledged events that a restart would bring back.
    fn lingering_count(&self) -> usize {
        self.changes
            .as_ref()
            .map_or(0, |_| (self.popped_count - self.erased.safe) as usize)
    }

    /// Only parcels that begin in the older half of a full queue, as it is on disk, may be sent.
    /// An overflow spares those, so it never drops the clear of a raise that has arrived.
    pub fn may_send(&self, in_flight_count: usize) -> bool {
        self.lingering_count() + in_flight_count < self.max_events.div_ceil(2)
    }

    pub fn must_erase_soon(&self) -> bool {
        self.lingering_count() > self.max_events / 4
    }

    pub fn pop(&mut self) {
        if let Some((serial, message)) = self.queue.pop_front() {
            let count = parcel_in(&message).map_or(0, Step::event_count);
            self.event_count -= count;
            self.popped_count += count as u64;
            self.unpaired_count = self.unpaired_count.min(self.event_count);
            self.note(serial, None);
        }
    }

    /// The other end has every parcel up to the one with this mark.
    pub fn pop_through(&mut self, mark: u64) {
        let has_mark = |message: &Up| parcel_in(message).is_some_and(|step| step.mark == mark);
        let position = self.queue.iter().position(|(_, message)| has_mark(message));
        for _ in 0..position.map_or(0, |position| position + 1) {
            self.pop();
        }
    }

    pub fn is_overflowing(&self) -> bool {
        self.event_count > self.max_events + self.unpaired_count
    }

    /// Leaves the events alone in each message, and only as many as fit.
    pub fn repack(&mut self) {
        let kept_count = self.max_events - self.max_events.div_ceil(10);
        let is_overflowing = self.is_overflowing();
        let excess_count =
            usize::from(is_overflowing) * self.event_count.saturating_sub(kept_count);
        let queue = std::mem::take(&mut self.queue);
        let steps = || {
            queue
                .iter()
                .filter_map(|(serial, message)| Some((*serial, parcel_in(message)?)))
        };
        let sent = steps().take_while(|(serial, _)| *serial <= self.sent_serial);
        let spared_count = sent.fold(0, |count, (_, step)| {
            count + usize::from(count < self.max_events.div_ceil(2)) * step.event_count()
        });
        let events = steps().flat_map(|(_, step)| step.events.iter().chain(&step.late_events));
        let mut is_dropped = oldest_pairs(events, spared_count, excess_count).into_iter();
        self.event_count = 0;
        for (serial, whole) in steps() {
            let mut step = events_of(whole);
            for events in [&mut step.events, &mut step.late_events] {
                events.retain(|_| is_dropped.next() != Some(true));
            }
            let dropped_count = whole.event_count() - step.event_count();
            let message = (step.event_count() > 0).then(|| self.append(serial, step));
            if dropped_count > 0 {
                self.lost_event_count += dropped_count as u64;
                self.note(serial, message.as_ref());
            }
        }
        if is_overflowing {
            self.unpaired_count = self.event_count.saturating_sub(kept_count);
        }
    }
}

//! The events queued on an uplink. Unlike its other messages, they outlast sessions and restarts.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Gate, Progress};
use crate::{Step, Up, oldest_pairs};

/// The most events queued on a link. Beyond it, the oldest tenth is dropped, each raise together
/// with its clear, and the loss is counted.
pub const QUEUE_MAX_EVENTS: usize = 100_000;

/// A bounded queue of *batches*: steps that have events, and that the peer has not acknowledged.
///
/// A batch has a *serial number*, which orders it on disk, and a *mark*, by which the peer
/// recognises it in a later session.
///
/// Under failover, an acknowledged batch is *retained* until the root has it, because the peer may
/// be lost with it. Retained batches give way to queued ones, within the same bound.
#[derive(Default)]
pub(crate) struct EventQueue {
    /// Each batch is shared with the session's channel, and has its serial number.
    queue: VecDeque<(u64, Arc<Up>)>,
    retained: VecDeque<(u64, Arc<Up>)>,
    retained_event_count: usize,
    /// How many retained events have given way.
    unretained_count: u64,
    /// Whether the peer of this session says which batches the root has.
    retains: bool,
    /// The last mark of which the peer has said so. That can overtake the acknowledgement.
    secured_mark: u64,
    last_serial: u64,
    /// The peer may have the batches up to this serial number.
    sent_serial: u64,
    /// Added to a serial number, it gives a mark that the node did not use before a restart.
    incarnation: u64,
    max_events: usize,
    /// How many events the last overflow left beyond the bound, because they formed no pairs.
    unpaired_count: usize,
    event_count: usize,
    /// How many acknowledged events have ever been let go.
    popped_count: u64,
    /// How many of the acknowledged events are deleted from the disk.
    erased: Gate,
    lost_count: u64,
    /// The batches that were added, changed or removed (`None`), while the node is saving.
    changes: Option<Vec<(u64, Option<Arc<Up>>)>>,
}

impl EventQueue {
    pub fn new(incarnation: u64) -> Self {
        EventQueue {
            incarnation,
            max_events: QUEUE_MAX_EVENTS,
            ..EventQueue::default()
        }
    }

    pub fn set_limit(&mut self, max_events: usize) {
        self.max_events = max_events;
    }

    pub fn track_changes(&mut self, is_on: bool) {
        self.changes = is_on.then(Vec::new);
    }

    pub fn take_changes(&mut self) -> impl Iterator<Item = (u64, Option<Arc<Up>>)> {
        self.changes.iter_mut().flat_map(|list| list.drain(..))
    }

    pub fn messages(&self) -> impl Iterator<Item = &Arc<Up>> {
        self.queue.iter().map(|(_, message)| message)
    }

    /// Returns each batch with its serial number, oldest first.
    pub fn batches(&self) -> impl Iterator<Item = (u64, &Step)> {
        batches_in(&self.queue)
    }

    pub fn event_count(&self) -> usize {
        self.event_count
    }

    pub fn lost_count(&self) -> u64 {
        self.lost_count
    }

    pub fn unretained_count(&self) -> u64 {
        self.unretained_count
    }

    pub fn restore_lost_count(&mut self, count: u64) {
        self.lost_count = count;
    }

    pub fn last_serial(&self) -> u64 {
        self.last_serial
    }

    /// Whether the batch with this serial number was queued, and has left with all before it.
    pub fn has_passed(&self, serial: u64) -> bool {
        let oldest = self.retained.front().or(self.queue.front());
        serial <= self.last_serial && oldest.is_none_or(|(first, _)| *first > serial)
    }

    /// Returns the retained batches and then the queued ones.
    pub fn unsecured_batches(&self) -> impl Iterator<Item = (u64, &Step)> {
        batches_in(&self.retained).chain(self.batches())
    }

    fn note_change(&mut self, serial: u64, message: Option<&Arc<Up>>) {
        if let Some(changes) = &mut self.changes {
            changes.push((serial, message.cloned()));
        }
    }

    /// Marks the step, queues it, and returns the message to send.
    pub fn push(&mut self, mut step: Step) -> Arc<Up> {
        let serial = self.last_serial + 1;
        step.mark = self.incarnation.wrapping_add(serial).max(1);
        let message = self.append(serial, step);
        self.note_change(serial, Some(&message));
        let count_before = self.popped_count;
        while self.retained_event_count + self.event_count > self.max_events && self.let_go() {}
        self.unretained_count += self.popped_count - count_before;
        message
    }

    /// Adds a stored batch, which counts as sent. Call it in order of serial number.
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

    /// Ignores a mark from before a restart, since restored batches already count as sent.
    pub fn note_sent(&mut self, mark: u64) {
        let serial = mark.wrapping_sub(self.incarnation);
        if serial <= self.last_serial {
            self.sent_serial = self.sent_serial.max(serial);
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        // Acknowledged batches can still be on disk when no output waits for a commit.
        if !matches!(progress, Progress::Safe) {
            self.erased.advance(progress, self.popped_count);
        }
    }

    /// Counts the acknowledged events that are still on disk, which a restart would bring back.
    fn lingering_count(&self) -> usize {
        let count = (self.popped_count - self.erased.safe()) as usize;
        if self.changes.is_some() { count } else { 0 }
    }

    /// A batch may be sent only if it begins in the older half of a full queue, counted as on disk.
    /// An overflow spares that half, so it never drops the clear of a raise that the peer has.
    pub fn may_send(&self, in_flight_count: usize) -> bool {
        self.lingering_count() + in_flight_count < self.max_events.div_ceil(2)
    }

    /// Whether acknowledged events on disk are about to block sending.
    pub fn must_erase_soon(&self) -> bool {
        self.lingering_count() > self.max_events / 4
    }

    /// Takes the acknowledgement of the oldest queued batch.
    pub fn pop(&mut self) {
        if let Some((serial, message)) = self.queue.pop_front() {
            let (count, mark) = (message.batch()).map_or((0, 0), |it| (it.event_count(), it.mark));
            self.event_count -= count;
            self.unpaired_count = self.unpaired_count.min(self.event_count);
            self.retained_event_count += count;
            self.retained.push_back((serial, message));
            while (!self.retains || mark == self.secured_mark) && self.let_go() {}
        }
    }

    /// Drops the oldest retained batch, and returns whether there was one.
    fn let_go(&mut self) -> bool {
        let Some((serial, message)) = self.retained.pop_front() else {
            return false;
        };
        let count = message.batch().map_or(0, Step::event_count);
        self.retained_event_count -= count;
        self.popped_count += count as u64;
        self.note_change(serial, None);
        true
    }

    /// Notes that the root has the batches up to the one with this mark.
    pub fn secure(&mut self, mark: u64) {
        self.secured_mark = mark;
        let position = batches_in(&self.retained).position(|(_, step)| step.mark == mark);
        for _ in 0..position.map_or(0, |position| position + 1) {
            self.let_go();
        }
    }

    /// Queues the retained batches again, but for those up to `mark`, which the new session's peer
    /// reports having.
    pub fn start_session(&mut self, retains: bool, mark: u64) {
        self.retains = retains;
        self.event_count += std::mem::take(&mut self.retained_event_count);
        while let Some(batch) = self.retained.pop_back() {
            self.queue.push_front(batch);
        }
        let position = self.batches().position(|(_, step)| step.mark == mark);
        for _ in 0..position.map_or(0, |position| position + 1) {
            self.pop();
        }
    }

    pub fn is_overflowing(&self) -> bool {
        self.event_count > self.max_events + self.unpaired_count
    }

    /// Strips each batch of all but its events, and drops events if the queue is overflowing.
    pub fn repack(&mut self) {
        let kept_count = self.max_events - self.max_events.div_ceil(10);
        let is_overflowing = self.is_overflowing();
        let excess_count =
            usize::from(is_overflowing) * self.event_count.saturating_sub(kept_count);
        let queue = std::mem::take(&mut self.queue);
        let sent = batches_in(&queue).take_while(|(serial, _)| *serial <= self.sent_serial);
        let spared_count = sent.fold(0, |count, (_, step)| {
            count + usize::from(count < self.max_events.div_ceil(2)) * step.event_count()
        });
        let events = batches_in(&queue).flat_map(|(_, step)| step.all_events());
        let mut is_dropped = oldest_pairs(events, spared_count, excess_count).into_iter();
        self.event_count = 0;
        for (serial, whole) in batches_in(&queue) {
            let mut step = whole.events_only();
            for events in [&mut step.events, &mut step.late_events] {
                events.retain(|_| is_dropped.next() != Some(true));
            }
            let dropped_count = whole.event_count() - step.event_count();
            let message = (step.event_count() > 0).then(|| self.append(serial, step));
            if dropped_count > 0 {
                self.lost_count += dropped_count as u64;
                self.note_change(serial, message.as_ref());
            }
        }
        if is_overflowing {
            self.unpaired_count = self.event_count.saturating_sub(kept_count);
        }
    }
}

fn batches_in(queue: &VecDeque<(u64, Arc<Up>)>) -> impl Iterator<Item = (u64, &Step)> {
    queue
        .iter()
        .filter_map(|(serial, up)| Some((*serial, up.batch()?)))
}

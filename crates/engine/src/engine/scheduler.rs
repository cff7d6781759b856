//! Owns a node's rule instances, and decides which of them a step evaluates and in which order.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use crate::Time;
use crate::instance::RuleInstance;
use crate::timers::TimerQueue;

/// An instance's position in a step: its rule's rank, then its id. A rule therefore comes after
/// every rule whose conclusions it reads.
type Priority = (u32, usize);

/// An instance's id is its index in `slots`. The id of a removed instance is reused.
#[derive(Default)]
pub(super) struct Scheduler {
    slots: Vec<Option<Slot>>,
    free_ids: Vec<usize>,
    ids: BTreeMap<Arc<str>, usize>,
    /// The instances that the next step evaluates.
    ready: BinaryHeap<Reverse<Priority>>,
    timers: TimerQueue,
}

struct Slot {
    instance: RuleInstance,
    is_ready: bool,
    /// The time of this instance's live entry in `timers`.
    timer: Option<Time>,
}

impl Scheduler {
    /// Adds an instance for a rule that has none, queues it for the next step, and returns its id.
    pub fn insert(&mut self, instance: RuleInstance) -> (usize, &mut RuleInstance) {
        let id = self.free_ids.pop().unwrap_or(self.slots.len());
        let assignment = instance.assignment();
        self.ids.insert(assignment.name().clone(), id);
        self.ready.push(Reverse((assignment.rule.rank, id)));
        if id == self.slots.len() {
            self.slots.push(None);
        }
        let slot = self.slots[id].insert(Slot {
            instance,
            is_ready: true,
            timer: None,
        });
        (id, &mut slot.instance)
    }

    pub fn remove(&mut self, id: usize) -> Option<RuleInstance> {
        let instance = self.slots[id].take()?.instance;
        self.ids.remove(instance.assignment().name());
        self.free_ids.push(id);
        self.ready.retain(|Reverse((_, other))| *other != id);
        Some(instance)
    }

    pub fn id_of(&self, rule: &str) -> Option<usize> {
        self.ids.get(rule).copied()
    }

    pub fn find(&self, rule: &str) -> Option<&RuleInstance> {
        self.get(self.id_of(rule)?)
    }

    pub fn get(&self, id: usize) -> Option<&RuleInstance> {
        Some(&self.slots[id].as_ref()?.instance)
    }

    pub fn ids(&self) -> Vec<usize> {
        self.ids.values().copied().collect()
    }

    /// Returns the instances in order of rule name.
    pub fn instances(&self) -> impl Iterator<Item = &RuleInstance> {
        let slots = self.ids.values().filter_map(|id| self.slots[*id].as_ref());
        slots.map(|slot| &slot.instance)
    }

    /// Whether the instance has a last-known view.
    pub fn holds(&self, id: usize) -> bool {
        let instance = self.get(id);
        instance.is_some_and(|one| one.assignment().rule.source.alarm.holds && !one.has_outputs())
    }

    /// Returns an instance without queueing it.
    pub fn get_mut(&mut self, id: usize) -> Option<&mut RuleInstance> {
        Some(&mut self.slots[id].as_mut()?.instance)
    }

    /// Queues an instance for the next step, and returns it.
    pub fn wake(&mut self, id: usize) -> Option<&mut RuleInstance> {
        let slot = self.slots[id].as_mut()?;
        if !std::mem::replace(&mut slot.is_ready, true) {
            let rank = slot.instance.assignment().rule.rank;
            self.ready.push(Reverse((rank, id)));
        }
        Some(&mut slot.instance)
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Dequeues the first ready instance if it comes after `last`, and advances `last` to it. A
    /// step only moves forward, so it ends even if a neighbour has sent ranks that form a cycle.
    pub fn pop_ready(&mut self, last: &mut Option<Priority>) -> Option<usize> {
        let &Reverse(next @ (_, id)) = self.ready.peek()?;
        if Some(next) <= *last {
            return None;
        }
        self.ready.pop();
        *last = Some(next);
        self.slots[id].as_mut()?.is_ready = false;
        Some(id)
    }

    /// Makes `wake_due` queue the instance at `time` or earlier.
    pub fn set_timer(&mut self, id: usize, time: Time) {
        if let Some(slot) = &mut self.slots[id] {
            self.timers.schedule(id, &mut slot.timer, time);
        }
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.timers.next_time()
    }

    /// Queues the instances whose timers are due.
    pub fn wake_due(&mut self, now: Time) {
        while let Some((time, id)) = self.timers.pop_due(now) {
            if let Some(slot) = &mut self.slots[id]
                && slot.timer == Some(time)
            {
                slot.timer = None;
                self.wake(id);
            }
        }
    }

    /// Drops all timers. The caller must then replace every instance.
    pub fn clear_timers(&mut self) {
        self.timers = TimerQueue::default();
    }
}

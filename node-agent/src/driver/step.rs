//! Steps the node, and takes its results to where they are wanted.

use leafward_engine::Time;
use tokio::time::Instant;

use super::{NO_ROOT_URL, NodeDriver, State};
use crate::clock::{stamp_ns, steady_ns};
use crate::link::Route;
use crate::telemetry::Trigger;

/// Timers that are overdue beyond this many share one step, as after a long pause.
const TIMER_STEPS_MAX: usize = 64;
/// For how long the steps of a burst may share one time.
const SHARED_TIME_MAX_NS: i64 = 100_000;

/// A step whose input can now be handed to the node.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Time,
    started_ns: i64,
}

impl Moment {
    /// The time since it was given went into other steps.
    pub fn starting_now(self) -> Self {
        Moment {
            started_ns: steady_ns(),
            ..self
        }
    }
}

impl NodeDriver {
    /// For a change that the node has already been handed.
    pub fn step(&self, state: &mut State) {
        let now = state.now();
        let started_ns = state.clock.read_ns();
        let trigger = match state.timeout.filter(|due| *due < now) {
            Some(due) => Trigger::Timer {
                due_ns: state.due_ns(due),
            },
            None => Trigger::Change,
        };
        self.step_for(state, Moment { now, started_ns }, trigger);
    }

    /// Gives each timer that is overdue a step of its own, so that no event is put down to an input
    /// that did not cause it. `now` is what the clock has just said.
    pub fn begin_step(&self, state: &mut State, now: Time) -> Moment {
        let read_ns = state.clock.read_ns();
        let mut started_ns = read_ns;
        for count in 1..=TIMER_STEPS_MAX {
            let Some(due) = state.timeout.filter(|due| *due < now) else {
                break;
            };
            let time = match count {
                TIMER_STEPS_MAX => Time::from_micros(now.as_micros() - 1),
                _ => due.max(state.stepped_at),
            };
            let trigger = Trigger::Timer {
                due_ns: state.due_ns(due),
            };
            self.step_node(
                state,
                Moment {
                    now: time,
                    started_ns,
                },
                trigger,
            );
            started_ns = steady_ns();
        }
        if started_ns != read_ns {
            self.follow_node(state);
        }
        Moment { now, started_ns }
    }

    /// For each step of a burst: a run of `step_node` under one hold of the lock, and then one
    /// `follow_node`. Steps that make no event share a time. With a microsecond for each, a quick
    /// burst would take the node's clock ahead of the wall's.
    pub fn begin_step_of_burst(&self, state: &mut State) -> Moment {
        if let Some(Moment {
            now,
            started_ns: read_ns,
        }) = state.shared_moment
            && state.timeout.is_none_or(|due| due >= now)
            && let started_ns = state.ended_ns.take().unwrap_or_else(steady_ns)
            && started_ns - read_ns < SHARED_TIME_MAX_NS
        {
            return Moment { now, started_ns };
        }
        let now = state.now();
        let moment = self.begin_step(state, now);
        *state.shared_moment.insert(moment)
    }

    /// Steps the node, and wakes whoever has something to do as a result.
    pub fn step_for(&self, state: &mut State, moment: Moment, trigger: Trigger<'_>) {
        self.step_node(state, moment, trigger);
        self.follow_node(state);
    }

    /// The caller owes a `follow_node` before it lets go of the lock.
    pub fn step_node(
        &self,
        state: &mut State,
        Moment { now, started_ns }: Moment,
        trigger: Trigger<'_>,
    ) {
        let Some(node) = &mut state.node else { return };
        let telemetry = &mut state.telemetry;
        if let Trigger::Readings(_, taken) = trigger {
            telemetry.figures.reading_count += u64::from(taken.count);
        }
        let mut cause = None;
        node.step_with(now, || {
            Some(*cause.insert(telemetry.tracer.end_step(trigger, started_ns)))
        });
        (state.stepped_at, state.timeout) = (now, node.poll_timeout());
        state.ended_ns = cause.map(|cause| cause.until_ns);
        state.sinks.follow(node);
        if state.held.note_step(node, || {
            *cause.get_or_insert_with(|| telemetry.tracer.end_step(trigger, started_ns))
        }) {
            // An event's id holds its time, so the next one needs another.
            state.shared_moment = None;
            self.let_out(state);
        } else if cause.is_none() {
            telemetry.tracer.end_quiet_step(trigger, started_ns);
        }
    }

    pub fn follow_node(&self, state: &mut State) {
        state.shared_moment = None;
        let Some(node) = &mut state.node else { return };
        let root = state.root.as_ref().filter(|_| node.wants_root_link());
        if self.peers[Route::Root].borrow().as_ref() != root {
            state.links.close_upward(Route::Root, Some(node));
            self.peers[Route::Root].send_replace(root.cloned());
        }
        let lacks_root_url = state.root.is_none() && node.wants_root_link();
        if lacks_root_url && !state.lacks_root_url {
            tracing::warn!("{NO_ROOT_URL}");
        }
        state.lacks_root_url = lacks_root_url;
        state.links.wake_those_with_frames(node);
        state
            .telemetry
            .note_link(state.links.linked_peer(Route::Parent));
        if state.report_version.replace(node.report_version()) != state.report_version {
            state.telemetry.note_rules(node);
            state
                .telemetry
                .figures
                .make_room(|rule| node.sinks_of(rule).is_some_and(|known| !known.has_departed));
            self.status_changed.send_replace(());
        }
        state.due = state.timeout.map(|time| state.clock.instant_of(time));
        if state
            .due
            .is_some_and(|due| state.armed.is_none_or(|armed| due < armed))
        {
            state.armed = state.due;
            self.timer_moved.notify_one();
        }
        state.wake_saver();
        self.notify_changed();
    }

    /// Sleeps for good while the node has no timer.
    pub async fn run_timer(&self) {
        loop {
            let armed = {
                let state = &mut *self.lock();
                if state.due.is_some_and(|due| due <= Instant::now()) {
                    let now = state.now();
                    self.begin_step(state, now);
                    // The node's time may run slow, so that nothing was due after all.
                    state.due = state.timeout.map(|time| state.clock.instant_of(time));
                }
                state.armed = state.due;
                state.armed
            };
            match armed {
                Some(due) => drop(tokio::time::timeout_at(due, self.timer_moved.notified()).await),
                None => self.timer_moved.notified().await,
            }
        }
    }
}

impl State {
    /// A timer that a jump of the clock has ended early was not waiting.
    fn due_ns(&self, due: Time) -> i64 {
        let earliest_ns = self.due.map_or(i64::MIN, stamp_ns);
        self.clock.past_ns(due).max(earliest_ns)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use leafward_trace::names::{attribute, span};

    use crate::samples;
    use crate::telemetry::SpanQueue;

    /// No timer task runs, so the timer is overdue when the second reading comes.
    #[test]
    fn an_overdue_timer_is_not_put_down_to_the_reading_that_finds_it() {
        let driver = samples::driver();
        let mut quick = samples::rule("quick", Duration::ZERO);
        quick.source.text = quick.source.text.replace("30", "40");
        let slow = samples::rule("slow", Duration::from_millis(1));
        samples::configure(&driver, vec![slow, quick]);
        driver.lock().telemetry.tracer.recording = Some(SpanQueue::new(100, 100));
        for value in [35.0, 45.0] {
            std::thread::sleep(Duration::from_millis(20));
            samples::heat(&driver, value);
        }
        let spans = driver
            .lock()
            .telemetry
            .tracer
            .recording
            .as_mut()
            .unwrap()
            .take_batch();
        let origin_of = |rule| {
            let made = spans
                .iter()
                .find(|made| made.text(attribute::RULE) == Some(rule))
                .unwrap();
            spans
                .iter()
                .find(|first| first.trace_id == made.trace_id)
                .unwrap()
        };
        assert_eq!(
            [&origin_of("slow").name, &origin_of("quick").name],
            [span::TIMER, span::READING]
        );
        assert!(origin_of("slow").duration_ns() >= 18_000_000);
    }
}

//! Takes the steps of a burst, one after the other.

use std::borrow::Cow;
use std::sync::Arc;

use leafward_engine::{Engine, Time};

use super::{Input, Node};
use crate::{Route, TraceContext, Up};

/// A burst, and how far it has been taken.
pub(super) struct Arrival {
    way: Route,
    sender: Arc<str>,
    message: Arc<Up>,
    next_step: usize,
}

impl Node {
    pub(super) fn receive_from_below(&mut self, way: Route, sender: Arc<str>, message: Arc<Up>) {
        match (&*message, way) {
            (Up::Burst(_), _) => {
                self.arrival = Some(Arrival {
                    way,
                    sender,
                    message,
                    next_step: 0,
                });
            }
            (_, Route::Parent) => self.inbox.push(Input::FromChild(sender, message)),
            (_, Route::Root) => self.inbox.push(Input::FromDescendant(sender, message)),
        }
    }

    /// While this holds, the node must get no input, but `take_from_burst` and `step` in turns.
    /// Only nodes whose steps are given a cause send bursts.
    pub fn is_in_burst(&self) -> bool {
        self.arrival.is_some()
    }

    /// Takes the burst's steps up to one that a rule or the parent must hear of, and gives its
    /// cause. Those before it change nothing but the readings that are kept, so they need no `step`.
    pub fn take_from_burst(&mut self, now: Time) -> Option<TraceContext> {
        let mut arrival = self.arrival.take()?;
        let Up::Burst(burst) = &*arrival.message else {
            return None;
        };
        self.run_engine(now, Engine::catch_up);
        loop {
            let (readings, cause) = burst.step(arrival.next_step)?;
            arrival.next_step += 1;
            for reading in readings {
                if arrival.way == Route::Root
                    || self.agreement.child_with(&reading.sensor) == Some(&arrival.sender)
                {
                    self.take_reading(Cow::Borrowed(reading), now);
                }
            }
            if self.engine.awaits_step()
                || !self.outgoing.is_empty()
                || !self.express.outgoing.is_empty()
            {
                let has_more = arrival.next_step < burst.steps.len();
                self.arrival = has_more.then_some(arrival);
                return Some(cause);
            }
        }
    }
}

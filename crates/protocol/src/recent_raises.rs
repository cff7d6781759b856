//! A bounded set of raises, which forgets the oldest.

use std::collections::VecDeque;

use leafward_engine::{Conclusion, ConclusionKey, Time};
use rustc_hash::FxHashSet;

/// How many raises are remembered.
pub(crate) const RECENT_RAISES_MAX: usize = 4096;

/// A raise is identified by its conclusion and its time.
#[derive(Default)]
pub(crate) struct RecentRaises {
    raises: FxHashSet<(ConclusionKey, Time)>,
    order: VecDeque<(ConclusionKey, Time)>,
}

impl RecentRaises {
    pub fn contains(&self, conclusion: &Conclusion) -> bool {
        self.raises.contains(&(conclusion.key, conclusion.since))
    }

    pub fn insert(&mut self, conclusion: &Conclusion) {
        self.insert_raise((conclusion.key, conclusion.since));
    }

    pub fn insert_raise(&mut self, raise: (ConclusionKey, Time)) {
        if self.raises.insert(raise) {
            self.order.push_back(raise);
        }
        let is_full = self.order.len() > RECENT_RAISES_MAX;
        if let Some(oldest) = self.order.pop_front_if(|_| is_full) {
            self.raises.remove(&oldest);
        }
    }
}

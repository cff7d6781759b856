//! Counts what happens to bursts, so that a test can show that it has exercised them.

use leafward_protocol::{Route, Up, UpFrame};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BurstFate {
    /// The sender put the burst on a connection.
    Sent,
    /// The connection broke while the burst was in flight.
    Disconnected,
    /// The rules or the topology were edited while the burst was in flight.
    Edited,
    /// The receiver was killed between two of the burst's steps.
    ReceiverKilled,
}

impl BurstFate {
    pub const ALL: [BurstFate; 4] = [
        BurstFate::Sent,
        BurstFate::Disconnected,
        BurstFate::Edited,
        BurstFate::ReceiverKilled,
    ];
}

/// Counts bursts of several steps by their fate, their route, and whether their sender was saving.
#[derive(Clone, Copy, Default)]
pub struct BurstCounts([[[usize; 2]; 2]; BurstFate::ALL.len()]);

impl BurstCounts {
    pub fn get(&self, fate: BurstFate, route: Route, is_saving: bool) -> usize {
        self.0[fate as usize][route as usize][usize::from(is_saving)]
    }

    pub(super) fn add(&mut self, fate: BurstFate, route: Route, is_saving: bool, count: usize) {
        self.0[fate as usize][route as usize][usize::from(is_saving)] += count;
    }

    pub fn merge(&mut self, other: &BurstCounts) {
        let totals = self.0.iter_mut().flatten().flatten();
        for (total, count) in totals.zip(other.0.iter().flatten().flatten()) {
            *total += count;
        }
    }
}

pub(super) fn is_multi_step_burst(frame: &UpFrame) -> bool {
    let UpFrame::Message { message, .. } = frame else {
        return false;
    };
    matches!(&**message, Up::Burst(burst) if burst.steps.len() > 1)
}

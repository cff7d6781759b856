//! Passes back-pressure down the tree, to the streams of readings.
//!
//! A node takes its children's frames at once, however congested its own uplink is, because its
//! rules must not wait for that link. So it cannot slow a recording down by leaving frames unread.
//! Each of its acknowledgements says instead how far the child's streams may get ahead.

use super::QueueLimits;

/// While the parent asks for a pause, the child may use one part in this many of its window. A
/// stream that sends little upwards therefore goes on for a while.
const PAUSED_DIVISOR: usize = 8;
/// A window is split into at most this many shares, so that none is too small for a round trip.
const SHARES_MAX: usize = 64;

/// What a parent asks of the streams of readings in a child's subtree. The default asks nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowControl {
    /// With this many readings and events unacknowledged, the child pauses its streams. Zero sets
    /// no limit.
    pub window: u32,
    /// The parent cannot pass on what it has acknowledged, so that still counts against the window.
    pub is_paused: bool,
}

impl FlowControl {
    /// Adds a reason to pause. A pause needs a window, which the root does not otherwise set.
    pub(crate) fn paused_if(self, must_pause: bool) -> Self {
        const WINDOW: u32 = 1024;
        let window = if self.window > 0 { self.window } else { WINDOW };
        let is_paused = true;
        if must_pause {
            return FlowControl { window, is_paused };
        }
        self
    }
}

/// The lower end's record of what the parent has asked.
#[derive(Default)]
pub(super) struct Window {
    asked: FlowControl,
    /// The readings and events that were acknowledged since the pause began.
    held_count: usize,
}

impl Window {
    /// Takes an acknowledgement of `item_count` readings and events.
    pub fn update(&mut self, asked: FlowControl, item_count: usize) {
        self.asked = asked;
        self.held_count += item_count;
        if !asked.is_paused {
            self.held_count = 0;
        }
    }

    /// A new connection starts without a pause, since the peer may not remember asking for one.
    pub fn end_pause(&mut self) {
        (self.asked.is_paused, self.held_count) = (false, 0);
    }

    fn size(&self, limits: &QueueLimits) -> usize {
        match self.asked.window {
            0 => limits.congestion_items(),
            window => limits.congestion_items().min(window as usize),
        }
    }

    pub fn is_full(&self, unacknowledged_count: usize, limits: &QueueLimits) -> bool {
        let divisor = if self.asked.is_paused {
            PAUSED_DIVISOR
        } else {
            1
        };
        unacknowledged_count + self.held_count >= self.size(limits).div_ceil(divisor)
    }

    /// Returns each child's window. Together they are no larger than this one, so that what is on
    /// its way when a pause begins does not grow with the number of children.
    pub fn share(&self, child_count: usize, limits: &QueueLimits) -> u32 {
        let least = limits.congestion_items().div_ceil(SHARES_MAX);
        let share = least.max(self.size(limits) / child_count.max(1));
        u32::try_from(share).unwrap_or(u32::MAX)
    }
}

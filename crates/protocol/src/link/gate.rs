//! Holds output back until the state that produced it is on disk.

/// How far the node's in-memory state has come on its way to disk.
#[derive(Clone, Copy)]
pub(crate) enum Progress {
    /// The present state went into a commit.
    Proposed,
    /// The last proposed commit is on disk.
    Confirmed,
    /// Nothing in the present state has to wait for the disk.
    Safe,
}

/// Tracks how much of a growing count, such as of queued messages, is covered by commits.
#[derive(Default)]
pub(crate) struct Gate {
    proposed: u64,
    safe: u64,
}

impl Gate {
    /// `present` is the count's current value.
    pub fn advance(&mut self, progress: Progress, present: u64) {
        match progress {
            Progress::Proposed => self.proposed = present,
            Progress::Confirmed => self.safe = self.proposed,
            Progress::Safe => (self.proposed, self.safe) = (present, present),
        }
    }

    /// Returns the count when the last commit began.
    pub fn proposed(&self) -> u64 {
        self.proposed
    }

    /// Returns the count up to which output may be released.
    pub fn safe(&self) -> u64 {
        self.safe
    }
}

//! Holds output back until the state behind it is on disk.

/// What happened to the state that a node has in memory.
#[derive(Clone, Copy)]
pub(crate) enum Progress {
    /// All of it went into a commit.
    Proposed,
    /// That commit is on disk.
    Confirmed,
    /// Nothing in it has to wait for the disk.
    Safe,
}

/// Follows a count that only grows.
#[derive(Default)]
pub(crate) struct Gate {
    pub proposed: u64,
    /// How much may be let out.
    pub safe: u64,
}

impl Gate {
    pub fn advance(&mut self, progress: Progress, present: u64) {
        match progress {
            Progress::Proposed => self.proposed = present,
            Progress::Confirmed => self.safe = self.proposed,
            Progress::Safe => (self.proposed, self.safe) = (present, present),
        }
    }
}

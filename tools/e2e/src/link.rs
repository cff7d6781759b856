//! The loss of the link of the cluster's second host.

use crate::{attempt, command, run, variable};

/// Restores the link when it is dropped, even by a failure.
pub struct Cut(String);

impl Cut {
    pub fn begin() -> Cut {
        let cut = Cut(variable("LEAFWARD_LINK_UP"));
        let line = variable("LEAFWARD_LINK_DOWN");
        run(&mut command("sh", &["-c", &line]), "");
        cut
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        if let Err(cause) = attempt(&mut command("sh", &["-c", &self.0]), "") {
            eprintln!("cannot restore the link with {}: {cause}", self.0);
        }
    }
}

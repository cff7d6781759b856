//! Cuts the network link of the cluster's second host.

use crate::{command, run, try_run, variable};

/// A guard that restores the link when it is dropped, even if the test has failed.
pub struct LinkOutage(String);

impl LinkOutage {
    pub fn begin() -> LinkOutage {
        let cut = LinkOutage(variable("LEAFWARD_LINK_UP"));
        let line = variable("LEAFWARD_LINK_DOWN");
        run(&mut command("sh", &["-c", &line]), "");
        cut
    }
}

impl Drop for LinkOutage {
    fn drop(&mut self) {
        if let Err(cause) = try_run(&mut command("sh", &["-c", &self.0]), "") {
            eprintln!("cannot restore the link with {}: {cause}", self.0);
        }
    }
}

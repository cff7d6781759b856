//! The flags for the root's history of events.

use std::time::Duration;

use leafward_api::{DurationText, FieldPath};
use leafward_node_agent::{HistoryLimits, parse_size};

const SIZE_MIN_BYTES: u64 = 64 << 10;

#[derive(clap::Args)]
pub struct HistoryArgs {
    /// How long the root keeps past events [default: 30d]
    #[arg(long, env = "LEAFWARD_HISTORY_MAX_AGE", value_name = "DURATION", value_parser = parse_age)]
    history_max_age: Option<Duration>,
    /// How much of the state folder the root's past events may take [default: 64Mi]
    #[arg(long, env = "LEAFWARD_HISTORY_MAX_SIZE", value_name = "SIZE", value_parser = parse_history_size)]
    history_max_size: Option<u64>,
}

impl HistoryArgs {
    pub fn limits(&self) -> HistoryLimits {
        let default = HistoryLimits::default();
        HistoryLimits {
            max_age: self.history_max_age.unwrap_or(default.max_age),
            max_bytes: self.history_max_size.unwrap_or(default.max_bytes),
        }
    }
}

fn parse_age(text: &str) -> Result<Duration, String> {
    DurationText::from(text)
        .parse(FieldPath::default())
        .map_err(|error| error.message)
}

fn parse_history_size(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?)
        .filter(|size| *size >= SIZE_MIN_BYTES)
        .ok_or_else(|| "the least size is 64Ki".into())
}

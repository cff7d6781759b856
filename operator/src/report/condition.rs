//! Builds and reads conditions. `Ready` comes with `Reconciling` or `Stalled`, for tools that
//! follow kstatus.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

const READY: &str = "Ready";
/// Well under the 32 KiB that Kubernetes allows.
const MESSAGE_MAX_BYTES: usize = 4096;
const LISTED_MAX: usize = 3;

#[derive(Clone)]
pub struct Readiness {
    pub is_ready: bool,
    pub reason: &'static str,
    pub message: String,
}

impl Readiness {
    pub fn yes(reason: &'static str, message: impl Into<String>) -> Self {
        Readiness {
            is_ready: true,
            reason,
            message: message.into(),
        }
    }

    pub fn no(reason: &'static str, message: impl Into<String>) -> Self {
        Readiness {
            is_ready: false,
            ..Readiness::yes(reason, message)
        }
    }

    /// Keeps the time of the last transition unless the status changes, so that an unchanged
    /// condition causes no write.
    pub fn into_condition(self, kind: &str, generation: i64, before: &[Condition]) -> Condition {
        let status = if self.is_ready { "True" } else { "False" };
        let mut message = self.message;
        if message.len() > MESSAGE_MAX_BYTES {
            message.truncate(message.floor_char_boundary(MESSAGE_MAX_BYTES));
            message.push('…');
        }
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: self.reason.into(),
            message,
            observed_generation: Some(generation),
            last_transition_time: before
                .iter()
                .find(|old| old.type_ == kind && old.status == status)
                .map_or_else(now, |old| old.last_transition_time.clone()),
        }
    }

    pub fn into_conditions(self, generation: i64, before: &[Condition]) -> Vec<Condition> {
        let kind = if is_stalled(self.reason) {
            "Stalled"
        } else {
            "Reconciling"
        };
        let beside = (!self.is_ready).then(|| {
            Readiness::yes(self.reason, &self.message).into_condition(kind, generation, before)
        });
        let ready = self.into_condition(READY, generation, before);
        [ready].into_iter().chain(beside).collect()
    }
}

/// The current time in whole seconds, which is the precision that the API server stores.
pub fn now() -> Time {
    Time(Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default())
}

/// Whether a condition with this reason lasts until a user edits something.
pub fn is_stalled(reason: &str) -> bool {
    [
        "Invalid",
        "TopologyInvalid",
        "Refused",
        "Stopped",
        "RuleInvalid",
        "ScenarioFailed",
        "PodFailed",
        "RunFailed",
        "ExpectationFailed",
        "VerdictFailed",
        "Undecided",
    ]
    .contains(&reason)
}

pub fn ready(conditions: &[Condition]) -> Option<&Condition> {
    conditions.iter().find(|condition| condition.type_ == READY)
}

pub fn is_ready(ready: Option<&Condition>) -> bool {
    ready.is_some_and(|ready| ready.status == "True")
}

/// Returns the `Ready` condition, if it describes this generation.
pub fn ready_at(conditions: &[Condition], generation: i64) -> Option<&Condition> {
    ready(conditions).filter(|condition| condition.observed_generation == Some(generation))
}

/// Joins the first few items, and says how many more there are.
pub fn list(items: &[String], separator: &str) -> String {
    let shown = items[..items.len().min(LISTED_MAX)].join(separator);
    match items.len().saturating_sub(LISTED_MAX) {
        0 => shown,
        more => format!("{shown}{separator}+{more} more"),
    }
}

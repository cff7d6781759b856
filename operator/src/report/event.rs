//! Publishes a Kubernetes Event when the reason of `Ready` changes, and for the first status of a
//! new generation.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};

use super::condition::{is_stalled, ready};
use crate::k8s::{describe_error, partial};
use crate::names;

/// These reasons last only moments, and get no Event.
const TRANSIENT_REASONS: [&str; 2] = ["Placing", "Settling"];
/// The reasons that a Rule gives when a node is down.
const OUTAGE_REASONS: [&str; 2] = ["NodesNotReady", "RootNotReady"];
/// The API server accepts a note of up to 1 KiB.
const NOTE_MAX_BYTES: usize = 1000;

pub struct Events(Api<Event>);

impl Events {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Events(Api::namespaced(client.clone(), namespace))
    }

    /// A failure to publish is only logged, because the status has the same information.
    pub async fn publish(
        &self,
        object: ObjectReference,
        before: &[Condition],
        after: &[Condition],
    ) {
        let Some(content) = event_content(before, after) else {
            return;
        };
        // One lost pod would give an Event for each of hundreds of Rules. The Topology's Event
        // covers them.
        if object.kind.as_deref() == Some("Rule") && OUTAGE_REASONS.contains(&content.reason) {
            return;
        }
        let event = partial!(Event {
            metadata: partial!(ObjectMeta {
                generate_name: "leafward-"
            }),
            event_time: MicroTime(Timestamp::now()),
            regarding: object,
            type_: if content.is_warning {
                "Warning"
            } else {
                "Normal"
            },
            reason: content.reason,
            note: content.note,
            action: "Reconcile",
            reporting_controller: "leafward.dev/operator",
            reporting_instance: names::MANAGER,
        });
        if let Err(error) = self.0.create(&PostParams::default(), &event).await {
            tracing::warn!("cannot record an Event: {}", describe_error(&error));
        }
    }
}

struct EventContent<'a> {
    is_warning: bool,
    reason: &'a str,
    note: &'a str,
}

fn event_content<'a>(before: &[Condition], after: &'a [Condition]) -> Option<EventContent<'a>> {
    let (old, new) = (ready(before), ready(after)?);
    let same_spec = old.filter(|old| old.observed_generation == new.observed_generation);
    if same_spec.is_some_and(|old| old.reason == new.reason)
        || TRANSIENT_REASONS.contains(&new.reason.as_str())
    {
        return None;
    }
    // Waiting for pods is normal after an edit or during an upgrade. At any other time, something
    // has failed.
    let has_broken = new.status != "True"
        && new.reason != "Upgrading"
        && same_spec.is_some_and(|old| old.status == "True");
    Some(EventContent {
        is_warning: has_broken || is_stalled(&new.reason) || new.reason == "ApplyFailed",
        reason: &new.reason,
        note: &new.message[..new.message.floor_char_boundary(NOTE_MAX_BYTES)],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::condition::Readiness;

    /// Each step is a generation and a reason, and gets a different message. `!` marks a warning.
    #[track_caller]
    fn check(steps: &[(i64, &'static str)], expected: &[&str]) {
        let (mut before, mut events) = (Vec::new(), Vec::new());
        for (index, &(generation, reason)) in steps.iter().enumerate() {
            let readiness = Readiness {
                is_ready: reason == "Running",
                reason,
                message: index.to_string(),
            };
            let after = readiness.into_conditions(generation, &before);
            let mark = |content: &EventContent<'_>| if content.is_warning { "!" } else { "" };
            events.extend(
                event_content(&before, &after)
                    .map(|content| format!("{}{}", content.reason, mark(&content))),
            );
            before = after;
        }
        assert_eq!(events, expected);
    }

    #[test]
    fn only_a_new_reason_or_generation_gives_an_event() {
        check(
            &[
                (1, "NodesNotReady"),
                (1, "NodesNotReady"),
                (1, "Settling"),
                (1, "Running"),
                (1, "NodesNotReady"),
            ],
            &["NodesNotReady", "Running", "NodesNotReady!"],
        );
        check(
            &[(1, "Invalid"), (1, "Invalid"), (2, "Invalid")],
            &["Invalid!", "Invalid!"],
        );
    }
}

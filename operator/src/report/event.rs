//! Kubernetes Events: one when the reason for `Ready` changes, or a new spec gets its verdict.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};

use super::condition::{is_stalled, ready};
use crate::k8s::{describe_error, partial};
use crate::names;

/// These pass by themselves within moments.
const PASSING_REASONS: [&str; 2] = ["Placing", "Settling"];
/// The reasons that a Rule gives when a node is down.
const OUTAGE_REASONS: [&str; 2] = ["NodesNotReady", "RootNotReady"];
/// The API server takes 1 KiB.
const NOTE_MAX_BYTES: usize = 1000;

pub struct Events(Api<Event>);

impl Events {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Events(Api::namespaced(client.clone(), namespace))
    }

    /// An Event that fails is only logged: the status says the same.
    pub async fn publish(
        &self,
        object: ObjectReference,
        before: &[Condition],
        after: &[Condition],
    ) {
        let Some(news) = news(before, after) else {
            return;
        };
        // The Topology's Event covers these, of which one lost pod would give hundreds.
        if object.kind.as_deref() == Some("Rule") && OUTAGE_REASONS.contains(&news.reason) {
            return;
        }
        let event = partial!(Event {
            metadata: partial!(ObjectMeta {
                generate_name: "leafward-"
            }),
            event_time: MicroTime(Timestamp::now()),
            regarding: object,
            type_: if news.is_warning { "Warning" } else { "Normal" },
            reason: news.reason,
            note: news.note,
            action: "Reconcile",
            reporting_controller: "leafward.dev/operator",
            reporting_instance: names::MANAGER,
        });
        if let Err(error) = self.0.create(&PostParams::default(), &event).await {
            tracing::warn!("cannot record an Event: {}", describe_error(&error));
        }
    }
}

struct News<'a> {
    is_warning: bool,
    reason: &'a str,
    note: &'a str,
}

fn news<'a>(before: &[Condition], after: &'a [Condition]) -> Option<News<'a>> {
    let (old, new) = (ready(before), ready(after)?);
    let same_spec = old.filter(|old| old.observed_generation == new.observed_generation);
    if same_spec.is_some_and(|old| old.reason == new.reason)
        || PASSING_REASONS.contains(&new.reason.as_str())
    {
        return None;
    }
    // To wait for pods is normal after an edit or an upgrade, and a fault at any other time.
    let has_broken = new.status != "True"
        && new.reason != "Upgrading"
        && same_spec.is_some_and(|old| old.status == "True");
    Some(News {
        is_warning: has_broken || is_stalled(&new.reason) || new.reason == "ApplyFailed",
        reason: &new.reason,
        note: &new.message[..new.message.floor_char_boundary(NOTE_MAX_BYTES)],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::condition::Readiness;

    /// A step is a generation and a reason. Each has a message of its own.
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
            let mark = |news: &News<'_>| if news.is_warning { "!" } else { "" };
            events.extend(
                news(&before, &after).map(|news| format!("{}{}", news.reason, mark(&news))),
            );
            before = after;
        }
        assert_eq!(events, expected);
    }

    #[test]
    fn only_a_change_of_substance_is_an_event() {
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

//! Describes each message in one line, for the history of a run with `LEAFWARD_TRANSCRIPT` set.

use std::sync::{Arc, LazyLock};

use leafward_engine::{Assignment, Conclusion, Event, Reading};
use leafward_protocol::{Attachment, Down, Up};

use crate::world::{conclusion_text, event_line};

pub static IS_ON: LazyLock<bool> =
    LazyLock::new(|| std::env::var_os("LEAFWARD_TRANSCRIPT").is_some());

fn list<T>(title: &str, items: &[T], show: impl Fn(&T) -> String) -> String {
    let shown: Vec<String> = items.iter().map(show).collect();
    if shown.is_empty() {
        String::new()
    } else {
        format!(" {title} [{}]", shown.join(", "))
    }
}

fn groups(assignment: &Assignment) -> String {
    format!("{}×{}", assignment.name(), assignment.groups.len())
}

fn conclusion(conclusion: &Arc<Conclusion>) -> String {
    let (since_us, event) = (
        conclusion.since.as_micros(),
        Event::raising(conclusion.clone()),
    );
    let state = if conclusion.is_raised { "@" } else { "waits@" };
    format!("{} {state}{since_us}", conclusion_text(&event))
}

fn event(event: &Event) -> String {
    format!(
        "{} @{}",
        event_line(event),
        event.conclusion.since.as_micros()
    )
}

fn attachment(one: &Attachment) -> String {
    format!(
        "{}→{} {}/{}",
        one.node, one.parent, one.link_epoch, one.epoch
    )
}

fn reading(reading: &Reading) -> String {
    format!("{}@{}", reading.sensor, reading.time.as_micros())
}

/// Returns `None` for the messages that only describe a node or report on it.
pub fn describe_up(message: &Up) -> Option<String> {
    Some(match message {
        Up::Sync {
            assignments,
            raised,
        } => {
            "sync".to_owned()
                + &list("of", assignments, groups)
                + &list("raised", raised, conclusion)
        }
        Up::Announce(all) => {
            let sensors = list("of", &all.sensors, |sensor| sensor.name.to_string());
            format!(
                "revision {}, complete: {},{sensors}{}",
                all.revision,
                all.is_complete,
                list("attachments", &all.attachments, attachment)
            )
        }
        Up::Step(step) => [
            list("withdrawn", &step.withdrawn_sensors, |name| {
                name.to_string()
            }),
            list("readings", &step.readings, reading),
            list("recent", &step.recent, reading),
            list("events", &step.events, event),
            list("late", &step.late_events, event),
            list("restored", &step.restored, conclusion),
            list("voided", &step.voided, conclusion),
            list("hidden", &step.withdrawn_conclusions, |key| {
                format!("{:x}", key.0 as u16)
            }),
        ]
        .concat(),
        Up::Done {
            order, released, ..
        } => {
            format!("done {order}{}", list("with", released, conclusion))
        }
        Up::Burst(burst) => {
            let readings = list("readings", &burst.readings, reading);
            format!("burst of {} steps,{readings}", burst.steps.len())
        }
        Up::Changes(changes) => format!("{changes:?}"),
        Up::Claims(claims) => format!("{claims:?}"),
        Up::Load(report) => format!(
            "load {}%{}",
            report.percent,
            list("offers", &report.offers, |one| one.rule.to_string())
        ),
        Up::Describe(_) | Up::Report(_) | Up::ReportChanges(_) => return None,
    })
}

pub fn describe_down(message: &Down) -> String {
    match message {
        Down::Recall { order, shares } => {
            let shares = list("of", shares, |share| {
                format!("{}×{}", share.rule, share.keys.len())
            });
            format!("recall {order}{shares}")
        }
        Down::Claims(claims) => format!("{claims:?}"),
        Down::Attachments(all) => list("attachments", all, attachment),
        Down::Reach { reaches_root } => format!("reaches the root: {reaches_root}"),
        Down::Void(raises) => format!("void {}", raises.len()),
        Down::Secured { .. } => "secured".into(),
        Down::Plan(plan) => {
            let demand = plan.demand.iter().flatten();
            let demand = demand.map(|one| format!("{}:{}s", one.sensor, one.history.as_secs()));
            format!(
                "plan {} for revision {}{}{} demand {:?}",
                plan.order,
                plan.revision,
                list("of", &plan.assignments, groups),
                list("carried", &plan.carried, conclusion),
                plan.demand
                    .is_some()
                    .then(|| demand.collect::<Vec<_>>().join(" "))
            )
        }
    }
}

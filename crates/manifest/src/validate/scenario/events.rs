//! Validates each of a Scenario's timed events by itself.

use std::time::Duration;

use leafward_api::limits::{SLOWDOWN, TIMED_EVENTS_MAX};
use leafward_api::scenario::EventSpec;
use leafward_api::{FieldError, FieldPath, quoted};

use super::index::TopologyIndex;
use super::rule_set::RuleSet;
use crate::scenario::{Action, TimedEvent};
use crate::validate::Errors;

/// Returns the events with their fields, sorted by time. `duration` is `None` if that field is
/// invalid.
pub(super) fn read(
    written: &[EventSpec],
    duration: Option<Duration>,
    lookup: &TopologyIndex<'_>,
    rules: &RuleSet,
    errors: &mut Errors,
) -> (Vec<TimedEvent>, Vec<FieldPath>) {
    let list_path = FieldPath::in_spec("events");
    if !errors.within(&list_path, written.len(), TIMED_EVENTS_MAX, "events") {
        return Default::default();
    }
    let mut events = Vec::new();
    for (index, event) in written.iter().enumerate() {
        let path = list_path.index(index);
        let at = errors.ok(event.at.parse(path.field("at")));
        if at.zip(duration).is_some_and(|(at, end)| at >= end) {
            let message = format!("the run has already ended at {}", quoted(&event.at.0));
            let advice = "make it earlier, or `duration` longer";
            errors.advise(path.field("at"), message, advice);
        }
        if let (Some(action), Some(at)) = (action(event, lookup, rules, &path, errors), at) {
            let is_churn = false;
            events.push((
                TimedEvent {
                    at,
                    action,
                    is_churn,
                },
                path,
            ));
        }
    }
    events.sort_by_key(|(event, _)| event.at);
    events.into_iter().unzip()
}

fn action(
    event: &EventSpec,
    lookup: &TopologyIndex<'_>,
    rules: &RuleSet,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<Action> {
    let kinds = [
        ("cut", &event.cut),
        ("kill", &event.kill),
        ("move", &event.moved),
        ("unplug", &event.unplug),
        ("slow", &event.slow),
        ("join", &event.join),
        ("leave", &event.leave),
        ("moveSensor", &event.move_sensor),
        ("addRule", &event.add_rule),
        ("removeRule", &event.remove_rule),
        ("editRule", &event.edit_rule),
    ];
    let lasts = errors.duration(&event.lasts, path.field("for"));
    let given = kinds.map(|(kind, name)| (kind, name.is_some()));
    if errors.is_full() || !errors.exactly_one(path, &given) {
        return None;
    }
    let (kind, name) =
        (kinds.into_iter()).find_map(|(kind, name)| Some((kind, name.as_deref()?)))?;
    refuse_inapplicable_fields(event, kind, path, errors);

    let own_path = || path.field(kind);
    let node = || lookup.node(name, own_path()).map(|it| it.name.clone());
    let child = || (lookup.node_with_uplink(name, own_path())).map(|it| it.name.clone());
    let sensor = || lookup.sensor(name, own_path()).map(|it| it.name.clone());
    let rule = || rules.name(name, own_path());
    let to = |advice| {
        let missing = || FieldError::new(path.clone(), "`to` is missing").suggest(advice);
        event.to.as_deref().ok_or_else(missing)
    };
    let to_node = |advice| Ok(lookup.node(to(advice)?, path.field("to"))?.name.clone());
    Some(match kind {
        "cut" => Action::Cut {
            node: errors.ok(child())?,
            lasts,
        },
        "kill" => Action::Kill {
            node: errors.ok(node())?,
            lasts: lasts.unwrap_or_default(),
        },
        "unplug" => Action::Unplug {
            sensor: errors.ok(sensor())?,
            lasts,
        },
        "slow" => {
            let (node, by) = (errors.ok(node()), errors.ok(factor(event, path)));
            Action::Slow {
                node: node?,
                by: by?,
                lasts,
            }
        }
        "move" => {
            let (node, to) = (
                errors.ok(child()),
                errors.ok(to_node("name the new parent")),
            );
            Action::Move {
                node: node?,
                to: to?,
            }
        }
        "moveSensor" => {
            let (sensor, to) = (
                errors.ok(sensor()),
                errors.ok(to_node("name the sensor's new node")),
            );
            Action::MoveSensor {
                sensor: sensor?,
                to: to?,
            }
        }
        "join" => Action::Join {
            node: errors.ok(child())?,
        },
        "leave" => Action::Leave {
            node: errors.ok(child())?,
        },
        "addRule" => Action::AddRule {
            rule: errors.ok(rule())?,
        },
        "removeRule" => Action::RemoveRule {
            rule: errors.ok(rule())?,
        },
        _ => {
            let to = to("name the Rule that has the new spec");
            let to = to.and_then(|name| rules.name(name, path.field("to")));
            let (rule, to) = (errors.ok(rule()), errors.ok(to));
            Action::EditRule {
                rule: rule?,
                to: to?,
            }
        }
    })
}

fn refuse_inapplicable_fields(
    event: &EventSpec,
    kind: &str,
    path: &FieldPath,
    errors: &mut Errors,
) {
    if event.to.is_some() && !["move", "moveSensor", "editRule"].contains(&kind) {
        let message = "`to` goes only with `move`, `moveSensor` and `editRule`";
        errors.advise(path.field("to"), message, "leave it out");
    }
    if event.by.is_some() && kind != "slow" {
        errors.advise(
            path.field("by"),
            "`by` goes only with `slow`",
            "leave it out",
        );
    }
    if event.lasts.is_some() && !["cut", "kill", "unplug", "slow"].contains(&kind) {
        let message = match kind {
            "move" | "moveSensor" => "a move is permanent".to_owned(),
            _ => format!("`{kind}` is permanent"),
        };
        errors.advise(
            path.field("for"),
            message,
            "add a later event that undoes it",
        );
    }
}

fn factor(event: &EventSpec, path: &FieldPath) -> Result<f64, FieldError> {
    let Some(text) = &event.by else {
        return Err(FieldError::new(path.clone(), "`by` is missing")
            .suggest("say how many times slower the node gets, as in `by: 10`"));
    };
    let by = text.parse(path.field("by"))?;
    if !SLOWDOWN.contains(&by) {
        let (least, most) = SLOWDOWN.into_inner();
        let message = format!("{} is not between {least} and {most}", quoted(&text.0));
        return Err(FieldError::new(path.field("by"), message));
    }
    Ok(by)
}

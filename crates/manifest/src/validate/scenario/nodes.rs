//! Validates a Scenario's slow nodes and its churn.

use std::time::Duration;

use leafward_api::limits::{CHURN_OUTAGES_MAX, CORES_MAX, COST_MAX_SECONDS};
use leafward_api::scenario::{ChurnSpec, SlowNodeSpec, WattsSpec};
use leafward_api::{DurationText, FieldError, FieldPath, NumberText, quoted};

use super::index::{ByNode, TopologyIndex, is_within_limits};
use crate::scenario::{Churn, Costs, SlowNode, Watts};
use crate::validate::Errors;

const WATTS_MAX: f64 = 1e9;

pub(super) fn read(
    written: &[SlowNodeSpec],
    lookup: &TopologyIndex<'_>,
    errors: &mut Errors,
) -> Vec<SlowNode> {
    let list_path = FieldPath::in_spec("nodes");
    if !is_within_limits(&list_path, written.iter().map(|it| &it.select), errors) {
        return Vec::new();
    }
    let mut nodes = ByNode::new();
    for (index, entry) in written.iter().enumerate() {
        let path = list_path.index(index);
        let chosen = lookup.chosen(&entry.node, &entry.select, &path, errors);
        let mut time =
            |text: &Option<DurationText>, field| errors.ok(cost(text.as_ref()?, path.field(field)));
        let step = time(&entry.step_time, "stepTime");
        let rule = time(&entry.rule_time, "ruleTime");
        let fact = time(&entry.fact_time, "factTime");
        let message = time(&entry.message_time, "messageTime");
        let cores =
            (entry.cores.as_ref()).and_then(|text| errors.ok(cores(text, path.field("cores"))));
        let watts =
            (entry.watts.as_ref()).and_then(|spec| errors.ok(watts(spec, &path.field("watts"))));
        for node in chosen {
            let slow = nodes.entry(&node.name, |node| SlowNode {
                node,
                costs: Costs::default(),
                watts: None,
            });
            slow.costs = Costs {
                step: step.unwrap_or(slow.costs.step),
                rule: rule.unwrap_or(slow.costs.rule),
                fact: fact.unwrap_or(slow.costs.fact),
                message: message.unwrap_or(slow.costs.message),
                cores: cores.unwrap_or(slow.costs.cores),
            };
            slow.watts = watts.or(slow.watts);
        }
    }
    nodes.into_values()
}

fn cost(text: &DurationText, path: FieldPath) -> Result<Duration, FieldError> {
    let time = text.parse_precisely(path.clone())?;
    if time > Duration::from_secs(COST_MAX_SECONDS) {
        let message = format!(
            "{} is over the limit of {COST_MAX_SECONDS}s",
            quoted(&text.0)
        );
        return Err(FieldError::new(path, message));
    }
    Ok(time)
}

fn cores(text: &NumberText, path: FieldPath) -> Result<u32, FieldError> {
    let count = text.0.parse().ok();
    count
        .filter(|count| (1..=CORES_MAX).contains(count))
        .ok_or_else(|| {
            let message = format!(
                "{} is not a whole number between 1 and {CORES_MAX}",
                quoted(&text.0)
            );
            FieldError::new(path, message)
        })
}

fn watts(written: &WattsSpec, path: &FieldPath) -> Result<Watts, FieldError> {
    let power = |text: &NumberText, field, least: f64| {
        let power = text.parse(path.field(field))?;
        if !(least..=WATTS_MAX).contains(&power) {
            let message = format!("{} is not between {least} and {WATTS_MAX}", quoted(&text.0));
            let advice = "give watts, with `busy` no lower than `idle`";
            return Err(FieldError::new(path.field(field), message).suggest(advice));
        }
        Ok(power)
    };
    let idle = power(&written.idle, "idle", 0.0)?;
    let busy = power(&written.busy, "busy", idle)?;
    Ok(Watts { idle, busy })
}

/// `duration` is `None` if that field is invalid.
pub(super) fn churn(
    written: &[ChurnSpec],
    duration: Option<Duration>,
    lookup: &TopologyIndex<'_>,
    errors: &mut Errors,
) -> Vec<Churn> {
    let list_path = FieldPath::in_spec("churn");
    if !is_within_limits(&list_path, written.iter().map(|it| &it.select), errors) {
        return Vec::new();
    }
    let mut nodes = ByNode::new();
    for (index, entry) in written.iter().enumerate() {
        let path = list_path.index(index);
        let chosen = lookup.chosen(&entry.node, &entry.select, &path, errors);
        let up = errors.ok(mean_time(&entry.up, path.field("up")));
        let down = errors.ok(mean_time(&entry.down, path.field("down")));
        let Some((up, down)) = up.zip(down) else {
            continue;
        };
        for node in chosen {
            let churn = nodes.entry(&node.name, |node| Churn { node, up, down });
            (churn.up, churn.down) = (up, down);
        }
    }
    let nodes = nodes.into_values();
    let counts = (nodes.iter()).map(|churn| churn.mean_outage_count(duration.unwrap_or_default()));
    let count = counts.sum::<f64>() as usize;
    if count > CHURN_OUTAGES_MAX {
        let message =
            format!("about {count} outages in a run are over the limit of {CHURN_OUTAGES_MAX}");
        errors.advise(
            list_path,
            message,
            "make `up` longer, or select fewer nodes",
        );
    }
    nodes
}

fn mean_time(text: &DurationText, path: FieldPath) -> Result<Duration, FieldError> {
    let time = text.parse(path.clone())?;
    if time < Duration::from_millis(1) {
        let message = format!("{} is under the limit of 1ms", quoted(&text.0));
        return Err(FieldError::new(path, message));
    }
    Ok(time)
}

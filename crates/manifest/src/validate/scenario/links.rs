//! Validates a Scenario's emulated links and skewed clocks.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use leafward_api::limits::{BANDWIDTH_BITS_PER_SECOND, LATENCY_MAX_SECONDS, LOSS_MAX};
use leafward_api::scenario::{ClockSpec, LinkSpec};
use leafward_api::{DurationText, FieldError, FieldPath, quoted};
use leafward_protocol::NodeConfig;

use super::index::{ByNode, TopologyIndex, is_within_limits, root_has_no_uplink};
use crate::scenario::{Clock, Link};
use crate::validate::Errors;

const SCALES: [(&str, f64); 4] = [("", 1.0), ("k", 1e3), ("m", 1e6), ("g", 1e9)];
/// The accepted units. `bps` is ambiguous, because `tc` reads it as bytes and other tools as bits.
const BIT_UNITS: [&str; 2] = ["bit", "bit/s"];

pub(super) fn read(
    written: &[LinkSpec],
    lookup: &TopologyIndex<'_>,
    errors: &mut Errors,
) -> Vec<Link> {
    let list_path = FieldPath::in_spec("links");
    if !is_within_limits(&list_path, written.iter().map(|it| &it.select), errors) {
        return Vec::new();
    }
    let (mut links, mut named) = (ByNode::new(), HashSet::new());
    for (index, entry) in written.iter().enumerate() {
        let entry_path = list_path.index(index);
        let path = |field: &str| entry_path.field(field);
        let chosen = lookup.chosen(&entry.node, &entry.select, &entry_path, errors);
        match chosen[..] {
            [root] if root.parent.is_none() => {
                let field = if entry.node.is_some() {
                    "node"
                } else {
                    "select"
                };
                errors.push(root_has_no_uplink(&root.name, path(field)));
            }
            [node] if entry.node.is_some() => {
                errors.ok(first_use(node, &mut named, path("node")));
            }
            _ => {}
        }
        let latency = delay(&entry.latency, path("latency"), errors);
        let jitter = delay(&entry.jitter, path("jitter"), errors);
        let bandwidth = (entry.bandwidth.as_ref())
            .and_then(|text| errors.ok(bits_per_second(&text.0, path("bandwidth"))));
        let loss = (entry.loss.as_ref()).and_then(|text| errors.ok(loss(&text.0, path("loss"))));
        for node in chosen.iter().filter(|node| node.parent.is_some()) {
            let link = links.entry(&node.name, |node| Link {
                node,
                latency: Duration::ZERO,
                jitter: Duration::ZERO,
                bandwidth_bits_per_second: None,
                loss: 0.0,
            });
            link.latency = latency.unwrap_or(link.latency);
            link.jitter = jitter.unwrap_or(link.jitter);
            link.bandwidth_bits_per_second = bandwidth.or(link.bandwidth_bits_per_second);
            link.loss = loss.unwrap_or(link.loss);
        }
    }
    links.into_values()
}

pub(super) fn clocks(
    written: &[ClockSpec],
    lookup: &TopologyIndex<'_>,
    errors: &mut Errors,
) -> Vec<Clock> {
    let mut seen = HashSet::new();
    let mut clocks = Vec::new();
    for (index, clock) in written.iter().enumerate() {
        if errors.is_full() {
            break;
        }
        let path = |field: &str| FieldPath::in_spec("clocks").index(index).field(field);
        let node = lookup.node(&clock.node, path("node"));
        let node = errors.ok(node.and_then(|node| first_use(node, &mut seen, path("node"))));
        let skew = errors.ok(clock.skew.parse_signed_micros(path("skew")));
        let both = node.zip(skew);
        clocks.extend(both.map(|(node, skew_micros)| Clock { node, skew_micros }));
    }
    clocks
}

fn first_use(
    node: &NodeConfig,
    seen: &mut HashSet<Arc<str>>,
    path: FieldPath,
) -> Result<Arc<str>, FieldError> {
    if !seen.insert(node.name.clone()) {
        let message = format!("{} is given twice", quoted(&node.name));
        return Err(FieldError::new(path, message).suggest("keep one entry for each node"));
    }
    Ok(node.name.clone())
}

fn delay(text: &Option<DurationText>, path: FieldPath, errors: &mut Errors) -> Option<Duration> {
    let delay = errors.duration(text, path.clone())?;
    if delay > Duration::from_secs(LATENCY_MAX_SECONDS) {
        let message = format!("the delay is over the limit of {LATENCY_MAX_SECONDS}s");
        let advice = "for a link that is down, add an event with `cut`";
        errors.advise(path, message, advice);
    }
    Some(delay)
}

fn loss(text: &str, path: FieldPath) -> Result<f64, FieldError> {
    let (number, whole) = (text.strip_suffix('%')).map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().map(|number| number / whole);
    let share = share.ok().filter(|share| (0.0..=LOSS_MAX).contains(share));
    share.ok_or_else(|| {
        let message = format!(
            "{} is not a share between 0 and {}%",
            quoted(text),
            LOSS_MAX * 100.0
        );
        FieldError::new(path, message).suggest("write it like `1%` or `0.01`")
    })
}

fn bits_per_second(text: &str, path: FieldPath) -> Result<u64, FieldError> {
    let lower = text.trim().to_ascii_lowercase();
    let unit_start = lower.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = lower.split_at(unit_start.unwrap_or(lower.len()));
    let scale = SCALES.iter().find_map(|(prefix, scale)| {
        let rest = unit.trim_start().strip_prefix(prefix)?;
        BIT_UNITS.contains(&rest).then_some(scale)
    });
    let (Ok(number), Some(scale)) = (number.parse::<f64>(), scale) else {
        let error = FieldError::new(path, format!("{} is not a bandwidth", quoted(text)));
        return Err(error.suggest("write bits per second, like 64kbit, 10Mbit or 1Gbit"));
    };
    let bits = (number * scale).round() as u64;
    if !BANDWIDTH_BITS_PER_SECOND.contains(&bits) {
        let (least, most) = BANDWIDTH_BITS_PER_SECOND.into_inner();
        let (least_kbit, most_gbit) = (least / 1_000, most / 1_000_000_000);
        let message = format!(
            "{} is not between {least_kbit}kbit and {most_gbit}Gbit",
            quoted(text)
        );
        return Err(FieldError::new(path, message));
    }
    Ok(bits)
}

//! Packs the stored readings of a computed sensor for its group's next node.
//!
//! They take the form of a pending conclusion of that group, which every node on the way saves and
//! passes on. Beside the group's key, it has a value for each reading, whose name is the time.

use std::sync::Arc;

use crate::rule::template::key_from;
use crate::series::Series;
use crate::{Assignment, Conclusion, Group, Reading, Time, Value};

/// The most that one rule hands over at once. Beyond it, the oldest readings stay behind.
pub(super) const HANDOVER_MAX_BYTES: usize = 32 << 20;
const READING_BYTES: usize = 64;
/// No variable has this in its name.
const TIME_MARK: char = '@';

/// Returns `None` if there is no reading.
pub(super) fn pack(
    assignment: &Assignment,
    group: &Group,
    series: &Series,
    node: &Arc<str>,
    bytes_max: usize,
) -> Option<Arc<Conclusion>> {
    let (rule, since) = (&assignment.rule, series.latest_time()?);
    let mut bytes = 0;
    // The last two may be a value and a gap.
    let fitting = series
        .iter()
        .rev()
        .enumerate()
        .take_while(|(index, (_, value))| {
            bytes += READING_BYTES + value.text_bytes();
            *index < 2 || bytes <= bytes_max
        });
    let named = |(time, value): &(Time, Value)| {
        (
            format!("{TIME_MARK}{}", time.as_micros()).into(),
            value.clone(),
        )
    };
    let mut values = Vec::from_iter(fitting.map(|(_, reading)| named(reading)));
    values.extend(
        rule.key_variables
            .iter()
            .cloned()
            .zip(group.key.iter().cloned()),
    );
    values.reverse();
    // Two packs of one sensor can be under way, and neither must replace the other.
    let digest =
        xxhash_rust::xxh3::xxh3_128(format!("{}{TIME_MARK}{since}", rule.source.name).as_bytes());
    Some(Arc::new(Conclusion {
        key: key_from(digest, &rule.key_variables, &group.key),
        rule: rule.source.name.clone(),
        version: rule.source.version,
        node: node.clone(),
        since,
        is_raised: false,
        values,
        triples: Vec::new(),
        annotations: None,
        status: None,
    }))
}

/// Returns the readings, oldest first. A conclusion that is no pack has none.
pub(super) fn unpack(pack: &Conclusion, assignment: &Assignment) -> Vec<Reading> {
    let names = assignment.rule.key_variables.iter();
    let key = Vec::from_iter(names.filter_map(|name| pack.value(name).cloned()));
    let sensor = crate::computed::sensor_name(&pack.rule, &key);
    let reading = |(name, value): &(Arc<str>, Value)| {
        Some(Reading {
            sensor: sensor.clone(),
            time: Time::from_micros(name.strip_prefix(TIME_MARK)?.parse().ok()?),
            value: value.clone(),
        })
    };
    pack.values.iter().filter_map(reading).collect()
}

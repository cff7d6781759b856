//! Reads contact lists in the SocioPatterns format: `t i j`, optionally with each node's group.

use rustc_hash::FxHashMap;

use super::clip::rounded;
use super::context::{Context, quoted};
use super::lines::time;
use super::log::Log;
use super::model::{Fact, LINKED};
use super::record::{Payload, Record, attributes, extent};
use super::table::Table;
use super::{Text, TraceError};

/// The slot length for a list with only one distinct time, from which no length can be inferred.
const DEFAULT_SLOT_SECONDS: f64 = 1.0;

pub(super) fn read(text: &mut Text, context: &mut Context<'_>) -> Result<Vec<Record>, TraceError> {
    let (mut records, mut has_other_columns) = (Vec::new(), false);
    let group = context.symbol("group");
    let table = Table::of(text.start());
    let columns = table.columns.as_ref();
    if let Some(names) = columns.and_then(|c| c.unknown_names.as_ref()) {
        let [one, other] = names.each_ref().map(|name| quoted(name));
        let warning =
            format!("the file is read as a contact list, with {one} and {other} as the nodes");
        context.warn(text.name(), warning);
    }
    table.for_each_row(text, |row| {
        let [instant, one, other, rest @ ..] = row else {
            return Err("a contact is written `t i j`, or `t i j group group`".to_owned());
        };
        let seconds = time(instant)?;
        if one.is_empty() || other.is_empty() {
            return Err("a node's name is missing".to_owned());
        }
        let ends = [context.symbol(one), context.symbol(other)];
        records.push(Payload::Contact(ends[0], ends[1]).at(seconds));
        has_other_columns |= rest.len() == 1 || rest.len() > 2;
        let groups = rest.get(..2).unwrap_or_default();
        for (node, name) in ends.into_iter().zip(groups).filter(|g| !g.1.is_empty()) {
            records.push(Payload::Attribute(node, group, context.symbol(name)).at(seconds));
        }
        context.count_records(1 + groups.len())
    })?;
    if has_other_columns {
        let warning = "the file is read as a contact list, `t i j` or `t i j group group`, \
                       and its other columns are ignored";
        context.warn(text.name(), warning);
    }
    Ok(records)
}

/// A contact covers the time slot that ends at its time. The slot length is the smallest gap
/// between two times, and contacts in adjacent slots form one continuous link.
pub(super) fn log(records: &[Record], file: &str, context: &mut Context<'_>) -> Log {
    let gaps = records
        .windows(2)
        .map(|two| two[1].seconds - two[0].seconds);
    let smallest_gap = gaps.map(rounded).filter(|&gap| gap > 0.0).reduce(f64::min);
    let slot_seconds = smallest_gap.unwrap_or_else(|| {
        let warning = "all contacts have the same time, so each is taken to last 1 s";
        context.warn(file, warning);
        DEFAULT_SLOT_SECONDS
    });
    let (first_seconds, end_seconds) = extent(records);
    let mut log = Log::new(first_seconds - slot_seconds, end_seconds);
    let linked = context.symbol(LINKED);
    // The end of each link's latest slot.
    let mut link_ends: FxHashMap<Fact, f64> = FxHashMap::default();
    let mut groups = Vec::new();
    let mut last_seconds = f64::NEG_INFINITY;
    for slot in records.chunk_by(|a, b| a.seconds == b.seconds) {
        let seconds = slot[0].seconds;
        // Subtraction could miss the previous slot's end by a rounding error, and leave a gap.
        let follows = seconds - last_seconds < slot_seconds * 1.001;
        let start_seconds = if follows {
            last_seconds
        } else {
            seconds - slot_seconds
        };
        for record in slot {
            let Payload::Contact(one, other) = record.payload else {
                continue;
            };
            let link = Fact::link(one, other, linked);
            let last_end = link_ends.insert(link, seconds);
            if last_end.is_none_or(|end| end < start_seconds) {
                log.entries.extend(last_end.map(|end| (end, link, false)));
                log.set(start_seconds, link, true);
            }
        }
        groups.extend(attributes(slot).map(|(_, n, key, value)| (start_seconds, n, key, value)));
        last_seconds = seconds;
    }
    log.assign(groups);
    log.always_present(link_ends.keys().flat_map(|link| link.nodes()));
    for (link, end) in link_ends {
        log.set(end, link, false);
    }
    log
}

//! Reads the events of the ONE simulator: connections that go up and down, and message transfers.

use rustc_hash::{FxHashMap, FxHashSet};

use super::clip::UNIX_TIME_MIN_SECONDS;
use super::context::{Context, quoted};
use super::lines::time;
use super::log::Log;
use super::model::{Fact, LINKED, Message, Symbol};
use super::record::{Payload, Record, extent};
use super::table::Table;
use super::{Text, TraceError};

pub(super) fn read(text: &mut Text, context: &mut Context<'_>) -> Result<Vec<Record>, TraceError> {
    let mut records = Vec::new();
    Table::of(text.start()).for_each_row(text, |row| {
        context.count_records(1)?;
        let seconds = time(row[0])?;
        let action = row.get(1).map(|action| action.to_ascii_uppercase());
        let payload = match (action.as_deref(), row.get(2..).unwrap_or_default()) {
            (Some("CONN"), [one, other, state, interface @ ..]) => Payload::Connection {
                ends: [context.symbol(one), context.symbol(other)],
                interface: context.symbol(interface.first().unwrap_or(&"")),
                is_up: match &*state.to_ascii_lowercase() {
                    "up" => true,
                    "down" => false,
                    _ => return Err(format!("{} is neither `up` nor `down`", quoted(state))),
                },
            },
            (Some(action @ ("S" | "DE" | "A")), [one, other, third, ..]) => {
                let name = match action {
                    "S" => "send",
                    "DE" => "delivered",
                    _ => "abort",
                };
                // A report puts the message's id after the hosts, and an input file before them.
                let (id, from, to) = if is_message_id(one) && !is_message_id(third) {
                    (one, other, third)
                } else {
                    (third, one, other)
                };
                let id = context
                    .message_key("id")
                    .map(|key| (key, context.symbol(id)));
                Payload::Message(Box::new(Message {
                    time_seconds: seconds,
                    from: context.symbol(from),
                    to: context.symbol(to),
                    name: context.symbol(name),
                    attributes: Vec::from_iter(id),
                }))
            }
            (Some("C" | "R" | "DR"), _) => Payload::Tick,
            _ => return Err("a connection is written `time CONN i j up`, or `down`".to_owned()),
        };
        records.push(payload.at(seconds));
        Ok(())
    })?;
    Ok(records)
}

/// The ONE's generators name their messages M1, M2 and so on.
fn is_message_id(word: &str) -> bool {
    word.starts_with('M')
}

pub(super) fn log(records: Vec<Record>, context: &mut Context<'_>) -> Log {
    let (first_seconds, end_seconds) = extent(&records);
    // A simulation starts at 0 without links. A trace in Unix time starts at its first record.
    let is_simulated = (0.0..UNIX_TIME_MIN_SECONDS).contains(&first_seconds);
    let mut log = Log::new(if is_simulated { 0.0 } else { first_seconds }, end_seconds);
    let linked = context.symbol(LINKED);
    // Two nodes are linked while at least one of their interfaces is connected.
    let mut interfaces: FxHashMap<Fact, FxHashSet<Symbol>> = FxHashMap::default();
    for Record { seconds, payload } in records {
        match payload {
            Payload::Connection {
                ends: [one, other],
                interface,
                is_up,
            } => {
                let link = Fact::link(one, other, linked);
                let up = interfaces.entry(link).or_default();
                if is_up {
                    up.insert(interface);
                } else {
                    up.remove(&interface);
                }
                log.set(seconds, link, !up.is_empty());
            }
            Payload::Message(message) => log.messages.push(*message),
            _ => {}
        }
    }
    log.always_present(interfaces.keys().flat_map(|link| link.nodes()));
    log
}

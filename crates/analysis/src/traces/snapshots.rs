//! Reads JSON Lines with a whole configuration on each line.

use rustc_hash::FxHashSet;
use serde_json::{Map, Value};

use super::context::{Context, quoted};
use super::json::{for_each_value, scalar, scalars};
use super::lines::{self, LINE_MAX_BYTES};
use super::log::Log;
use super::model::{Fact, LINKED, Message, Node};
use super::record::{Payload, Record, extent};
use super::{Text, TraceError};

type Object = Map<String, Value>;

const KEYS: [&str; 4] = ["time", "nodes", "links", "messages"];
/// A fact takes a third of a record's memory, and counts accordingly towards the limit on records.
const FACTS_PER_RECORD: usize = 3;

pub(super) fn read(text: &mut Text, context: &mut Context<'_>) -> Result<Vec<Record>, TraceError> {
    let (mut records, mut unknown_key) = (Vec::new(), None);
    for_each_value(text, LINE_MAX_BYTES, |line: Object| {
        let seconds = time(&line)?.ok_or("the configuration has no `time`")?;
        if unknown_key.is_none() {
            unknown_key = line.keys().find(|k| !KEYS.contains(&k.as_str())).cloned();
        }
        for message in items(&line, "messages")? {
            let message = read_message(message, seconds, context)?;
            context.count_records(1)?;
            records.push(Payload::Message(Box::new(message)).at(seconds));
        }
        let is_given = |key| line.get(key).is_some_and(|value| !value.is_null());
        if is_given("nodes") || is_given("links") {
            let facts = read_facts(&line, context)?;
            context.count_records(1 + facts.len() / FACTS_PER_RECORD)?;
            records.push(Payload::Snapshot(facts.into()).at(seconds));
        } else if !is_given("messages") {
            return Err("the configuration has neither `nodes` nor `links`".to_owned());
        }
        Ok(())
    })?;
    if let Some(key) = unknown_key {
        let (key, keys) = (quoted(&key), KEYS.map(quoted).join(", "));
        let warning = format!("{key} is ignored; the keys are {keys}");
        context.warn(text.name(), warning);
    }
    Ok(records)
}

fn time(object: &Object) -> Result<Option<f64>, String> {
    let text = |time: &Value| scalar(time).unwrap_or_else(|| time.to_string());
    let value = object.get("time");
    value.map(|time| lines::time(&text(time))).transpose()
}

fn items<'a>(line: &'a Object, key: &str) -> Result<&'a [Value], String> {
    match line.get(key) {
        None | Some(Value::Null) => Ok(&[]),
        Some(Value::Array(items)) => Ok(items),
        Some(_) => Err(format!("`{key}` must be a list")),
    }
}

fn read_facts(line: &Object, context: &mut Context<'_>) -> Result<Vec<Fact>, String> {
    const NODES: &str = r#"`nodes` is written {"1": {"role": "x"}, "2": {}}, or ["1", "2"]"#;
    const LINK: &str = r#"a link is written ["1", "2", "label"]"#;
    let listed: Option<Vec<(String, &Value)>> = match line.get("nodes") {
        None | Some(Value::Null) => None,
        Some(Value::Object(nodes)) => Some(nodes.iter().map(|(n, a)| (n.clone(), a)).collect()),
        Some(Value::Array(names)) => {
            let bare = |name| Some((scalar(name)?, &Value::Null));
            Some(names.iter().map(bare).collect::<Option<_>>().ok_or(NODES)?)
        }
        Some(_) => return Err(NODES.to_owned()),
    };
    let mut facts = Vec::new();
    let mut present: FxHashSet<Node> = FxHashSet::default();
    for (name, attributes) in listed.iter().flatten() {
        let node = context.symbol(name);
        present.insert(node);
        if !attributes.is_null() {
            for (key, values) in attributes.as_object().ok_or(NODES)? {
                let key = context.symbol(key);
                let has = |value: String| Fact::Has(node, key, context.symbol(&value));
                facts.extend(scalars(values).into_iter().map(has));
            }
        }
    }
    for link in items(line, "links")? {
        let parts = link.as_array().ok_or(LINK)?.iter().map(scalar);
        let parts: Vec<String> = parts.collect::<Option<_>>().ok_or(LINK)?;
        let (ends, label) = match &parts[..] {
            [one, other] => ([one, other], LINKED),
            [one, other, label] => ([one, other], label.as_str()),
            _ => return Err(LINK.to_owned()),
        };
        let nodes = ends.map(|name| context.symbol(name));
        for (node, name) in nodes.into_iter().zip(ends) {
            if present.insert(node) && listed.is_some() {
                let name = quoted(name);
                return Err(format!(
                    "a link names {name}, which is not among the `nodes`"
                ));
            }
        }
        facts.push(Fact::link(nodes[0], nodes[1], context.symbol(label)));
    }
    facts.extend(present.into_iter().map(Fact::Present));
    facts.sort_unstable();
    facts.dedup();
    Ok(facts)
}

fn read_message(value: &Value, seconds: f64, context: &mut Context<'_>) -> Result<Message, String> {
    const MESSAGE: &str = r#"a message is written {"from": "1", "to": "2", "name": "hello"}"#;
    let object = value.as_object().ok_or(MESSAGE)?;
    let mut field = |key: &str| Some(context.symbol(&scalar(object.get(key)?)?));
    let mut message = Message {
        time_seconds: time(object)?.unwrap_or(seconds),
        from: field("from").ok_or(MESSAGE)?,
        to: field("to").ok_or(MESSAGE)?,
        name: field("name").ok_or(MESSAGE)?,
        attributes: Vec::new(),
    };
    let attributes = object.get("attributes").and_then(Value::as_object);
    for (key, values) in attributes.into_iter().flatten() {
        if let Some(key) = context.message_key(key) {
            let pair = |value: String| (key, context.symbol(&value));
            message
                .attributes
                .extend(scalars(values).into_iter().map(pair));
        }
    }
    Ok(message)
}

pub(super) fn log(records: Vec<Record>) -> Log {
    let (start_seconds, end_seconds) = extent(&records);
    let mut log = Log::new(start_seconds, end_seconds);
    let mut last: Box<[Fact]> = Box::default();
    for Record { seconds, payload } in records {
        match payload {
            Payload::Snapshot(facts) => {
                for (these, those, holds) in [(&last, &facts, false), (&facts, &last, true)] {
                    let changed = these.iter().filter(|f| those.binary_search(f).is_err());
                    log.entries.extend(changed.map(|&f| (seconds, f, holds)));
                }
                last = facts;
            }
            Payload::Message(message) => {
                log.end_seconds = log.end_seconds.max(message.time_seconds);
                log.messages.push(*message);
            }
            _ => {}
        }
    }
    log
}

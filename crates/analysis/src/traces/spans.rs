//! Groups the spans of all files into runs: one for each Leafward run, and one for the spans of all
//! other services.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_trace::names::attribute;
use leafward_trace::{Attributes, ReadError, Reader, Span, Value};
use rustc_hash::FxHashSet;

use super::agents::Agents;
use super::context::Context;
use super::format::Format;
use super::log::{ALWAYS, Log};
use super::model::{Fact, Node, Symbol};
use super::services::Services;
use super::{Gaps, Text, TraceError, jaeger};

const RUNS_MAX: usize = 10_000;
const RUN_KEYS: [&str; 5] = {
    let [variant, repeat, seed, parameters] = attribute::OF_RUN;
    [attribute::SCENARIO, variant, repeat, seed, parameters]
};

pub(super) type RunName = BTreeMap<String, String>;

/// The values of [`RUN_KEYS`] that identify a Leafward run. The key includes the file's name if a
/// Scenario wrote the file, because every execution of a Scenario repeats the same values.
type RunKey = ([Option<String>; RUN_KEYS.len()], Option<String>);

#[derive(Default)]
pub(super) struct Spans {
    /// The Leafward runs, each with a number.
    agents: BTreeMap<RunKey, (usize, Agents)>,
    services: Services,
    /// Identifies the spans read so far. Duplicates come from a collector that retries, and from
    /// overlapping exports. Runs in virtual time repeat each other's ids and times, so the number of
    /// a span's run is a part of its identity.
    seen: FxHashSet<(u128, u64, i64, Option<usize>)>,
}

impl Spans {
    pub fn read(
        &mut self,
        text: &mut Text,
        format: Format,
        context: &mut Context<'_>,
    ) -> Result<(), TraceError> {
        let (file, mut count) = (text.name().to_owned(), 0);
        let mut gaps = Gaps::default();
        let mut add = |span: Span| {
            count += 1;
            gaps.add(&span);
            self.add(&span, &file, context)
        };
        let mut is_cut = false;
        if format == Format::Jaeger {
            jaeger::read(text, add)?;
        } else {
            for span in Reader::new(text) {
                match span {
                    Ok(span) => add(span).map_err(|cause| TraceError::new(&file, None, cause))?,
                    Err(ReadError::Truncated { .. }) => is_cut = true,
                    Err(ReadError::Malformed { line, cause }) => {
                        return Err(TraceError::new(&file, line, cause));
                    }
                    Err(error) => return Err(TraceError::new(&file, None, error)),
                }
            }
        }
        match (count, is_cut) {
            (0, true) => return Err(TraceError::new(&file, None, "the JSON is cut short")),
            (0, false) => context.warn(&file, "the file has no spans"),
            (_, true) => context.warn(&file, "the file is cut short, and is read up to that point"),
            (_, false) => {}
        }
        for warning in gaps.warnings() {
            context.warn(&file, warning);
        }
        Ok(())
    }

    fn add(&mut self, span: &Span, file: &str, context: &mut Context<'_>) -> Result<(), String> {
        let marks = [attribute::NODE, attribute::VARIANT, attribute::MESSAGE];
        let run = marks.iter().any(|key| span.get(key).is_some()).then(|| {
            let values = RUN_KEYS.map(|key| span.get(key).map(Value::to_string));
            let scenario_keys = [attribute::SCENARIO, attribute::FORMAT_VERSION];
            let is_scenario_file = scenario_keys.iter().all(|key| span.get(key).is_some());
            let file = is_scenario_file.then(|| file.to_owned());
            let number = self.agents.len();
            let entry = self.agents.entry((values, file));
            entry.or_insert_with(|| (number, Agents::default()))
        });
        let number = run.as_ref().map(|(number, _)| *number);
        let identity = (span.trace_id, span.span_id, span.start_ns / 1_000, number);
        if span.span_id != 0 && !self.seen.insert(identity) {
            return Ok(());
        }
        context.count_records(1)?;
        match run {
            Some((_, agents)) => agents.add(span, context),
            None => self.services.add(span, context),
        }
        if self.agents.len() > RUNS_MAX {
            return Err(format!(
                "the input has more than {RUNS_MAX} runs, which is the limit"
            ));
        }
        Ok(())
    }

    /// Returns each run's name and log, in order of start time.
    pub fn into_logs(self, context: &mut Context<'_>) -> Vec<(RunName, Log)> {
        let mut logs = Vec::new();
        let files: BTreeSet<_> = self.agents.keys().map(|key| key.1.clone()).collect();
        for ((values, file), (_, agents)) in self.agents {
            let named = |(key, value): (&str, Option<String>)| Some((short(key).into(), value?));
            let file = ("file", file.filter(|_| files.len() > 1));
            let keys = RUN_KEYS.into_iter().zip(values).chain([file]);
            let name = keys.filter_map(named).collect();
            logs.push((name, agents.into_log(context)));
        }
        let services = self.services.into_log(context);
        logs.extend(services.map(|log| (RunName::new(), log)));
        logs.sort_by(|a, b| a.1.start_seconds.total_cmp(&b.1.start_seconds));
        logs
    }
}

/// Returns the name by which patterns refer to a span's attribute.
fn short(key: &str) -> &str {
    match key {
        attribute::RULES => "rule",
        _ => key.strip_prefix("leafward.").unwrap_or(key),
    }
}

fn items(value: &Value) -> &[Value] {
    match value {
        Value::List(items) => items,
        _ => std::slice::from_ref(value),
    }
}

/// Returns those of the span's attributes that a pattern uses.
pub(super) fn message_attributes(span: &Span, context: &mut Context<'_>) -> Vec<(Symbol, Symbol)> {
    let mut pairs = Vec::new();
    for (key, value) in span.attributes.iter() {
        if let Some(key) = context.message_key(short(key)) {
            let pair = |item: &Value| (key, context.symbol(&item.to_string()));
            pairs.extend(items(value).iter().map(pair));
        }
    }
    pairs
}

/// Collects node attributes. A node has the attributes of every resource that recorded its spans.
#[derive(Default)]
pub(super) struct Resources {
    facts: FxHashSet<Fact>,
    /// The previous span's node and resource, which consecutive spans usually share.
    last: Option<(Node, Arc<Attributes>)>,
}

impl Resources {
    pub fn add(&mut self, node: Node, span: &Span, context: &mut Context<'_>) {
        let last = self.last.replace((node, span.resource.clone()));
        if last.is_some_and(|last| last.0 == node && Arc::ptr_eq(&last.1, &span.resource)) {
            return;
        }
        for (name, value) in span.resource.iter() {
            let key = context.symbol(short(name));
            context.traces.node_keys.insert(key);
            if context.request.node_keys.contains(short(name)) {
                let has = |item: &Value| Fact::Has(node, key, context.symbol(&item.to_string()));
                self.facts.extend(items(value).iter().map(has));
            }
        }
    }

    pub fn add_to(self, log: &mut Log) {
        log.entries
            .extend(self.facts.into_iter().map(|fact| (ALWAYS, fact, true)));
    }
}

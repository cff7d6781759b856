//! Converts the spans of one Leafward run to a log. The nodes are the agents, their attributes
//! include their active rules, and the links are those of the tree.

use leafward_trace::Span;
use leafward_trace::names::{attribute, receiver, span as name};
use rustc_hash::{FxHashMap, FxHashSet};

use super::clip::seconds_of;
use super::context::Context;
use super::log::{ALWAYS, Log};
use super::model::{Fact, LINKED, Message, Node};
use super::spans::{Resources, message_attributes};

const RULE: &str = "rule";

/// Accumulates the spans of one run, in any order.
#[derive(Default)]
pub(super) struct Agents {
    /// The earliest and latest time of any span.
    extent_ns: Option<(i64, i64)>,
    nodes: FxHashSet<Node>,
    changes: Vec<(i64, Fact, bool)>,
    messages: Vec<(i64, Message)>,
    resources: Resources,
}

impl Agents {
    pub fn add(&mut self, span: &Span, context: &mut Context<'_>) {
        let (first_ns, last_ns) = self.extent_ns.unwrap_or((span.start_ns, span.end_ns));
        self.extent_ns = Some((first_ns.min(span.start_ns), last_ns.max(span.end_ns)));
        let mut symbol_of = |key| span.text(key).map(|text| context.symbol(text));
        let [node, from, to, rule, message] = [
            attribute::NODE,
            attribute::FROM,
            attribute::TO,
            attribute::RULE,
            attribute::MESSAGE,
        ]
        .map(&mut symbol_of);
        if let Some(node) = node {
            self.resources.add(node, span, context);
            // A delivery is recorded by the application, which is not an agent.
            if ![name::DELIVERY, name::TRANSFER].contains(&&*span.name) {
                self.nodes.insert(node);
            }
        }

        let fact = match &*span.name {
            name::PRESENCE => node.map(Fact::Present),
            name::LINK => from
                .zip(to)
                .map(|(a, b)| Fact::link(a, b, context.symbol(LINKED))),
            name::PLACEMENT => node
                .zip(rule)
                .map(|(n, r)| Fact::Has(n, context.symbol(RULE), r)),
            _ => None,
        };
        if let Some((fact, holds)) = fact.zip(span.boolean(attribute::ACTIVE)) {
            self.changes.push((span.start_ns, fact, holds));
        }

        let (from, to, message) = match &*span.name {
            name::TRANSFER => {
                let application = || Some(context.symbol(receiver::APPLICATION));
                (from, to.or_else(application), message)
            }
            name::EVENT => (node, node, Some(context.symbol(name::EVENT))),
            _ => return,
        };
        if let (Some(from), Some(to), Some(name)) = (from, to, message) {
            let message = Message {
                time_seconds: seconds_of(span.start_ns),
                from,
                to,
                name,
                attributes: message_attributes(span, context),
            };
            self.messages.push((span.start_ns, message));
        }
    }

    pub fn into_log(mut self, context: &mut Context<'_>) -> Log {
        let (first_ns, last_ns) = self.extent_ns.unwrap_or_default();
        let mut log = Log::new(seconds_of(first_ns), seconds_of(last_ns));
        let rule = context.symbol(RULE);
        context.traces.node_keys.insert(rule);
        self.resources.add_to(&mut log);
        // Sorting uses nanoseconds, because an `f64` of Unix seconds is too coarse to order them.
        self.changes.sort_by_key(|change| change.0);
        self.messages.sort_by_key(|message| message.0);
        log.messages = self.messages.into_iter().map(|timed| timed.1).collect();

        let mut facts_about: FxHashMap<Node, FxHashSet<Fact>> = FxHashMap::default();
        let mut first_presence: FxHashMap<Node, bool> = FxHashMap::default();
        for (time_ns, fact, holds) in self.changes {
            let seconds = seconds_of(time_ns);
            log.set(seconds, fact, holds);
            self.nodes.extend(fact.nodes());
            let Fact::Present(node) = fact else {
                for node in fact.nodes() {
                    facts_about.entry(node).or_default().insert(fact);
                }
                continue;
            };
            first_presence.entry(node).or_insert(holds);
            // A killed agent records no end for its links and rules, and restarts without them.
            if !holds {
                let ended = facts_about.remove(&node).into_iter().flatten();
                log.entries.extend(ended.map(|fact| (seconds, fact, false)));
            }
        }
        // A trace that started late or was sampled lacks some arrivals, so an agent is present from
        // the start unless its first presence span is an arrival.
        for node in self.nodes {
            let arrives = first_presence.get(&node) == Some(&true);
            log.set(ALWAYS, Fact::Present(node), !arrives);
        }
        log
    }
}

//! Checks the messages in a match's windows against the patterns, to give the match its verdict.

use super::found::{Match, SeenMessage, Verdict, shown_seconds};
use super::plan::{Binding, MessageTest, Plan, Term};
use crate::traces::model::{Message, Symbols, Trace};
use crate::traces::quoted;

/// The indexes into [`Trace::messages`] of each node's sent and received messages, in time order.
pub(super) struct MessageIndex {
    sent: Vec<Vec<usize>>,
    received: Vec<Vec<usize>>,
    all: Vec<usize>,
}

impl MessageIndex {
    pub fn new(trace: &Trace) -> MessageIndex {
        let mut sent: Vec<Vec<usize>> = vec![Vec::new(); trace.names.len()];
        let mut received = sent.clone();
        for (index, message) in trace.messages.iter().enumerate() {
            sent[message.from as usize].push(index);
            received[message.to as usize].push(index);
        }
        let all = (0..trace.messages.len()).collect();
        MessageIndex {
            sent,
            received,
            all,
        }
    }
}

/// Checks the messages of one match.
pub(super) struct MessageChecker<'a> {
    pub plan: &'a Plan,
    pub trace: &'a Trace,
    pub symbols: &'a Symbols,
    pub message_index: &'a MessageIndex,
    pub binding: &'a Binding,
    /// The number of messages examined, which counts towards the search's step limit.
    pub steps: usize,
}

impl MessageChecker<'_> {
    /// Sets the match's verdict and messages. The first pattern that fails gives the reason.
    pub fn set_verdict(&mut self, found: &mut Match) {
        let failure = |stage: usize| {
            let reason = self.check(stage, found.windows[stage], &mut found.messages);
            Some(format!("in pattern {stage}, {}", reason.err()?))
        };
        found.reason = (0..found.windows.len()).find_map(failure);
        found.verdict = Some(match found.reason {
            Some(_) => Verdict::Fail,
            None => Verdict::Pass,
        });
    }

    /// Checks the messages in one pattern's window, and returns the reason if they do not fit.
    ///
    /// Matching is greedy: each required message is the earliest one that fits after the previous
    /// required message.
    fn check(
        &mut self,
        stage: usize,
        (from_seconds, to_seconds): (f64, Option<f64>),
        seen: &mut Vec<SeenMessage>,
    ) -> Result<(), String> {
        let (tests, messages) = (&self.plan.stages[stage], &self.trace.messages);
        let index_at = |seconds| messages.partition_point(|m| m.time_seconds < seconds);
        let start = index_at(from_seconds);
        let end = to_seconds.map_or(messages.len(), index_at);
        let mut next = start;
        for group in tests.messages.split_inclusive(|test| !test.is_forbidden) {
            let required = group.last().filter(|test| !test.is_forbidden);
            let index = required.and_then(|test| self.find_first(test, next, end));
            let forbidden = group.iter().filter(|test| test.is_forbidden);
            self.forbid(stage, forbidden, (next, index.unwrap_or(end)), seen)?;
            let Some(required) = required else { break };
            let Some(index) = index else {
                let after = if next > start {
                    format!(" after the {}", self.describe_message(&messages[next - 1]))
                } else {
                    String::new()
                };
                let missing = self.describe_test(required);
                return Err(format!("there is no {missing}{after}"));
            };
            seen.push(self.seen(stage, index, false));
            next = index + 1;
        }
        self.forbid(stage, &tests.never, (start, end), seen)
    }

    /// Fails with the earliest message in `start..end` that matches one of the tests.
    fn forbid<'t>(
        &mut self,
        stage: usize,
        tests: impl IntoIterator<Item = &'t MessageTest>,
        (start, end): (usize, usize),
        seen: &mut Vec<SeenMessage>,
    ) -> Result<(), String> {
        let indexes = tests
            .into_iter()
            .filter_map(|test| self.find_first(test, start, end));
        let Some(index) = indexes.min() else {
            return Ok(());
        };
        seen.push(self.seen(stage, index, true));
        let message = self.describe_message(&self.trace.messages[index]);
        Err(format!("the {message} is forbidden"))
    }

    /// Returns the index of the first message in `start..end` that matches the test.
    fn find_first(&mut self, test: &MessageTest, start: usize, end: usize) -> Option<usize> {
        let node = |slot: usize| self.binding.nodes[slot] as usize;
        let sent = test.from.map(|slot| &self.message_index.sent[node(slot)]);
        let received = test.to.map(|slot| &self.message_index.received[node(slot)]);
        let shortest = sent.into_iter().chain(received).min_by_key(|b| b.len());
        let indexes = shortest.unwrap_or(&self.message_index.all);
        let later = &indexes[indexes.partition_point(|&index| index < start)..];
        let mut within = later.iter().copied().take_while(|&index| index < end);
        within.find(|&index| {
            self.steps += 1;
            self.is_match(test, &self.trace.messages[index])
        })
    }

    fn is_match(&self, test: &MessageTest, message: &Message) -> bool {
        let Binding { nodes, terms } = self.binding;
        test.from.is_none_or(|slot| nodes[slot] == message.from)
            && test.to.is_none_or(|slot| nodes[slot] == message.to)
            && test
                .name
                .is_none_or(|(name, holds)| (terms[name] == message.name) == holds)
            && test.attributes.iter().all(|&(key, value, holds)| {
                message.attributes.contains(&(terms[key], terms[value])) == holds
            })
    }

    fn name(&self, node: u32) -> &str {
        self.symbols.text(self.trace.names[node as usize])
    }

    fn seen(&self, pattern: usize, index: usize, forbidden: bool) -> SeenMessage {
        let message = &self.trace.messages[index];
        SeenMessage {
            pattern,
            time_seconds: message.time_seconds,
            from: self.name(message.from).to_owned(),
            to: self.name(message.to).to_owned(),
            name: self.symbols.text(message.name).to_owned(),
            forbidden,
        }
    }

    fn describe_message(&self, message: &Message) -> String {
        format!(
            "{} from {} to {} at {} s",
            quoted(self.symbols.text(message.name)),
            self.name(message.from),
            self.name(message.to),
            shown_seconds(message.time_seconds)
        )
    }

    fn describe_test(&self, test: &MessageTest) -> String {
        let text = |term: Term| {
            let variable = || self.symbols.text(self.binding.terms[term]);
            quoted(self.plan.constant(term).unwrap_or_else(variable))
        };
        let mut words = match test.name {
            Some((name, true)) => text(name),
            Some((name, false)) => format!("message other than {}", text(name)),
            None => "message".to_owned(),
        };
        for (word, slot) in [("from", test.from), ("to", test.to)] {
            words.extend(slot.map(|s| format!(" {word} {}", self.name(self.binding.nodes[s]))));
        }
        for &(key, value, holds) in &test.attributes {
            let word = if holds { "with" } else { "without" };
            words += &format!(" {word} {} {}", text(key).trim_matches('`'), text(value));
        }
        words
    }
}

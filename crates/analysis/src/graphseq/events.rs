//! Checks the messages in a match's windows against the patterns, to give the match its verdict.

use super::found::{Match, SeenMessage, Verdict, shown_seconds};
use super::plan::{Binding, MessageTest, Plan, Term};
use crate::traces::model::{Message, Symbols, Trace};
use crate::traces::quoted;

/// The indexes into [`Trace::messages`] of each node's sent and received messages, in time order.
pub(super) struct Mailboxes {
    sent: Vec<Vec<usize>>,
    received: Vec<Vec<usize>>,
    all: Vec<usize>,
}

impl Mailboxes {
    pub fn new(trace: &Trace) -> Mailboxes {
        let mut boxes = Mailboxes {
            sent: vec![Vec::new(); trace.names.len()],
            received: vec![Vec::new(); trace.names.len()],
            all: (0..trace.messages.len()).collect(),
        };
        for (place, message) in trace.messages.iter().enumerate() {
            boxes.sent[message.from as usize].push(place);
            boxes.received[message.to as usize].push(place);
        }
        boxes
    }
}

/// Checks the messages of one match.
pub(super) struct Judge<'a> {
    pub plan: &'a Plan,
    pub trace: &'a Trace,
    pub symbols: &'a Symbols,
    pub mailboxes: &'a Mailboxes,
    pub binding: &'a Binding,
    /// The number of messages examined, which counts towards the search's step limit.
    pub steps: usize,
}

impl Judge<'_> {
    /// Sets the match's verdict and messages. The first pattern that fails gives the reason.
    pub fn give_verdict(&mut self, found: &mut Match) {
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
        let place_of = |seconds| messages.partition_point(|m| m.time_seconds < seconds);
        let start = place_of(from_seconds);
        let end = to_seconds.map_or(messages.len(), place_of);
        let mut next = start;
        for group in tests.messages.split_inclusive(|test| !test.is_forbidden) {
            let required = group.last().filter(|test| !test.is_forbidden);
            let place = required.and_then(|test| self.first(test, next, end));
            let forbidden = group.iter().filter(|test| test.is_forbidden);
            self.forbid(stage, forbidden, (next, place.unwrap_or(end)), seen)?;
            let Some(required) = required else { break };
            let Some(place) = place else {
                let after = if next > start {
                    format!(" after the {}", self.shown(&messages[next - 1]))
                } else {
                    String::new()
                };
                return Err(format!("there is no {}{after}", self.wording(required)));
            };
            seen.push(self.seen(stage, place, false));
            next = place + 1;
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
        let places = tests
            .into_iter()
            .filter_map(|test| self.first(test, start, end));
        let Some(place) = places.min() else {
            return Ok(());
        };
        seen.push(self.seen(stage, place, true));
        let message = self.shown(&self.trace.messages[place]);
        Err(format!("the {message} is forbidden"))
    }

    /// Returns the index of the first message in `start..end` that matches the test.
    fn first(&mut self, test: &MessageTest, start: usize, end: usize) -> Option<usize> {
        let node = |slot: usize| self.binding.nodes[slot] as usize;
        let sent = test.from.map(|slot| &self.mailboxes.sent[node(slot)]);
        let received = test.to.map(|slot| &self.mailboxes.received[node(slot)]);
        let shortest = sent.into_iter().chain(received).min_by_key(|b| b.len());
        let places = shortest.unwrap_or(&self.mailboxes.all);
        let later = &places[places.partition_point(|&place| place < start)..];
        let mut within = later.iter().copied().take_while(|&place| place < end);
        within.find(|&place| {
            self.steps += 1;
            self.fits(test, &self.trace.messages[place])
        })
    }

    fn fits(&self, test: &MessageTest, message: &Message) -> bool {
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

    fn seen(&self, pattern: usize, place: usize, forbidden: bool) -> SeenMessage {
        let message = &self.trace.messages[place];
        SeenMessage {
            pattern,
            time_seconds: message.time_seconds,
            from: self.name(message.from).to_owned(),
            to: self.name(message.to).to_owned(),
            name: self.symbols.text(message.name).to_owned(),
            forbidden,
        }
    }

    fn shown(&self, message: &Message) -> String {
        format!(
            "{} from {} to {} at {} s",
            quoted(self.symbols.text(message.name)),
            self.name(message.from),
            self.name(message.to),
            shown_seconds(message.time_seconds)
        )
    }

    fn wording(&self, test: &MessageTest) -> String {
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

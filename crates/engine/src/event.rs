//! Defines conclusions, and the events that raise and clear them.

use std::fmt;
use std::sync::Arc;

use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{Delivery, Time, Triple, Value};

/// Identifies a conclusion on every node and across edits. It is a digest of the rule's name, its
/// template and the values of the template's non-volatile variables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConclusionKey(pub u128);

/// One binding of a rule's template for which the rule's body holds.
///
/// A conclusion is *pending* until it has held for the rule's `for`, and *raised* from then until
/// it ceases to hold. Its `key` stays the same if it is raised again, so `key` and `since` together
/// identify one raise.
#[derive(Clone, Debug, PartialEq)]
pub struct Conclusion {
    pub key: ConclusionKey,
    pub rule: Arc<str>,
    /// The version of the rule that raised the conclusion.
    pub version: u64,
    /// The node that raised the conclusion.
    pub node: Arc<str>,
    /// When the conclusion was raised or, if it is pending, when it began to hold.
    pub since: Time,
    /// False for a pending conclusion, which leaves the engine only to be saved or handed over.
    pub is_raised: bool,
    /// The values of the template's variables, by name without the `?`.
    pub values: Vec<(Arc<str>, Value)>,
    /// The instantiated template.
    pub triples: Vec<Triple>,
}

impl Conclusion {
    pub fn value(&self, variable: &str) -> Option<&Value> {
        let (_, value) = self.values.iter().find(|(name, _)| &**name == variable)?;
        Some(value)
    }

    /// Adapts to a jump of the clock. A pending conclusion keeps the rest of its `for`. A raised
    /// one keeps its time, which is part of its events' ids.
    pub fn after_jump(self: Arc<Self>, from: Time, to: Time) -> Arc<Self> {
        if self.is_raised {
            return self;
        }
        Arc::new(Conclusion {
            since: self.since.after_jump(from, to),
            ..(*self).clone()
        })
    }
}

/// A change of a conclusion's state that has to be saved.
pub struct ConclusionChange {
    pub key: ConclusionKey,
    /// The conclusion that became pending or raised, or `None` if it ceased to be either.
    pub conclusion: Option<Arc<Conclusion>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum EventKind {
    Raised,
    Cleared,
}

impl EventKind {
    pub fn as_str(self) -> &'static str {
        match self {
            EventKind::Raised => "raised",
            EventKind::Cleared => "cleared",
        }
    }
}

/// The raising or clearing of a conclusion. It serializes as the JSON object that users receive.
///
/// `version` and `node` say who made the event. For a clear, they can differ from the conclusion's.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub kind: EventKind,
    pub time: Time,
    pub version: u64,
    pub node: Arc<str>,
    /// The rule's delivery mode when the event was made. It travels with the event, so that an edit
    /// of the rule cannot leave the event undelivered.
    pub delivery: Delivery,
    pub conclusion: Arc<Conclusion>,
}

/// The id by which receivers recognize a repeated event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EventId(u128);

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl Event {
    pub fn raising(conclusion: Arc<Conclusion>) -> Self {
        Event {
            kind: EventKind::Raised,
            time: conclusion.since,
            version: conclusion.version,
            node: conclusion.node.clone(),
            delivery: Delivery::default(),
            conclusion,
        }
    }

    pub fn clearing(conclusion: Arc<Conclusion>, time: Time) -> Self {
        Event {
            kind: EventKind::Cleared,
            time,
            ..Event::raising(conclusion)
        }
    }

    /// Returns the same event for another Rule that submitted the same envelope.
    pub fn for_alias(&self, rule: &Arc<str>) -> Event {
        let key = ConclusionKey(self.conclusion.key.0 ^ xxh3_128_with_seed(rule.as_bytes(), 0));
        let conclusion = Conclusion {
            key,
            rule: rule.clone(),
            ..(*self.conclusion).clone()
        };
        Event {
            conclusion: Arc::new(conclusion),
            ..self.clone()
        }
    }

    /// The id depends only on the raise and the kind of event, so two nodes that clear the same
    /// raise give the same id.
    pub fn id(&self) -> EventId {
        let mut bytes = [0; 24];
        bytes[..16].copy_from_slice(&self.conclusion.key.0.to_le_bytes());
        bytes[16..].copy_from_slice(&self.conclusion.since.as_micros().to_le_bytes());
        EventId(xxh3_128_with_seed(&bytes, self.kind as u64))
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", &format_args!("{}", self.id()))?;
        map.serialize_entry("time", &format_args!("{}", self.time))?;
        map.serialize_entry("event", self.kind.as_str())?;
        map.serialize_entry("rule", &*self.conclusion.rule)?;
        map.serialize_entry("version", &self.version)?;
        map.serialize_entry("node", &*self.node)?;
        map.serialize_entry("values", &Values(&self.conclusion.values))?;
        map.serialize_entry("triples", &Statements(&self.conclusion.triples))?;
        map.end()
    }
}

struct Values<'a>(&'a [(Arc<str>, Value)]);

impl Serialize for Values<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (&**name, value)))
    }
}

struct Statements<'a>(&'a [Triple]);

impl Serialize for Statements<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut statements = serializer.serialize_seq(Some(self.0.len()))?;
        for [s, p, o] in self.0 {
            statements.serialize_element(&format_args!("{s} {p} {o} ."))?;
        }
        statements.end()
    }
}

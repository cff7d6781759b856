//! Conclusions, and the events that raise and clear them.

use std::fmt;
use std::sync::Arc;

use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{Delivery, Time, Triple, Value};

/// Names a conclusion on every node and across edits: a digest of the rule's name, its template
/// and the binding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConclusionKey(pub u128);

/// One binding of a rule's template that holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Conclusion {
    pub key: ConclusionKey,
    pub rule: Arc<str>,
    /// The version of the rule, and the node, that raised it.
    pub version: u64,
    pub node: Arc<str>,
    /// When it was raised; or, while it waits out the rule's `for`, when it began to hold.
    pub since: Time,
    /// False only while a conclusion that waits out its `for` is carried to another node.
    pub is_raised: bool,
    /// By variable name, without `?`.
    pub values: Vec<(Arc<str>, Value)>,
    pub triples: Vec<Triple>,
}

impl Conclusion {
    pub fn value(&self, variable: &str) -> Option<&Value> {
        let (_, value) = self.values.iter().find(|(name, _)| &**name == variable)?;
        Some(value)
    }

    /// A `for` keeps the time that it has left. A raise keeps its time, which is part of its id.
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

/// Serializes as the JSON object that users get.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub kind: EventKind,
    pub time: Time,
    pub version: u64,
    pub node: Arc<str>,
    /// As the rule had it when the event was made, so that an edit cannot strand the event.
    pub delivery: Delivery,
    pub conclusion: Arc<Conclusion>,
}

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

    /// The same event for another Rule that submitted the same envelope.
    pub fn under_alias(&self, rule: &Arc<str>) -> Event {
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

    /// Depends on the raise alone, so two nodes that clear one raise give one id.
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

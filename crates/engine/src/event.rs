//! Defines conclusions, and the events that raise and clear them.

use std::fmt;
use std::sync::Arc;

use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::{
    Annotations, Delivery, Labels, Missing, Reason, Release, Severity, Status, Time, Triple,
    Unknown, Value,
};

/// Identifies a conclusion on every node and across edits. It is a digest of the rule's name, its
/// template and the values of the template's non-volatile variables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConclusionKey(pub u128);

/// One binding of a rule's template for which the rule's body holds.
///
/// A conclusion is *pending* until it has held for the rule's `for`, and *raised* from then until
/// it is cleared. Its `key` stays the same if it is raised again, so `key` and `since` together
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
    /// `None` if the rule has no message, severity or labels.
    pub annotations: Option<Arc<Annotations>>,
    /// `None` stands for the default.
    pub status: Option<Arc<Status>>,
}

impl Conclusion {
    pub fn value(&self, variable: &str) -> Option<&Value> {
        let (_, value) = self.values.iter().find(|(name, _)| &**name == variable)?;
        Some(value)
    }

    pub fn message(&self) -> Option<&str> {
        self.annotations.as_ref()?.message.as_deref()
    }

    pub fn details(&self) -> &[(Arc<str>, Value)] {
        self.annotations.as_ref().map_or(&[], |own| &own.details)
    }

    pub fn severity(&self) -> Option<Severity> {
        self.annotations.as_ref()?.severity
    }

    pub fn labels(&self) -> &Labels {
        static NONE: Labels = Labels::new();
        self.annotations.as_ref().map_or(&NONE, |own| &own.labels)
    }

    pub fn unknown(&self) -> Option<&Unknown> {
        self.status.as_ref()?.unknown.as_ref()
    }

    pub fn release(&self) -> Option<&Release> {
        self.status.as_ref()?.release.as_ref()
    }

    /// Returns the conclusion with a changed status. It is copied only if the status differs.
    pub fn with_status(self: &Arc<Self>, change: impl FnOnce(&mut Status)) -> Arc<Self> {
        let mut status = self.status.as_deref().cloned().unwrap_or_default();
        change(&mut status);
        let status = (status != Status::default()).then_some(status);
        if status.as_ref() == self.status.as_deref() {
            return self.clone();
        }
        Arc::new(Conclusion {
            status: status.map(Arc::new),
            ..(**self).clone()
        })
    }

    /// Returns a copy that may be kept on another node. No event would tell that node when a
    /// release ends, so the copy has none.
    pub fn without_release(self: &Arc<Self>) -> Arc<Self> {
        self.with_status(|status| status.release = None)
    }

    /// Moves the start of the conclusion's `for` or `clearAfter`. The time of a raise stays as it
    /// is, because it is part of the events' ids.
    pub fn with_timer(self: Arc<Self>, moved: impl FnOnce(Time) -> Time) -> Arc<Self> {
        if self.is_raised {
            return self.with_status(|status| {
                if let Some(release) = &mut status.release {
                    release.since = moved(release.since);
                }
            });
        }
        Arc::new(Conclusion {
            since: moved(self.since),
            ..(*self).clone()
        })
    }

    /// Adapts to a jump of the clock, so that a timer keeps the time that it has left.
    pub fn after_jump(self: Arc<Self>, from: Time, to: Time) -> Arc<Self> {
        self.with_timer(|since| since.after_jump(from, to))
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
    /// A raised conclusion's body has ceased to hold while one of its inputs is missing.
    Unknown,
    /// A raised conclusion has ceased to be unknown.
    Known,
}

impl EventKind {
    pub fn as_str(self) -> &'static str {
        match self {
            EventKind::Raised => "raised",
            EventKind::Cleared => "cleared",
            EventKind::Unknown => "unknown",
            EventKind::Known => "known",
        }
    }
}

/// A change of a conclusion that users are told of. It serializes as the JSON object that users receive.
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
    /// Why the conclusion was cleared. A clear from version 0.1.0 has no reason.
    pub reason: Option<Reason>,
    /// The inputs whose absence caused the event.
    pub missing: Missing,
    /// Only the nodes of a tree with failover set and read it. Users never see it.
    pub stamp: Option<Arc<Stamp>>,
}

/// Says which node has sent an event up the tree, and under which assignment it was made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub node: Arc<str>,
    /// It counts the node's events, from a random start.
    pub serial: u64,
    /// The epoch of the node's assignments. `None` if no other node could have made the event.
    pub epoch: Option<u64>,
    /// A node on the way knew that the epoch had ended.
    pub is_superseded: bool,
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
            reason: None,
            stamp: None,
            missing: (conclusion.unknown())
                .map_or_else(Missing::default, |own| own.missing.clone()),
            conclusion,
        }
    }

    pub fn clearing(conclusion: Arc<Conclusion>, reason: Reason, time: Time) -> Self {
        Event {
            kind: EventKind::Cleared,
            time,
            reason: Some(reason),
            ..Event::raising(conclusion.with_status(|status| *status = Status::default()))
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

    /// The id of a raise or a clear depends only on the raise and the kind of event, so two nodes
    /// that clear the same raise give the same id. The other kinds can recur within one raise.
    pub fn id(&self) -> EventId {
        let mut bytes = [0; 36];
        bytes[..16].copy_from_slice(&self.conclusion.key.0.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.conclusion.since.as_micros().to_le_bytes());
        bytes[24..32].copy_from_slice(&self.time.as_micros().to_le_bytes());
        let change_count = self
            .conclusion
            .status
            .as_ref()
            .map_or(0, |status| status.change_count);
        bytes[32..].copy_from_slice(&change_count.to_le_bytes());
        let length = match self.kind {
            EventKind::Raised | EventKind::Cleared => 24,
            EventKind::Unknown | EventKind::Known => bytes.len(),
        };
        EventId(xxh3_128_with_seed(&bytes[..length], self.kind as u64))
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
        let conclusion = &self.conclusion;
        map.serialize_entry("since", &format_args!("{}", conclusion.since))?;
        if let Some(reason) = self.reason {
            map.serialize_entry("reason", reason.as_str())?;
        }
        if !self.missing.is_empty() {
            let names = Vec::from_iter(self.missing.names().iter().map(|name| &**name));
            map.serialize_entry("missing", &names)?;
        }
        if let Some(message) = conclusion.message() {
            map.serialize_entry("message", message)?;
            map.serialize_entry("details", &Values(conclusion.details()))?;
        }
        if let Some(severity) = conclusion.severity() {
            map.serialize_entry("severity", severity.as_str())?;
        }
        if !conclusion.labels().is_empty() {
            map.serialize_entry("labels", conclusion.labels())?;
        }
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

//! What is raised now.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use leafward_engine::{Conclusion, Labels};
use serde::{Deserialize, Serialize};

use crate::{Timestamp, Values, values_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AlarmState {
    Raised,
    Unknown,
    Pending,
}

impl AlarmState {
    pub const ALL: [AlarmState; 3] = [Self::Raised, Self::Unknown, Self::Pending];

    pub fn of(conclusion: &Conclusion) -> Self {
        match conclusion.unknown() {
            _ if !conclusion.is_raised => Self::Pending,
            Some(_) => Self::Unknown,
            None => Self::Raised,
        }
    }

    pub fn as_str(self) -> &'static str {
        ["raised", "unknown", "pending"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alarm {
    pub rule: String,
    pub values: Values,
    pub state: AlarmState,
    pub since: Timestamp,
    /// The node that evaluates the conclusion, or that raised it if no node has answered for it.
    pub node: String,
    pub message: Option<String>,
    pub severity: Option<String>,
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
    /// No node has answered for the conclusion, so this is the last that was known of it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
}

impl Alarm {
    pub fn of(conclusion: &Conclusion) -> Self {
        let missing = conclusion
            .unknown()
            .into_iter()
            .flat_map(|it| it.missing.names());
        Alarm {
            rule: conclusion.rule.to_string(),
            values: values_of(&conclusion.values),
            state: AlarmState::of(conclusion),
            since: Timestamp(conclusion.since),
            node: conclusion.node.to_string(),
            message: conclusion.message().map(Into::into),
            severity: conclusion.severity().map(|it| it.as_str().into()),
            labels: conclusion.labels().clone(),
            missing: missing.map(ToString::to_string).collect(),
            stale: false,
        }
    }

    /// Grows with the severity, from 0 for none.
    pub fn urgency(&self) -> usize {
        let names = ["info", "warning", "critical"];
        (names
            .iter()
            .position(|name| self.severity.as_deref() == Some(name)))
        .map_or(0, |at| at + 1)
    }

    /// Puts pending alarms last, and otherwise the most severe first, and among those the newest.
    pub fn sort(alarms: &mut [Alarm]) {
        alarms.sort_by_key(|it| {
            (
                it.state == AlarmState::Pending,
                Reverse((it.urgency(), it.since)),
            )
        });
    }
}

/// What one node reports of a conclusion that it evaluates.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeAlarm {
    /// The conclusion's key, in hexadecimal.
    pub key: String,
    pub alarm: Alarm,
}

impl NodeAlarm {
    pub fn of(conclusion: &Conclusion) -> Self {
        NodeAlarm {
            key: format!("{:x}", conclusion.key.0),
            alarm: Alarm::of(conclusion),
        }
    }
}

/// `recorded` is what the top node knows to be raised. It stands in for the nodes that have not
/// answered, so that a dead gateway's alarms do not vanish.
pub fn merge_alarms(
    recorded: Vec<NodeAlarm>,
    answers: BTreeMap<String, Vec<NodeAlarm>>,
    is_whole: bool,
) -> Vec<Alarm> {
    let mut by_key = BTreeMap::new();
    for NodeAlarm { key, mut alarm } in recorded {
        alarm.stale = !is_whole;
        by_key.insert(key, alarm);
    }
    for (node, answer) in answers {
        for NodeAlarm { key, alarm } in answer {
            by_key.insert(
                key,
                Alarm {
                    node: node.clone(),
                    ..alarm
                },
            );
        }
    }
    let mut alarms = Vec::from_iter(by_key.into_values());
    Alarm::sort(&mut alarms);
    alarms
}

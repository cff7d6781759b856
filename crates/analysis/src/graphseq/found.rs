//! A match, as it is printed.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Match {
    /// Which run it is in, if the input has several.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub run: BTreeMap<String, String>,
    /// Of the nodes and the variables.
    pub values: BTreeMap<String, String>,
    /// The paper's: the first configuration, and then the last of each window.
    pub index: Vec<u32>,
    /// In seconds. One that lasts to the end of the trace has no end.
    pub windows: Vec<(f64, Option<f64>)>,
    /// If a pattern has messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The required messages that were found, and the forbidden one that was.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<SeenMessage>,
    /// All shards' matches, sorted stably by this, are the whole search's in its order.
    #[serde(skip)]
    pub position: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SeenMessage {
    /// From 0.
    pub pattern: usize,
    #[serde(rename = "time")]
    pub time_seconds: f64,
    pub from: String,
    pub to: String,
    pub name: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forbidden: bool,
}

impl Match {
    pub fn fails(&self) -> bool {
        self.verdict == Some(Verdict::Fail)
    }
}

/// To a microsecond, without trailing zeros.
pub(super) fn shown_seconds(seconds: f64) -> String {
    let text = format!("{seconds:.6}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `a=1 b=2`
pub(super) fn shown_pairs(pairs: &BTreeMap<String, String>) -> String {
    let pairs: Vec<String> = pairs.iter().map(|(k, v)| format!("{k}={v}")).collect();
    pairs.join(" ")
}

/// One line, which a trace's names cannot break or colour.
impl fmt::Display for Match {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let starts = self.windows.iter().map(|window| Some(window.0));
        let bounds = starts.chain(self.windows.last().map(|window| window.1));
        let shown = |bound: Option<f64>| bound.map_or("end".into(), |s| shown_seconds(s) + " s");
        let mut parts = vec![
            shown_pairs(&self.run),
            shown_pairs(&self.values),
            bounds.map(shown).collect::<Vec<_>>().join(" → "),
        ];
        parts.extend(self.verdict.map(|verdict| match verdict {
            Verdict::Pass => "pass".to_owned(),
            Verdict::Fail => format!("FAIL: {}", self.reason.as_deref().unwrap_or_default()),
        }));
        parts.retain(|part| !part.is_empty());
        out.write_str(&parts.join("  ").replace(char::is_control, "\u{fffd}"))
    }
}

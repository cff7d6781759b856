//! A match, with its JSON and text forms.

use std::collections::BTreeMap;
use std::fmt;

use leafward_sparql::printable;
use serde::{Deserialize, Serialize};

/// One occurrence of the sequence of patterns in a trace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Match {
    /// Identifies the run that contains the match. It is empty if the input has only one run.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub run: BTreeMap<String, String>,
    /// The value of each pattern node and each variable, by name.
    pub values: BTreeMap<String, String>,
    /// The paper's `index`: the match's first configuration, then the last configuration of each
    /// window.
    pub index: Vec<u32>,
    /// The start and end of each window, in seconds. A window that lasts until the end of the trace
    /// has no end.
    pub windows: Vec<(f64, Option<f64>)>,
    /// A match has a verdict only if some pattern has messages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// Explains a failing verdict.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The required messages that were found, and the forbidden message if one was found.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<SeenMessage>,
    /// The position in the input of the change that led to the match. A stable sort of all shards'
    /// matches by position restores the order of an unsharded search.
    #[serde(skip)]
    pub position: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
}

/// A message of the trace that matched a message of a pattern.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SeenMessage {
    /// The index of the pattern, counted from 0.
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

/// Formats seconds to the microsecond, without trailing zeros.
pub(super) fn shown_seconds(seconds: f64) -> String {
    let text = format!("{seconds:.6}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Formats pairs as `a=1 b=2`.
pub(super) fn shown_pairs(pairs: &BTreeMap<String, String>) -> String {
    let pairs: Vec<String> = pairs.iter().map(|(k, v)| format!("{k}={v}")).collect();
    pairs.join(" ")
}

/// Writes one line. Control characters are replaced, so that a name in the trace cannot break the
/// line or drive the terminal.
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
        out.write_str(&printable(&parts.join("  ")))
    }
}

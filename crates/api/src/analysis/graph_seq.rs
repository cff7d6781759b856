//! An Analysis's `graphSeq`. Comments on fields become the text of `kubectl explain`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::scalar::{NameText, ScalarText};

/// Patterns that follow one another with no gap. A value is a constant, a variable such as `?g`, `any`, or `!` before a constant or a variable.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct GraphSeqSpec {
    /// For traces of positions: each label's radio range, such as `{safe: 140, near: 300}`. A link gets the smallest range that covers it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ranges: BTreeMap<String, f64>,
    /// Where the search starts on the trace's own clock, such as `60s`. By default at its beginning.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<ScalarText>,
    /// Where the search ends on the trace's own clock, such as `900s`. By default at its end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<ScalarText>,
    /// Samples the trace this often, such as `1s`. By default each change has its exact time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<ScalarText>,
    /// Gives one match for each set of matches that differ only by a symmetry of the patterns.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fold: bool,
    /// The sequence.
    #[schemars(length(min = 1))]
    pub patterns: Vec<PatternSpec>,
}

/// What holds throughout one window of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PatternSpec {
    /// The nodes that are present. Each name stands for another node of the trace, the same one in every pattern.
    pub nodes: Vec<NameText>,
    /// By node, the attributes that it must have, such as `{a: {group: "?g"}}`. The rest are wildcards.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, BTreeMap<String, ScalarText>>,
    /// Links as `[a, b, label]`; the label is `linked` if it is left out. All other pairs must be unlinked, and `any` matches that too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(inner(length(min = 2, max = 3)))]
    pub links: Vec<Vec<NameText>>,
    /// Messages that must be sent within the window, in this order. With them, each match gets a verdict.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<MessageSpec>,
    /// Messages that must not be sent anywhere in the window.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub never: Vec<MessageSpec>,
}

/// A message between two nodes. What is left out matches anything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MessageSpec {
    /// The node that sends it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<NameText>,
    /// The node that gets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<NameText>,
    /// Its name, such as `recall`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<NameText>,
    /// The attributes that it must have, such as `{rule: "?r"}`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, ScalarText>,
    /// In `messages`: it must not be sent between the required messages before and after it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forbidden: bool,
}

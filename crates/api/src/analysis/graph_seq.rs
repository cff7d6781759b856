//! The `graphSeq` field of an Analysis. Doc comments become the CRD's descriptions.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::scalar::{NameText, ScalarText};

/// A sequence of graph patterns that must follow one another without a gap. A value in a pattern is a constant, a variable such as `?g`, `any`, or `!` before a constant or a variable.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct GraphSeqSpec {
    /// The radio range of each link label, such as `{safe: 140, near: 300}`, for traces of positions. A link gets the label with the smallest range that covers its length.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ranges: BTreeMap<String, f64>,
    /// The time at which the search starts, on the trace's own clock, such as `60s`. The default is the start of the trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<ScalarText>,
    /// The time at which the search ends, on the trace's own clock, such as `900s`. The default is the end of the trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<ScalarText>,
    /// The interval at which the trace is sampled, such as `1s`. By default, each change keeps its exact time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<ScalarText>,
    /// If true, matches that differ only by a symmetry of the patterns are reported as one match.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fold: bool,
    /// The patterns, in the order in which they must occur.
    #[schemars(length(min = 1))]
    pub patterns: Vec<PatternSpec>,
}

/// A graph pattern that must hold throughout one window of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PatternSpec {
    /// The nodes that must be present. Different names stand for different nodes of the trace, and a name stands for the same node in every pattern.
    pub nodes: Vec<NameText>,
    /// The attributes that each node must have, such as `{a: {group: "?g"}}`. An attribute that is not listed may have any value.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, BTreeMap<String, ScalarText>>,
    /// The links that must exist, each as `[a, b, label]`. The default label is `linked`. All other pairs of nodes must be unlinked. The label `any` also matches an unlinked pair.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(inner(length(min = 2, max = 3)))]
    pub links: Vec<Vec<NameText>>,
    /// Messages that must be sent within the window, in this order. If a pattern has messages, each match gets a verdict.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub messages: Vec<MessageSpec>,
    /// Messages that must not be sent at any time in the window.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub never: Vec<MessageSpec>,
}

/// A message between two nodes. An omitted field matches any value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MessageSpec {
    /// The node that sends the message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<NameText>,
    /// The node that receives the message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<NameText>,
    /// The name of the message, such as `recall`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<NameText>,
    /// The attributes that the message must have, such as `{rule: "?r"}`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attributes: BTreeMap<String, ScalarText>,
    /// If true, this entry of `messages` must not be sent between the required messages before and after it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forbidden: bool,
}

//! The emulated nodes, links and clocks of a Scenario. Doc comments become the CRD's descriptions.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::scalar::scalar_as_text;
use crate::{DurationText, NumberText};

/// A glob on the names of nodes, or `{depth: N}`. A structural schema cannot express that choice,
/// so validation checks the value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Selector(pub serde_json::Value);

impl Selector {
    /// Marks a selector in a schema.
    pub const TITLE: &str = "selector";
}

impl JsonSchema for Selector {
    fn schema_name() -> Cow<'static, str> {
        "Selector".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true, "title": Selector::TITLE})
    }
}

/// The emulated speed and power of some nodes. Set either `node` or `select`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SlowNodeSpec {
    /// The name of one node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Selects nodes by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Selector")]
    pub select: Option<Selector>,
    /// How long the node is busy for each step, such as `2ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step_time: Option<DurationText>,
    /// How long the node is busy for each of its rules that reads an input of the step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule_time: Option<DurationText>,
    /// How long the node is busy for each such rule and each current reading that it holds, such as `50us`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fact_time: Option<DurationText>,
    /// How long the node is busy for each message that it sends or takes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message_time: Option<DurationText>,
    /// The number of steps that the node serves at once. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "NumberText")]
    pub cores: Option<NumberText>,
    /// The node's power, from which the results give its energy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watts: Option<WattsSpec>,
}

/// The power that a node draws.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WattsSpec {
    /// The power while the node is idle, in watts.
    pub idle: NumberText,
    /// The power while all its cores are busy, in watts.
    pub busy: NumberText,
}

/// The emulated properties of the link from a node to its parent. Set either `node` or `select`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkSpec {
    /// The child node of the link. If the node moves, the settings apply to its new uplink.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Selects the child nodes of the links by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Selector")]
    pub select: Option<Selector>,
    /// The delay of each message, in each direction, such as `20ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency: Option<DurationText>,
    /// How much the latency varies, such as `2ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jitter: Option<DurationText>,
    /// The bandwidth in bits per second, in each direction, such as `64kbit` or `10Mbit`. By default, there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<BandwidthText>,
    /// The share of packets that are lost, such as `1%` or `0.01`. As on TCP, a lost packet is sent again, so loss acts as delay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "NumberText")]
    pub loss: Option<NumberText>,
}

/// A bandwidth in bits per second, such as `64kbit`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct BandwidthText(#[serde(deserialize_with = "scalar_as_text")] pub String);

/// A skewed clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClockSpec {
    /// The node whose clock is skewed.
    pub node: String,
    /// How far the clock is ahead, such as `300ms`, or behind, such as `-300ms`.
    pub skew: DurationText,
}

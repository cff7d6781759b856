//! The timed events and the churn of a Scenario. Doc comments become the CRD's descriptions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Selector;
use crate::{DurationText, NumberText};

/// An injected fault, or a change to the tree or to its rules.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.cut), has(self.kill), has(self.move), has(self.unplug), has(self.slow), has(self.join), has(self.leave), has(self.moveSensor), has(self.addRule), has(self.removeRule), has(self.editRule)].exists_one(given, given)",
    "message": "give exactly one of cut, kill, move, unplug, slow, join, leave, moveSensor, addRule, removeRule and editRule",
}, {
    "rule": "(has(self.move) || has(self.moveSensor) || has(self.editRule)) == has(self.to)",
    "message": "move, moveSensor and editRule need to, and no other event takes it",
}]))]
pub struct EventSpec {
    /// The time of the event, measured from the start of the run, such as `60s`.
    pub at: DurationText,
    /// The node whose uplink is cut.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cut: Option<String>,
    /// The node whose agent is killed, and then started again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kill: Option<String>,
    /// The node that moves to another parent, together with its subtree.
    #[serde(default, rename = "move", skip_serializing_if = "Option::is_none")]
    pub moved: Option<String>,
    /// The new parent for `move`, the new node for `moveSensor`, or the Rule with the new spec for `editRule`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The sensor that stops sending readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unplug: Option<String>,
    /// The node whose times, as `nodes` gives them, are multiplied by `by`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slow: Option<String>,
    /// The factor for `slow`, such as `10`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "NumberText")]
    pub by: Option<NumberText>,
    /// The node that joins the tree, together with its subtree. Unless it has left before, it is out of the tree until then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub join: Option<String>,
    /// The node that leaves the tree, together with its subtree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub leave: Option<String>,
    /// The sensor that moves to the node that `to` names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub move_sensor: Option<String>,
    /// The Rule that starts to run. Unless it was removed before, it does not run until then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub add_rule: Option<String>,
    /// The Rule that stops running.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remove_rule: Option<String>,
    /// The Rule that takes the spec of the Rule that `to` names. That other Rule does not run itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub edit_rule: Option<String>,
    /// How long the fault lasts, such as `20s`. By default, a cut link, an unplugged sensor or a slowed node stays so until the workload ends, and a killed agent restarts at once. The other events are permanent.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasts: Option<DurationText>,
}

/// Nodes that are killed and restarted at random times. Set either `node` or `select`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ChurnSpec {
    /// The name of one node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Selects nodes by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Selector")]
    pub select: Option<Selector>,
    /// The mean time for which a node is up, such as `2m`. The times are exponentially distributed.
    pub up: DurationText,
    /// The mean time for which a node is down, such as `5s`. The times are exponentially distributed.
    pub down: DurationText,
}

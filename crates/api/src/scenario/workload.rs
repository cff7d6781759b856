//! The readings of a Scenario. Doc comments become the CRD's descriptions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::scalar::list_of_scalars;
use crate::{DurationText, NumberText};

/// A source of readings: either generated values for some sensors, or a recording.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.property), has(self.sensor), has(self.recording)].exists_one(given, given)",
    "message": "give exactly one of property, sensor and recording",
}, {
    "rule": "has(self.recording) || has(self.every)",
    "message": "say with every how often a reading is sent, as in every: 2s",
}, {
    "rule": "!has(self.uniform) || !has(self.chance)",
    "message": "give exactly one of uniform, chance, oneOf, normal and walk",
}]))]
pub struct WorkloadSpec {
    /// Selects every sensor that measures this property. The value is a prefixed name such as `f:temperature`, or a full IRI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<String>,
    /// Selects the sensor with this name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    /// The interval between two readings of each selected sensor, such as `2s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<DurationText>,
    /// How the readings are spread over time. With `periodic`, the default, they are `every` apart. With `poisson`, the intervals are exponentially distributed, and `every` is their mean.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arrivals: Option<String>,
    /// Draws each value uniformly from this range, such as `[0, 10]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 2, max = 2))]
    pub uniform: Option<Vec<f64>>,
    /// The probability that a reading is true (or 1) rather than false (or 0).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub chance: Option<f64>,
    /// Draws each value uniformly from this list, such as `[open, closed]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "list_of_scalars")]
    pub one_of: Option<Vec<serde_json::Value>>,
    /// Draws each value from a normal distribution, such as `{mean: 20, stddev: 2}`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub normal: Option<NormalSpec>,
    /// Takes the values from a random walk, such as `{start: 20, step: 0.5, min: 0, max: 40}`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub walk: Option<WalkSpec>,
    /// The path of a file of readings, in any format that `leafward replay` accepts. The path is relative to the manifest's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recording: Option<String>,
    /// The name of a ConfigMap that holds the recording under its file name, as `kubectl create configmap NAME --from-file FILE` stores it. It is required on a cluster. Without a cluster, the ConfigMap is used if it is among the manifests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<String>,
    /// The playback speed of the recording. A speed of 60 plays one minute each second. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// The time zone of recorded times that do not state one, such as `Europe/Paris`. The default is UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// The order of day and month, for a recording in which it is ambiguous: `dmy`, `mdy` or `ymd`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date_order: Option<String>,
    /// The unit of recorded times that are plain numbers: `s`, `ms`, `us`, `ns` or `spreadsheet`. By default, the unit is inferred from the size of the numbers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_unit: Option<String>,
    /// The decimal mark, for a recording in which it is ambiguous: `point` or `comma`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal_mark: Option<String>,
}

/// A normal distribution.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NormalSpec {
    /// The mean.
    pub mean: NumberText,
    /// The standard deviation.
    pub stddev: NumberText,
}

/// A random walk, in which each value is the previous one plus a normally distributed step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WalkSpec {
    /// The first value.
    pub start: NumberText,
    /// The standard deviation of a step.
    pub step: NumberText,
    /// The lower bound, at which the walk is reflected. By default, there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "NumberText")]
    pub min: Option<NumberText>,
    /// The upper bound, at which the walk is reflected. By default, there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "NumberText")]
    pub max: Option<NumberText>,
}

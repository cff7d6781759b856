//! The resource kinds and their schemas. This crate imports no other crate of the workspace.
//!
//! Every object that a CRD's schema admits must also deserialize, so that one bad object cannot
//! stop a watch.

pub mod analysis;
mod discovery;
mod duration;
mod endpoints;
mod field_error;
pub mod limits;
mod modbus;
mod placement;
mod rule;
mod run;
mod scalar;
pub mod scenario;
mod suggest;
mod topology;

pub use analysis::{Analysis, AnalysisSpec, AnalysisStatus, AnalysisSummary, Verdict};
pub use discovery::{
    DiscoverySpec, HomeAssistantSpec, PatternReadingSpec, SparkplugSpec, TopicPatternSpec,
    Zigbee2MqttSpec,
};
pub use duration::{DurationText, parse_clock_seconds};
pub use endpoints::{
    AlertmanagerSpec, BrokerSpec, EventKind, MqttSinkSpec, MqttSourceSpec, SecretRef, SinkOptions,
    SinkSpec, TroubleStatus, UrlText, WebhookSpec,
};
pub use field_error::{ConfigMapKey, FieldError, FieldPath, PathStep, TextPosition};
pub use modbus::{ByteOrder, ModbusEncoding, ModbusSpec};
pub use placement::Placement;
pub use rule::{
    AfterEvent, AfterSpec, Delivery, OnMissing, Output, Rule, RuleSpec, RuleStatus, Severity,
    Strategy,
};
pub use run::{EVENTS_FILE, Phase, REPORT_FILE, RESULTS_FILE, SUMMARY_FILE, TRACE_FILE};
pub use scalar::{NameText, NumberText, ScalarText, text_of};
pub use scenario::{
    DelayMs, MeanMs, Mechanism, Scenario, ScenarioSpec, ScenarioStatus, VariantSummary,
};
pub use suggest::{did_you_mean, nearest, quoted};
pub use topology::{
    BalanceSpec, ContextSource, Entailment, FailoverSpec, NodeSpec, SensorSpec, SensorType,
    Topology, TopologySpec, TopologyStatus,
};

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;

pub const GROUP: &str = "leafward.dev";
pub const API_VERSION: &str = "leafward.dev/v1alpha1";

/// Returns the CustomResourceDefinition of each kind.
pub fn crds() -> Vec<CustomResourceDefinition> {
    vec![
        Topology::crd(),
        Rule::crd(),
        Scenario::crd(),
        Analysis::crd(),
    ]
}

//! Validates a Scenario, and converts it to the form that the runner takes.

mod events;
mod links;
mod recording;
mod workload;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::{REPEAT_MAX, RUN_MAX_HOURS};
use leafward_api::scenario::ExpectSpec;
use leafward_api::{DurationText, FieldError, FieldPath, Scenario, did_you_mean, quoted};
use leafward_engine::Sensor;
use leafward_protocol::NodeConfig;

use super::{Errors, ValidTopology, names};
use crate::scenario::{Expectations, ValidScenario};

/// Validates a Scenario against its topology. `config_maps` must be from its namespace.
///
/// A recording that is in no ConfigMap is looked up relative to `folder`, which is the manifest's
/// folder. On a cluster, `folder` is `None`.
pub fn validate_scenario(
    scenario: &Scenario,
    topology: &ValidTopology,
    config_maps: &[ConfigMap],
    folder: Option<&Path>,
) -> Result<ValidScenario, Vec<FieldError>> {
    let spec = &scenario.spec;
    let path = FieldPath::in_spec;
    let mut errors = Errors::default();
    let lookup = TopologyIndex::of(topology);
    let name = names::object_name(&scenario.metadata, &mut errors);
    let duration = errors.ok(run_duration(&spec.duration, path("duration")));
    let seed = errors.count(spec.seed, 0..=i64::MAX, path("seed"));
    let repeat = errors.count(spec.repeat, 1..=REPEAT_MAX as i64, path("repeat"));
    for (index, mechanism) in spec.compare.iter().enumerate() {
        if spec.compare[..index].contains(mechanism) {
            let message = format!("{} is given twice", mechanism.name());
            let advice = "use `repeat` for more runs of each";
            errors.advise(path("compare").index(index), message, advice);
        }
    }
    let sources = recording::RecordingSources {
        config_maps,
        folder,
    };
    let workloads = workload::read(&spec.workload, &lookup, &sources, &mut errors);
    let application_at = match &spec.application_at {
        Some(name) => errors.ok(lookup.node(name, path("applicationAt"))),
        None => topology.nodes.first(),
    };
    let links = links::read(&spec.links, &lookup, &mut errors);
    let clocks = links::clocks(&spec.clocks, &lookup, &mut errors);
    let events = events::read(&spec.events, duration, &lookup, &mut errors);
    let expect = spec
        .expect
        .as_ref()
        .map(|written| expectations(written, &mut errors));
    match (duration, application_at) {
        (Some(duration), Some(application_at)) if errors.0.is_empty() => Ok(ValidScenario {
            name,
            topology: topology.name.clone(),
            duration,
            seed: seed.unwrap_or(0),
            repeat: repeat.unwrap_or(1) as u32,
            compare: spec.compare.clone(),
            workloads,
            application_at: application_at.name.clone(),
            links,
            clocks,
            events,
            expect: expect.unwrap_or_default(),
        }),
        _ => Err(errors.0),
    }
}

fn run_duration(text: &DurationText, path: FieldPath) -> Result<Duration, FieldError> {
    match text.parse(path.clone())? {
        Duration::ZERO => Err(FieldError::new(path, "a run of 0 would send no reading")
            .suggest("give it a length, such as `30s`")),
        duration if duration > Duration::from_hours(RUN_MAX_HOURS) => {
            let message = format!("{} is over the limit of {RUN_MAX_HOURS}h", quoted(&text.0));
            Err(FieldError::new(path, message))
        }
        duration => Ok(duration),
    }
}

fn expectations(written: &ExpectSpec, errors: &mut Errors) -> Expectations {
    let path = |field: &str| FieldPath::of(&["spec", "expect", field]);
    Expectations {
        p50: errors.duration(&written.p50, path("p50")),
        p90: errors.duration(&written.p90, path("p90")),
        p99: errors.duration(&written.p99, path("p99")),
        max: errors.duration(&written.max, path("max")),
        lost: errors.count(written.lost, 0..=i64::MAX, path("lost")),
    }
}

/// Looks up a topology's nodes and sensors by name.
struct TopologyIndex<'a> {
    topology: &'a ValidTopology,
    nodes: HashMap<&'a str, &'a NodeConfig>,
    sensors: HashMap<&'a str, &'a Arc<Sensor>>,
}

impl<'a> TopologyIndex<'a> {
    fn of(topology: &'a ValidTopology) -> Self {
        let nodes = topology.nodes.iter();
        TopologyIndex {
            topology,
            nodes: nodes.map(|node| (&*node.name, node)).collect(),
            sensors: topology
                .sensors()
                .map(|sensor| (&*sensor.name, sensor))
                .collect(),
        }
    }

    fn node(&self, name: &str, path: FieldPath) -> Result<&'a NodeConfig, FieldError> {
        self.nodes.get(name).copied().ok_or_else(|| {
            let names = self.topology.nodes.iter().map(|node| &*node.name);
            FieldError::new(path, format!("there is no node {}", quoted(name)))
                .suggest(did_you_mean(name, "nodes", names))
        })
    }

    fn node_with_uplink(&self, name: &str, path: FieldPath) -> Result<&'a NodeConfig, FieldError> {
        let node = self.node(name, path.clone())?;
        if node.parent.is_none() {
            let message = format!("{} is the root, which has no uplink", quoted(name));
            return Err(
                FieldError::new(path, message).suggest("name the node at the link's lower end")
            );
        }
        Ok(node)
    }

    fn sensor(&self, name: &str, path: FieldPath) -> Result<&'a Arc<Sensor>, FieldError> {
        self.sensors.get(name).copied().ok_or_else(|| {
            let names = self.topology.sensors().map(|sensor| &*sensor.name);
            FieldError::new(path, format!("there is no sensor {}", quoted(name)))
                .suggest(did_you_mean(name, "sensors", names))
        })
    }
}

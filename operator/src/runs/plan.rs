//! The fetch and validate steps of a Scenario, with its Topology, Rules and ConfigMaps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;
use leafward_api::{Scenario, quoted};
use leafward_manifest::{
    References, ScenarioInputs, validate_rules, validate_scenario, validate_topology,
};

use super::run::Run;
use super::status::Blocker;
use crate::control::ScenarioWork;
use crate::fetch::{self, CachedRule, CachedTopology, Key, Version};
use crate::k8s::cannot;
use crate::task::off_thread;
use crate::validate::describe;

/// The certificates of all nodes must fit in one Secret.
const NODES_MAX: usize = 500;

/// A valid Scenario with everything that it refers to.
pub struct Plan {
    pub work: ScenarioWork,
    pub time_limit: Duration,
}

/// The versions of the Topology, the Rules and the ConfigMaps.
type Inputs = (Option<Version>, Vec<Version>, BTreeMap<String, String>);
type Planned = Result<Arc<Plan>, Blocker>;

/// Caches the last plan, with the versions of the objects that it was made from.
#[derive(Default)]
pub struct Planner(Option<(Inputs, Planned)>);

impl Planner {
    /// Makes no request unless one of the plan's inputs has changed.
    pub async fn plan(&mut self, run: &Run, scenario: &Scenario) -> Result<Planned, String> {
        let (cache, namespace) = (&run.shared.cache, &run.owner.key.namespace);
        let key = Key::new(namespace, &scenario.spec.topology);
        let (topology, rules) = (cache.topologies.get(&key), cache.rules_for(&key));
        let names = topology.iter().flat_map(|found| found.config_map_names());
        let recordings = References::of(&scenario.spec).config_maps;
        let inputs: Inputs = (
            topology.as_ref().map(|topology| topology.version()),
            rules.iter().map(|rule| rule.version()).collect(),
            cache.config_map_versions(
                namespace,
                names.chain(recordings.iter().map(String::as_str)),
            ),
        );
        if let Some((_, plan)) = self.0.as_ref().filter(|(known, _)| *known == inputs) {
            return Ok(plan.clone());
        }
        let names = inputs.2.keys().cloned().collect();
        let config_maps = fetch::config_maps(&run.shared.client, namespace, names).await;
        let config_maps = config_maps.map_err(cannot("read a ConfigMap"))?;
        let scenario = scenario.clone();
        let plan = off_thread(move || validate(scenario, topology, &rules, config_maps)).await?;
        self.0 = Some((inputs, plan.clone()));
        Ok(plan)
    }
}

fn validate(
    scenario: Scenario,
    topology: Option<Arc<CachedTopology>>,
    rules: &[Arc<CachedRule>],
    config_maps: Vec<ConfigMap>,
) -> Planned {
    let Some(topology) = topology else {
        let name = quoted(&scenario.spec.topology);
        let message = format!("There is no Topology {name} in this namespace.");
        return Err(("TopologyNotFound", message));
    };
    let topology = topology.object.clone();
    let topology = topology.map_err(|cause| ("TopologyInvalid", cause))?;
    let invalid_rule = |name: &str, cause: String| {
        let message = format!("The Rule {name} is not valid.\n{cause}");
        ("RuleInvalid", message)
    };
    let read = |rule: &Arc<CachedRule>| {
        let object = rule.object.clone();
        object.map_err(|cause| invalid_rule(&rule.name, cause))
    };
    let rules = rules.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    let valid = validate_topology(&topology, &config_maps)
        .map_err(|errors| ("TopologyInvalid", describe(&errors)))?;
    if valid.nodes.len() > NODES_MAX {
        let message = format!(
            "On a cluster, a Scenario's Topology may have {NODES_MAX} nodes; `leafward run` takes more."
        );
        return Err(("Invalid", message));
    }
    for (rule, result) in rules.iter().zip(validate_rules(&valid, &rules)) {
        result.map_err(|errors| invalid_rule(&rule.name_any(), describe(&errors)))?;
    }
    let inputs = ScenarioInputs {
        topologies: &[(&topology, valid.into())],
        rules: &rules,
        config_maps: &config_maps,
        folder: None,
    };
    let time_limit = validate_scenario(&scenario, &inputs)
        .map_err(|errors| ("Invalid", describe(&errors)))?
        .time_limit();
    let work = ScenarioWork {
        scenario,
        topology,
        rules,
        config_maps,
        hosts: Vec::new(),
    };
    Ok(Arc::new(Plan { work, time_limit }))
}

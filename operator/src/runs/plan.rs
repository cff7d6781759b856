//! The fetch and validate steps of a Scenario, with its Topologies, Rules and ConfigMaps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;
use leafward_api::scenario::ClockKind;
use leafward_api::{Rule, Scenario, Topology, quoted};
use leafward_manifest::{
    References, ScenarioInputs, ValidSweep, validate_rules, validate_scenario, validate_topology,
};

use super::run::Run;
use super::status::Blocker;
use crate::control::ScenarioWork;
use crate::fetch::{self, CachedRule, CachedTopology, Key, Version};
use crate::k8s::cannot;
use crate::names;
use crate::task::off_thread;
use crate::validate::describe;

/// With a real clock, the certificates of all nodes must fit in one Secret.
const NODES_MAX: usize = 500;
const PARALLELISM_DEFAULT: usize = 4;

/// A valid Scenario with everything that it refers to.
pub struct Plan {
    pub work: ScenarioWork,
    pub time_limit: Duration,
    /// The number of pods that share the runs, if the clock is virtual.
    pub shard_count: usize,
    /// A digest of all that the results depend on.
    pub digest: String,
}

/// The versions of the Topologies, the Rules and the ConfigMaps.
type Inputs = (Vec<Option<Version>>, Vec<Version>, BTreeMap<String, String>);
type Planned = Result<Arc<Plan>, Blocker>;
/// Each Topology that the Scenario names, if it exists.
type Topologies = BTreeMap<String, Option<Arc<CachedTopology>>>;

/// Caches the last plan, with the versions of the objects that it was made from.
#[derive(Default)]
pub struct Planner(Option<(Inputs, Planned)>);

impl Planner {
    /// Makes no request unless one of the plan's inputs has changed.
    pub async fn plan(&mut self, run: &Run, scenario: &Scenario) -> Result<Planned, String> {
        let (cache, namespace) = (&run.shared.cache, &run.owner.key.namespace);
        let references = References::of(&scenario.spec);
        let key = |name: &String| Key::new(namespace, name);
        let named = references.topologies.iter();
        let topologies: Topologies = named
            .map(|name| (name.clone(), cache.topologies.get(&key(name))))
            .collect();
        let rule_topologies = references.rule_topologies.iter();
        let rules = Vec::from_iter(rule_topologies.flat_map(|name| cache.rules_for(&key(name))));
        let inputs: Inputs = {
            let contexts = topologies
                .values()
                .flatten()
                .flat_map(|found| found.config_map_names());
            let recordings = references.config_maps.iter().map(String::as_str);
            (
                topologies
                    .values()
                    .map(|found| Some(found.as_ref()?.version()))
                    .collect(),
                rules.iter().map(|rule| rule.version()).collect(),
                cache.config_map_versions(namespace, contexts.chain(recordings)),
            )
        };
        if let Some((_, plan)) = self.0.as_ref().filter(|(known, _)| *known == inputs) {
            return Ok(plan.clone());
        }
        let names = inputs.2.keys().cloned().collect();
        let config_maps = fetch::config_maps(&run.shared.client, namespace, names).await;
        let config_maps = config_maps.map_err(cannot("read a ConfigMap"))?;
        let scenario = scenario.clone();
        let plan = off_thread(move || make(scenario, &topologies, &rules, config_maps)).await?;
        self.0 = Some((inputs, plan.clone()));
        Ok(plan)
    }
}

fn make(
    scenario: Scenario,
    topologies: &Topologies,
    rules: &[Arc<CachedRule>],
    config_maps: Vec<ConfigMap>,
) -> Planned {
    let read_topology = |(name, found): (&String, &Option<Arc<CachedTopology>>)| {
        let Some(found) = found else {
            let message = format!("There is no Topology {} in this namespace.", quoted(name));
            return Err(("TopologyNotFound", message));
        };
        found
            .object
            .clone()
            .map_err(|cause| invalid_topology(name, cause))
    };
    let read_rule = |rule: &Arc<CachedRule>| {
        let object = rule.object.clone();
        object.map_err(|cause| invalid_rule(&rule.name, cause))
    };
    let topologies = topologies
        .iter()
        .map(read_topology)
        .collect::<Result<Vec<_>, _>>()?;
    let rules = rules.iter().map(read_rule).collect::<Result<Vec<_>, _>>()?;
    let sweep = validate(&scenario, &topologies, &rules, &config_maps)?;
    if sweep.clock() == ClockKind::Real {
        check_agent_pods(&topologies)?;
    }
    let parallelism = scenario.spec.parallelism;
    let parallelism = parallelism.map_or(PARALLELISM_DEFAULT, |count| count as usize);
    let mut topologies = topologies.into_iter();
    let no_topology = || ("Invalid", "spec.topology: it names no Topology".to_owned());
    let work = ScenarioWork {
        scenario,
        topology: topologies.next().ok_or_else(no_topology)?,
        other_topologies: topologies.collect(),
        rules,
        config_maps,
        hosts: Vec::new(),
    };
    Ok(Arc::new(Plan {
        work,
        time_limit: sweep.time_limit(),
        shard_count: parallelism.min(sweep.run_count() as usize),
        digest: names::digest(&&*sweep.manifests),
    }))
}

/// Validates a Scenario with the objects that it refers to. Its pods do so again.
pub fn validate(
    scenario: &Scenario,
    topologies: &[Topology],
    rules: &[Rule],
    config_maps: &[ConfigMap],
) -> Result<ValidSweep, Blocker> {
    let mut trees = Vec::new();
    for topology in topologies {
        let valid = validate_topology(topology, config_maps)
            .map_err(|errors| invalid_topology(&topology.name_any(), describe(&errors)))?;
        let own = rules.iter().filter(|rule| rule.spec.topology == valid.name);
        let own = Vec::from_iter(own.cloned());
        for (rule, result) in own.iter().zip(validate_rules(&valid, &own)) {
            result.map_err(|errors| invalid_rule(&rule.name_any(), describe(&errors)))?;
        }
        trees.push((topology, Arc::new(valid)));
    }
    let inputs = ScenarioInputs {
        topologies: &trees,
        rules,
        config_maps,
        folder: None,
    };
    validate_scenario(scenario, &inputs).map_err(|errors| ("Invalid", describe(&errors)))
}

/// Refuses what one pod for each node cannot run.
fn check_agent_pods(topologies: &[Topology]) -> Result<(), Blocker> {
    let message = match topologies {
        [only] if only.spec.nodes.len() <= NODES_MAX => return Ok(()),
        [_] => format!(
            "On a cluster, a Scenario with a real clock may have {NODES_MAX} nodes; `clock: virtual` and `leafward run` take more."
        ),
        _ => "On a cluster, a Scenario with a real clock has a pod for each node of one Topology, so `topology` cannot vary; use `clock: virtual`, or a Scenario for each Topology.".to_owned(),
    };
    Err(("Invalid", message))
}

fn invalid_topology(name: &str, cause: String) -> Blocker {
    let message = format!("The Topology {name} is not valid.\n{cause}");
    ("TopologyInvalid", message)
}

fn invalid_rule(name: &str, cause: String) -> Blocker {
    let message = format!("The Rule {name} is not valid.\n{cause}");
    ("RuleInvalid", message)
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::fetch::summary;
    use crate::fixtures::{self, QUERY};

    fn tree(name: &str) -> Arc<CachedTopology> {
        let sensor = json!({"name": "t", "feature": "f:a", "property": "f:temperature"});
        let spec = json!({"prefixes": {"f": "https://example.org/f#"}, "nodes": [{"name": name, "sensors": [sensor]}]});
        let object = json!({"metadata": {"name": name, "uid": name}, "spec": spec});
        summary::resource(serde_json::from_value(object).unwrap()).unwrap()
    }

    /// Plans a sweep in a namespace with the Topologies `small` and `large`, and a Rule of `plant`.
    pub fn plan(fields: Value, rule: Arc<CachedRule>) -> Planned {
        let mut spec = json!({
            "topology": "$(tree)", "rulesFrom": "plant", "duration": "1s", "clock": "virtual",
            "parameters": {"tree": ["small", "large"]},
            "workload": [{"sensor": "t", "every": "1s", "chance": 0.5}],
        });
        for (name, value) in fields.as_object().unwrap() {
            spec[name] = value.clone();
        }
        let scenario = Scenario::new("trial", serde_json::from_value(spec).unwrap());
        let found = |name: String| {
            let exists = ["small", "large"].contains(&&*name);
            (name.clone(), exists.then(|| tree(&name)))
        };
        let topologies = References::of(&scenario.spec)
            .topologies
            .into_iter()
            .map(found);
        make(scenario, &topologies.collect(), &[rule], Vec::new())
    }

    #[test]
    fn no_pod_is_without_a_run() {
        let shard_count = |fields| {
            plan(fields, fixtures::rule("hot", 1, QUERY))
                .unwrap()
                .shard_count
        };
        assert_eq!(shard_count(json!({})), 2);
        assert_eq!(shard_count(json!({"seeds": [1, 2, 3]})), 4);
        assert_eq!(
            shard_count(json!({"seeds": [1, 2, 3], "parallelism": 64})),
            6
        );
    }

    #[test]
    fn the_digest_follows_the_specs_and_not_their_generations() {
        let digest = |generation, query: &str| {
            let rule = fixtures::rule("hot", generation, query);
            plan(json!({}), rule).unwrap().digest.clone()
        };
        assert_eq!(digest(1, QUERY), digest(3, QUERY));
        assert_ne!(digest(1, QUERY), digest(1, &QUERY.replace("30", "31")));
    }

    #[test]
    fn what_cannot_run_is_refused_with_its_cause() {
        for (fields, query, reason, cause) in [
            (
                json!({"clock": "real"}),
                QUERY,
                "Invalid",
                "`topology` cannot vary",
            ),
            (
                json!({"parameters": {"tree": ["tiny"]}}),
                QUERY,
                "TopologyNotFound",
                "`tiny`",
            ),
            (
                json!({"topology": "$(tre)"}),
                QUERY,
                "Invalid",
                "did you mean `tree`?",
            ),
            (json!({}), "CONSTRUCT", "Invalid", "Rule `hot` is not valid"),
        ] {
            let refusal = plan(fields, fixtures::rule("hot", 1, query)).err().unwrap();
            assert!(
                refusal.0 == reason && refusal.1.contains(cause),
                "{refusal:?}"
            );
        }
    }
}

//! A Scenario gathered with its Topology, Rules and ConfigMaps, and validated.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use kube::ResourceExt;
use leafward_api::{Scenario, quoted};
use leafward_manifest::{validate_rules, validate_scenario, validate_topology};
use serde_json::{Value, json};

use super::objects::Run;
use crate::control::ScenarioWork;
use crate::describe_error;
use crate::fetch::{self, Key};
use crate::reconcile::off_thread;
use crate::validate::describe;

/// Their certificates must fit in one Secret.
const NODES_MAX: usize = 500;

/// A reason and a message.
pub type Obstacle = (&'static str, String);

pub struct Plan {
    pub work: ScenarioWork,
    pub time_limit: Duration,
}

#[derive(Default)]
pub struct Planner {
    /// With the versions of all that it was made from.
    last: Option<(Value, Result<Arc<Plan>, Obstacle>)>,
}

impl Planner {
    pub fn has_met_obstacle(&self) -> bool {
        matches!(self.last, Some((_, Err(_))))
    }

    /// Makes no request unless something that it is made from has changed.
    pub async fn plan(
        &mut self,
        run: &Run,
        scenario: &Scenario,
    ) -> Result<Result<Arc<Plan>, Obstacle>, String> {
        let (cache, namespace) = (&run.shared.cache, &run.key.namespace);
        let key = Key::new(namespace, &scenario.spec.topology);
        let (topology, rules) = (cache.topologies.get(&key), cache.rules_for(&key));
        let config_map_versions: BTreeMap<String, String> = topology
            .iter()
            .flat_map(|topology| topology.config_map_names())
            .chain(scenario.spec.config_map_names())
            .filter_map(|name| {
                Some((
                    name.to_owned(),
                    cache.config_maps.get(&Key::new(namespace, name))?,
                ))
            })
            .collect();
        let versions = json!([
            topology.as_ref().map(|seen| (&seen.uid, seen.generation)),
            Vec::from_iter(rules.iter().map(|seen| (&seen.uid, seen.generation))),
            config_map_versions,
        ]);
        if let Some((_, plan)) = self.last.as_ref().filter(|(known, _)| *known == versions) {
            return Ok(plan.clone());
        }
        let names = config_map_versions.into_keys().collect();
        let config_maps = fetch::config_maps(&run.shared.client, namespace, names)
            .await
            .map_err(|error| format!("cannot read a ConfigMap: {}", describe_error(&error)))?;
        let scenario = scenario.clone();
        let plan = off_thread(move || {
            let missing = format!(
                "There is no Topology {} in this namespace.",
                quoted(&key.name)
            );
            let topology = topology.ok_or(("TopologyNotFound", missing))?;
            let read = |seen: &Arc<fetch::SeenRule>| {
                seen.object
                    .clone()
                    .map_err(|cause| rule_obstacle(&seen.name, &cause))
            };
            let work = ScenarioWork {
                scenario,
                topology: topology
                    .object
                    .clone()
                    .map_err(|cause| ("TopologyInvalid", cause))?,
                rules: rules.iter().map(read).collect::<Result<_, _>>()?,
                config_maps,
                hosts: Vec::new(),
            };
            let time_limit = validate(&work)?;
            Ok(Arc::new(Plan { work, time_limit }))
        })
        .await?;
        self.last = Some((versions, plan.clone()));
        Ok(plan)
    }
}

fn rule_obstacle(name: &str, cause: &str) -> Obstacle {
    (
        "RuleInvalid",
        format!("The Rule {name} is not valid.\n{cause}"),
    )
}

/// Returns how long the runs may take.
fn validate(work: &ScenarioWork) -> Result<Duration, Obstacle> {
    let topology = validate_topology(&work.topology, &work.config_maps)
        .map_err(|faults| ("TopologyInvalid", describe(&faults)))?;
    if topology.nodes.len() > NODES_MAX {
        return Err((
            "Invalid",
            format!(
                "On a cluster, a Scenario's Topology may have {NODES_MAX} nodes; `leafward run` takes more."
            ),
        ));
    }
    for (rule, outcome) in work
        .rules
        .iter()
        .zip(validate_rules(&topology, &work.rules))
    {
        outcome.map_err(|faults| rule_obstacle(&rule.name_any(), &describe(&faults)))?;
    }
    let scenario = validate_scenario(&work.scenario, &topology, &work.config_maps, None)
        .map_err(|faults| ("Invalid", describe(&faults)))?;
    Ok(leafward_experiment::time_limit(&scenario))
}

//! A Scenario: a pod for each node, placed as the Topology says, and one for the runner.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use leafward_api::{
    Placement, Scenario, ScenarioStatus, quoted, validate_rules, validate_scenario,
    validate_topology,
};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::Driver;
use super::jobs::{self, RUNNER};
use super::keys::Keys;
use super::objects::{Found, Keep, Run};
use super::pods::{self, Health};
use super::standing::{Standing, Step};
use crate::control::{
    CallError, Host, JOB_NAME, Request, ScenarioFigures, ScenarioWork, State, Work,
};
use crate::fetch::{self, Cache, Key, Seen, Store};
use crate::reconcile::off_thread;
use crate::report::{Readiness, list};
use crate::validate::describe;
use crate::{describe_error, names, pod_spec};

/// Their certificates must fit in one Secret.
const NODES_MAX: usize = 500;
/// Meanwhile the pods that have started take room from others.
const START_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// Beyond the runs themselves: starting, and an operator that is away when they end.
const DEADLINE_MARGIN: Duration = Duration::from_secs(6 * 60 * 60);

/// A reason and a message.
type Obstacle = (&'static str, String);

struct Plan {
    work: ScenarioWork,
    time_limit: Duration,
}

#[derive(Default)]
pub struct Conductor {
    keys: Keys,
    /// With the versions of all that it was made from.
    plan: Option<(Value, Result<Arc<Plan>, Obstacle>)>,
    /// Since when it has waited for its pods.
    waiting_since: Option<Instant>,
}

impl Driver for Conductor {
    type Object = Scenario;
    type Status = ScenarioStatus;
    const KEEP: Keep = Keep::Results;

    fn store(cache: &Cache) -> &Store<Arc<Seen<Scenario, ScenarioStatus>>> {
        &cache.scenarios
    }

    fn standing(status: &ScenarioStatus) -> Standing {
        let ScenarioStatus {
            phase,
            progress,
            conditions,
            observed_generation,
            start_time,
            completion_time,
            stored,
            ..
        } = status.clone();
        Standing {
            phase,
            progress,
            conditions,
            observed_generation,
            start_time,
            completion_time,
            stored,
        }
    }

    fn status(step: Step, generation: i64, before: &Standing) -> ScenarioStatus {
        let mut variants = Vec::new();
        let Standing {
            phase,
            progress,
            conditions,
            observed_generation,
            start_time,
            completion_time,
            stored,
        } = before.after(step, generation, |index| {
            let Ok(figures) = serde_json::from_value::<ScenarioFigures>(index.figures.clone())
            else {
                return Readiness::no("RunFailed", "Its stored figures cannot be read.");
            };
            variants = figures.variants;
            let say = |sentences: &[String]| [sentences, &figures.warnings].concat().join("\n");
            match figures.failures.is_empty() {
                true => Readiness::yes(
                    "Succeeded",
                    say(&["Every run has ended, and no expectation has failed.".into()]),
                ),
                false => Readiness::no("ExpectationFailed", say(&figures.failures)),
            }
        });
        ScenarioStatus {
            phase,
            progress,
            conditions,
            observed_generation,
            start_time,
            completion_time,
            stored,
            variants,
        }
    }

    async fn advance(
        &mut self,
        run: &Run,
        scenario: &Scenario,
        has_started: bool,
    ) -> Result<Step, String> {
        if has_started {
            self.plan = None;
            return self.follow(run).await;
        }
        let was_planned = !matches!(self.plan, Some((_, Err(_))));
        match self.plan(run, scenario).await? {
            Ok(plan) => self.start(run, &plan).await,
            Err((reason, message)) => {
                if was_planned {
                    run.sweep(Keep::Results).await?;
                    (self.keys, self.waiting_since) = Default::default();
                }
                Ok(Step::Waiting(reason, message))
            }
        }
    }
}

impl Conductor {
    /// Makes no request unless something that it is made from has changed.
    async fn plan(
        &mut self,
        run: &Run,
        scenario: &Scenario,
    ) -> Result<Result<Arc<Plan>, Obstacle>, String> {
        let (cache, namespace) = (&run.shared.cache, &run.key.namespace);
        let key = Key::new(namespace, &scenario.spec.topology);
        let (topology, rules) = (cache.topologies.get(&key), cache.rules_for(&key));
        let config_map_versions: BTreeMap<String, String> = (topology.iter())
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
        if let Some((_, plan)) = self.plan.as_ref().filter(|(known, _)| *known == versions) {
            return Ok(plan.clone());
        }
        let names = config_map_versions.into_keys().collect();
        let config_maps = (fetch::config_maps(&run.shared.client, namespace, names).await)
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
                topology: (topology.object.clone()).map_err(|cause| ("TopologyInvalid", cause))?,
                rules: rules.iter().map(read).collect::<Result<_, _>>()?,
                config_maps,
                hosts: Vec::new(),
            };
            let time_limit = validate(&work)?;
            Ok(Arc::new(Plan { work, time_limit }))
        })
        .await?;
        self.plan = Some((versions, plan.clone()));
        Ok(plan)
    }

    async fn start(&mut self, run: &Run, plan: &Plan) -> Result<Step, String> {
        let nodes = &plan.work.topology.spec.nodes;
        let holders: Vec<&str> = (nodes.iter().map(|node| &*node.name))
            .chain([JOB_NAME])
            .collect();
        let secret_name = run.object_name("keys", &holders.join(" "));
        self.keys.provide(run, &secret_name, &holders).await?;
        let (wanted, found) = (build_jobs(run, plan, &secret_name), run.find().await?);
        run.sync_jobs(&wanted, &found).await?;

        let (mut hosts, mut runner, mut causes) = (Vec::new(), None, Vec::new());
        let is_wanted =
            |job: &&Job| (wanted.iter()).any(|wanted| wanted["metadata"]["name"] == job.name_any());
        for job in found.jobs.iter().filter(is_wanted) {
            match (pods::health_of_only_pod(job, &found), node_of(job)) {
                (Health::Ended(cause), _) => return Ok(pod_failure(job, &cause)),
                (Health::Waiting(cause, uid), _) => {
                    let cause = pods::explain(run, cause, uid.filter(|_| causes.is_empty())).await;
                    causes.push(format!("{}: {cause}", title(job)));
                }
                (Health::Up(pod, ip), None) => {
                    runner = Some(pods::reach(run, &mut self.keys, pod, ip).await?)
                }
                (Health::Up(pod, ip), Some(node)) => hosts.push(Host {
                    node: node.clone(),
                    ip,
                    machine: (pod.spec.as_ref().and_then(|spec| spec.node_name.clone()))
                        .unwrap_or_default(),
                }),
            }
        }
        if let Some(runner) = runner.filter(|_| hosts.len() == nodes.len()) {
            let work = Work::Scenario(Box::new(ScenarioWork {
                hosts,
                ..plan.work.clone()
            }));
            let body = serde_json::to_vec(&work).map_err(|error| error.to_string())?;
            match runner.call(&Request::Start, &body).await {
                Ok(_) => return Ok(Step::Running("0%".into())),
                Err(CallError::Refused(cause)) => {
                    return Ok(Step::Failed("RunFailed", format!("the runner: {cause}")));
                }
                Err(CallError::NoAnswer(_)) => {
                    causes.push("the runner: it does not answer yet".into())
                }
            }
        }
        let causes = list(&causes, "\n");
        if self
            .waiting_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            > START_TIMEOUT
        {
            let minutes = START_TIMEOUT.as_secs() / 60;
            return Ok(Step::Failed(
                "PodFailed",
                format!("Its pods have not started within {minutes} minutes.\n{causes}"),
            ));
        }
        Ok(Step::Waiting(
            "PodsNotReady",
            format!("Its pods are on their way.\n{causes}")
                .trim_end()
                .into(),
        ))
    }

    async fn follow(&mut self, run: &Run) -> Result<Step, String> {
        let (found, index_name) = (run.find().await?, run.index_name(None));
        if found.has_config_map(&index_name) {
            let index = run.index(&index_name).await?;
            return Ok(Step::Stored(index_name, index));
        }
        let Some(job) = found.jobs.iter().find(|job| node_of(job).is_none()) else {
            return Ok(Step::Failed(
                "PodFailed",
                "the runner: its Job was deleted".into(),
            ));
        };
        let (pod, ip) = match pods::health_of_only_pod(job, &found) {
            Health::Up(pod, ip) => (pod, ip),
            Health::Ended(cause) => return Ok(pod_failure(job, &cause)),
            Health::Waiting(cause, _) => {
                return Ok(Step::Waiting(
                    "PodsNotReady",
                    format!("the runner: {cause}"),
                ));
            }
        };
        let runner = pods::reach(run, &mut self.keys, pod, ip).await?;
        let step = match runner.state().await {
            Ok(State::Done(outcome)) => {
                let index = run
                    .store(
                        (&runner, &pod.uid().unwrap_or_default()),
                        outcome,
                        None,
                        &found,
                    )
                    .await?;
                return Ok(Step::Stored(index_name, index));
            }
            Ok(State::Working { progress }) => Step::Running(progress),
            Ok(State::Failed { cause }) | Err(CallError::Refused(cause)) => {
                Step::Failed("RunFailed", cause)
            }
            Ok(State::Idle | State::Searched(_)) => pod_failure(job, "it has lost its work"),
            Err(CallError::NoAnswer(_)) => {
                Step::Waiting("PodsNotReady", "the runner: it does not answer".into())
            }
        };
        Ok(lost_agent(&found).unwrap_or(step))
    }
}

/// The figures would be of another experiment than the one that was asked for.
fn lost_agent(found: &Found) -> Option<Step> {
    (found.jobs.iter()).find_map(|job| match pods::health_of_only_pod(job, found) {
        Health::Ended(cause) => Some(pod_failure(job, &cause)),
        _ => None,
    })
}

fn node_of(job: &Job) -> Option<&String> {
    job.labels().get(names::NODE_LABEL)
}

fn title(job: &Job) -> &str {
    node_of(job).map_or("the runner", String::as_str)
}

fn pod_failure(job: &Job, cause: &str) -> Step {
    Step::Failed("PodFailed", format!("{}: {cause}", title(job)))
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

/// They hold the nodes' names and placements, and no text of the Scenario's author.
fn build_jobs(run: &Run, plan: &Plan, secret_name: &str) -> Vec<Value> {
    let deadline = plan.time_limit.saturating_add(DEADLINE_MARGIN);
    let job = |role: &str, component, pod: Value| {
        jobs::job(
            run,
            run.object_name(role, &pod.to_string()),
            component,
            pod,
            deadline,
        )
    };
    let mut all = Vec::new();
    for node in &plan.work.topology.spec.nodes {
        let placement: Placement = node.placement.clone().unwrap_or_default();
        let pod = jobs::agent_pod(
            run,
            &plan.work.topology.name_any(),
            &node.name,
            &placement,
            secret_name,
        );
        let mut agent = job(&node.name, "scenario-agent", pod);
        agent["metadata"]["labels"][names::NODE_LABEL] = json!(node.name);
        let template = &mut agent["spec"]["template"]["metadata"];
        template["labels"][names::NODE_LABEL] = json!(node.name);
        template["annotations"] = pod_spec::scrape_annotations();
        all.push(agent);
        // The root's host is the likeliest to have room, and to reach all others.
        if node.parent.as_deref().is_none_or(str::is_empty) {
            all.push(job(
                "runner",
                RUNNER,
                jobs::worker_pod(run, &placement, secret_name, true),
            ));
        }
    }
    all
}

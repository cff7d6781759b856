//! A Scenario: a pod for each node, placed as the Topology says, and one for the runner.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use leafward_api::{Placement, Scenario, ScenarioStatus};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::Driver;
use super::jobs::{self, RUNNER};
use super::keys::Keys;
use super::objects::{Found, Keep, Run};
use super::plan::{Plan, Planner};
use super::pods::{self, Health};
use super::standing::{Standing, Step};
use crate::control::{
    CallError, Host, JOB_NAME, Request, ScenarioFigures, ScenarioWork, State, Work,
};
use crate::fetch::{Cache, Seen, Store};
use crate::report::{Readiness, list};
use crate::{names, pod_spec};

/// Meanwhile the pods that have started take room from others.
const START_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// Beyond the runs themselves: starting, and an operator that is away when they end.
const DEADLINE_MARGIN: Duration = Duration::from_secs(6 * 60 * 60);

#[derive(Default)]
pub struct Conductor {
    keys: Keys,
    planner: Planner,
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

    fn status(step: Step, generation: i64, before: &Standing) -> ScenarioStatus {
        let mut variants = Vec::new();
        let next = before.after(step, generation, |index| {
            let Ok(figures) = serde_json::from_value::<ScenarioFigures>(index.figures.clone())
            else {
                return Readiness::no("RunFailed", "Its stored figures cannot be read.");
            };
            variants = figures.variants;
            let say = |sentences: &[String]| [sentences, &figures.warnings].concat().join("\n");
            if figures.failures.is_empty() {
                Readiness::yes(
                    "Succeeded",
                    say(&["Every run has ended, and no expectation has failed.".into()]),
                )
            } else {
                Readiness::no("ExpectationFailed", say(&figures.failures))
            }
        });
        ScenarioStatus {
            variants,
            ..next.into()
        }
    }

    async fn advance(
        &mut self,
        run: &Run,
        scenario: &Scenario,
        has_started: bool,
    ) -> Result<Step, String> {
        if has_started {
            self.planner = Planner::default();
            return self.follow(run).await;
        }
        let was_planned = !self.planner.has_met_obstacle();
        match self.planner.plan(run, scenario).await? {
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
    async fn start(&mut self, run: &Run, plan: &Plan) -> Result<Step, String> {
        let nodes = &plan.work.topology.spec.nodes;
        let holders: Vec<&str> = nodes
            .iter()
            .map(|node| &*node.name)
            .chain([JOB_NAME])
            .collect();
        let secret_name = run.object_name("keys", &holders.join(" "));
        self.keys.provide(run, &secret_name, &holders).await?;
        let (wanted, found) = (build_jobs(run, plan, &secret_name), run.find().await?);
        run.sync_jobs(&wanted, &found).await?;

        let (mut hosts, mut runner, mut causes) = (Vec::new(), None, Vec::new());
        let is_wanted = |job: &&Job| {
            wanted
                .iter()
                .any(|wanted| wanted["metadata"]["name"] == job.name_any())
        };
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
                    machine: pod
                        .spec
                        .as_ref()
                        .and_then(|spec| spec.node_name.clone())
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
    found
        .jobs
        .iter()
        .find_map(|job| match pods::health_of_only_pod(job, found) {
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

//! The reconciler of a Scenario, which with a real clock runs as a pod for each node and one for
//! the runner.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use leafward_api::scenario::ClockKind;
use leafward_api::{Scenario, ScenarioStatus};
use tokio::time::Instant;

use super::plan::{Plan, Planner};
use super::pods::{Health, health_of_only_pod};
use super::run::{Keep, Run, RunObjects, has_name};
use super::status::{RunStatus, Step};
use super::{RunKind, results, simulation};
use crate::control::{CallError, Host, JOB_NAME, ScenarioSummary, State, Work};
use crate::fetch::{Cache, Cached, Store};
use crate::names;
use crate::report::{Readiness, list};

/// The wait for all pods is limited, because those that have started take room from other work.
const START_TIMEOUT_MINUTES: u64 = 15;

#[derive(Default)]
pub struct ScenarioReconciler {
    planner: Planner,
    /// With a virtual clock, the plan that the first pods were given.
    simulated: Option<Arc<Plan>>,
    /// When the wait for the pods began.
    waiting_since: Option<Instant>,
}

impl RunKind for ScenarioReconciler {
    type Object = Scenario;
    type Status = ScenarioStatus;
    const KEEP: Keep = Keep::Results;

    fn store(cache: &Cache) -> &Store<Arc<Cached<Scenario, ScenarioStatus>>> {
        &cache.scenarios
    }

    async fn advance(
        &mut self,
        run: &mut Run,
        scenario: &Scenario,
        has_started: bool,
    ) -> Result<Step, String> {
        let is_virtual = scenario.spec.clock == Some(ClockKind::Virtual);
        if has_started && is_virtual {
            return simulation::follow(run, scenario, &mut self.planner, &mut self.simulated).await;
        }
        if has_started {
            // The runner has the work, so the plan's memory can be freed.
            self.planner = Planner::default();
            return follow(run).await;
        }
        // Fetch and validate.
        let plan = match self.planner.plan(run, scenario).await? {
            Ok(plan) => plan,
            Err(blocker) => {
                self.waiting_since = None;
                return run.withdraw(blocker).await;
            }
        };
        if is_virtual {
            return simulation::start(run, self.simulated.insert(plan)).await;
        }
        // Build.
        let topology = &plan.work.topology;
        let nodes = topology.spec.nodes.iter().map(|node| &*node.name);
        let holders: Vec<&str> = nodes.chain([JOB_NAME]).collect();
        let secret_name = &run.owner.object_name("keys", &holders.join(" "));
        let builder = run.job_builder(secret_name);
        let jobs = builder.scenario(topology, plan.time_limit);
        // Apply.
        let mut found = run.apply(secret_name, &holders, &jobs).await?;
        found.jobs.retain(|job| has_name(&jobs, &job.name_any()));
        self.start(run, &plan, &found).await
    }

    fn status(step: Step, generation: i64, before: &RunStatus) -> ScenarioStatus {
        let mut variants = Vec::new();
        let next = before.after(step, generation, |index| {
            let Ok(summary) = serde_json::from_value::<ScenarioSummary>(index.figures.clone())
            else {
                return Readiness::no("RunFailed", "Its stored figures cannot be read.");
            };
            variants = summary.variants;
            let message = |lines: &[String]| [lines, &summary.warnings].concat().join("\n");
            if summary.failures.is_empty() {
                let success = "Every run has ended, and no expectation has failed.";
                Readiness::yes("Succeeded", message(&[success.into()]))
            } else {
                Readiness::no("ExpectationFailed", message(&summary.failures))
            }
        });
        ScenarioStatus {
            variants,
            ..next.into()
        }
    }
}

impl ScenarioReconciler {
    /// Sends the work to the runner, once every pod is running.
    async fn start(
        &mut self,
        run: &mut Run,
        plan: &Plan,
        found: &RunObjects,
    ) -> Result<Step, String> {
        let (mut hosts, mut runner, mut causes) = (Vec::new(), None, Vec::new());
        for job in &found.jobs {
            match (health_of_only_pod(job, found), node_of(job)) {
                (Health::Ended(cause), _) => return Ok(pod_failure(job, &cause)),
                (Health::Waiting(cause, uid), _) => {
                    let cause = run.explain(cause, uid.filter(|_| causes.is_empty())).await;
                    causes.push(format!("{}: {cause}", title(job)));
                }
                (Health::Up(pod, ip), None) => runner = Some(run.peer(pod, ip).await?),
                (Health::Up(pod, ip), Some(node)) => {
                    let machine = pod.spec.as_ref().and_then(|spec| spec.node_name.clone());
                    let (node, machine) = (node.clone(), machine.unwrap_or_default());
                    hosts.push(Host { node, ip, machine });
                }
            }
        }
        if let Some(runner) = runner.filter(|_| hosts.len() == plan.work.topology.spec.nodes.len())
        {
            let mut work = Box::new(plan.work.clone());
            work.hosts = hosts;
            match runner.start(&Work::Scenario(work)).await {
                Ok(()) => return Ok(Step::Running("0%".into())),
                Err(CallError::Refused(cause)) => {
                    return Ok(Step::Failed("RunFailed", format!("the runner: {cause}")));
                }
                Err(CallError::NoAnswer(_)) => {
                    causes.push("the runner: it does not answer yet".into())
                }
            }
        }
        let causes = list(&causes, "\n");
        let since = self.waiting_since.get_or_insert_with(Instant::now);
        if since.elapsed() > Duration::from_secs(60 * START_TIMEOUT_MINUTES) {
            let message = format!(
                "Its pods have not started within {START_TIMEOUT_MINUTES} minutes.\n{causes}"
            );
            return Ok(Step::Failed("PodFailed", message));
        }
        let message = format!("Its pods are on their way.\n{causes}");
        Ok(Step::Waiting("PodsNotReady", message.trim_end().into()))
    }
}

/// Asks the runner for its progress, and stores its results once it is done.
async fn follow(run: &mut Run) -> Result<Step, String> {
    let found = &run.find().await?;
    if let Some(stored) = results::find_final(run, found).await? {
        return Ok(stored);
    }
    let Some(job) = found.jobs.iter().find(|job| node_of(job).is_none()) else {
        let message = "the runner: its Job was deleted";
        return Ok(Step::Failed("PodFailed", message.into()));
    };
    let waiting = |cause: &str| Step::Waiting("PodsNotReady", format!("the runner: {cause}"));
    let (pod, ip) = match health_of_only_pod(job, found) {
        Health::Up(pod, ip) => (pod, ip),
        Health::Ended(cause) => return Ok(pod_failure(job, &cause)),
        Health::Waiting(cause, _) => return Ok(waiting(&cause)),
    };
    let runner = run.peer(pod, ip).await?;
    let step = match runner.state().await {
        Ok(State::Done(outcome)) => {
            let index = results::store(run, (&runner, pod), outcome, None, found).await?;
            return Ok(Step::Stored(run.owner.index_name(None), index));
        }
        Ok(State::Working { progress, .. }) => Step::Running(progress),
        Ok(State::Failed { cause }) | Err(CallError::Refused(cause)) => {
            Step::Failed("RunFailed", cause)
        }
        Ok(State::Idle | State::Searched(_)) => pod_failure(job, "it has lost its work"),
        Err(CallError::NoAnswer(_)) => waiting("it does not answer"),
    };
    // Without one of its agents, the Scenario would measure a different experiment.
    let failure = |job| match health_of_only_pod(job, found) {
        Health::Ended(cause) => Some(pod_failure(job, &cause)),
        _ => None,
    };
    Ok(found.jobs.iter().find_map(failure).unwrap_or(step))
}

/// `None` for the runner's Job.
fn node_of(job: &Job) -> Option<&String> {
    job.labels().get(names::NODE_LABEL)
}

fn title(job: &Job) -> &str {
    node_of(job).map_or("the runner", String::as_str)
}

fn pod_failure(job: &Job, cause: &str) -> Step {
    Step::Failed("PodFailed", format!("{}: {cause}", title(job)))
}

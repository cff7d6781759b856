//! A Scenario with a virtual clock, whose runs the pods of an Indexed Job share.
//!
//! The pods may start at any time, and all must get the same work. The Job records a digest of that
//! work, so that a new leader notices if the objects have changed meanwhile.

use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use leafward_api::Scenario;

use super::build::PLAN_ANNOTATION;
use super::plan::{Plan, Planner};
use super::run::{Run, RunObjects};
use super::shards::Shards;
use super::status::Step;
use crate::control::{JOB_NAME, Work};

const CHANGED: &str = "Its Topology, Rules or ConfigMaps have changed since its first pod started, and the operator no longer has the earlier ones for another pod. Edit or recreate the Scenario to run it again.";

/// Creates the Job for `plan`, and gives the first pods their work.
pub async fn start(run: &mut Run, plan: &Plan) -> Result<Step, String> {
    let secret_name = &run.owner.object_name("keys", "");
    let job = run.job_builder(secret_name).simulation(plan);
    let name = job.name_any();
    run.apply(secret_name, &[JOB_NAME], &[job]).await?;
    let mut found = run.find().await?;
    found.jobs.retain(|job| job.name_any() == name);
    advance(run, &found, Some(plan), false).await
}

/// `plan` is the one that the first pods were given, if the operator still has it.
pub async fn follow(
    run: &mut Run,
    scenario: &Scenario,
    planner: &mut Planner,
    plan: &mut Option<Arc<Plan>>,
) -> Result<Step, String> {
    let found = run.find().await?;
    if plan.is_none() {
        let current = planner.plan(run, scenario).await?.ok();
        *plan = current.filter(|plan| found.jobs.iter().any(|job| is_for(job, plan)));
    }
    advance(run, &found, plan.as_deref(), true).await
}

fn is_for(job: &Job, plan: &Plan) -> bool {
    job.annotations().get(PLAN_ANNOTATION) == Some(&plan.digest)
}

async fn advance(
    run: &mut Run,
    found: &RunObjects,
    plan: Option<&Plan>,
    has_started: bool,
) -> Result<Step, String> {
    let work = |shard, shard_count| {
        Ok(Work::Simulation {
            work: Box::new(plan.ok_or(CHANGED)?.work.clone()),
            shard,
            shard_count,
        })
    };
    let shards = Shards {
        run,
        work: &work,
        found,
    };
    shards.advance(has_started).await
}

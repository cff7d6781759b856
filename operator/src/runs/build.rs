//! The build step of a run: the Jobs of a Scenario or an Analysis. It takes no client.

use std::time::Duration;

use k8s_openapi::api::batch::v1::{
    Job, JobSpec, PodFailurePolicy, PodFailurePolicyOnPodConditionsPattern, PodFailurePolicyRule,
};
use k8s_openapi::api::core::v1::{
    EmptyDirVolumeSource, PodTemplateSpec, ResourceRequirements, Volume,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use leafward_api::{Analysis, Placement, Topology};

use super::credentials;
use super::owner::Owner;
use super::plan::Plan;
use crate::Settings;
use crate::control::{INPUT_PATH, JOB_NAME, WORK_PATH};
use crate::k8s::{map, partial};
use crate::names::{COMPONENT_LABEL, CONTROL_PORT, NODE_LABEL, canonical_json};
use crate::pod_spec::{PodBuilder, quantities, scrape_annotations};

/// Room for a download, a trace and their compressed forms.
const WORK_MAX_SIZE: &str = "4Gi";
/// Added to a Scenario's time limit, for starting its pods and for an operator that is down when
/// the Scenario ends.
const DEADLINE_MARGIN: Duration = Duration::from_secs(6 * 60 * 60);
const ANALYSIS_DEADLINE: Duration = Duration::from_secs(24 * 60 * 60);
/// How long `kubectl get jobs` shows the Job of an Analysis that has ended.
const ANALYSIS_TTL_SECONDS: i32 = 60 * 60;

/// Holds the digest of the plan that a virtual Scenario's Job runs.
pub const PLAN_ANNOTATION: &str = "leafward.dev/plan";

pub struct JobBuilder<'a> {
    pub owner: &'a Owner,
    pub settings: &'a Settings,
    /// The Secret with the run's certificates.
    pub secret_name: &'a str,
}

impl JobBuilder<'_> {
    /// A Job for each node, and one for the runner. They hold the nodes' names and placements, and
    /// no text from the Scenario.
    pub fn scenario(&self, topology: &Topology, time_limit: Duration) -> Vec<Job> {
        let deadline = time_limit.saturating_add(DEADLINE_MARGIN);
        let mut jobs = Vec::new();
        for node in &topology.spec.nodes {
            let placement = node.placement.clone().unwrap_or_default();
            let pod = self.agent_pod(&topology.name_any(), &node.name, &placement);
            let labels = [
                (COMPONENT_LABEL, "scenario-agent"),
                (NODE_LABEL, &node.name),
            ];
            let mut job = self.job(&node.name, labels, pod, deadline);
            let template = &mut job.spec.get_or_insert_default().template;
            template.metadata.get_or_insert_default().annotations = Some(scrape_annotations());
            jobs.push(job);
            // The root's host is the likeliest to have room for the runner, and to reach all others.
            if node.parent.as_deref().is_none_or(str::is_empty) {
                let labels = [(COMPONENT_LABEL, "scenario-runner")];
                jobs.push(self.job(
                    "runner",
                    labels,
                    self.worker_pod(&placement, true),
                    deadline,
                ));
            }
        }
        jobs
    }

    /// An Indexed Job with a pod for each shard.
    pub fn analysis(&self, analysis: &Analysis, input: Option<Volume>) -> Job {
        let placement = analysis.spec.placement.clone().unwrap_or_default();
        let mut pod = self.worker_pod(&placement, false);
        pod.container.resources = placement.resources.or(pod.container.resources);
        if let Some(mut volume) = input {
            volume.name = "input".into();
            pod.mount(volume, INPUT_PATH, true);
        }
        let labels = [(COMPONENT_LABEL, "analysis")];
        let mut job = self.job("search", labels, pod, ANALYSIS_DEADLINE);
        let count = analysis.spec.parallelism;
        index(
            &mut job,
            count.map_or(1, |count| count.try_into().unwrap_or(1)),
        );
        job.spec.get_or_insert_default().ttl_seconds_after_finished = Some(ANALYSIS_TTL_SECONDS);
        job
    }

    /// An Indexed Job whose pods share the runs of a virtual Scenario. They may run on any host.
    pub fn simulation(&self, plan: &Plan) -> Job {
        let pod = self.worker_pod(&Placement::default(), false);
        let labels = [(COMPONENT_LABEL, "scenario-runner")];
        let deadline = plan.time_limit.saturating_add(DEADLINE_MARGIN);
        let mut job = self.job("runs", labels, pod, deadline);
        // Another plan gets another Job, because a Job is never edited.
        let content = format!("{} {}", job.name_any(), plan.digest);
        job.metadata.name = Some(self.owner.object_name("runs", &content));
        (job.annotations_mut()).insert(PLAN_ANNOTATION.into(), plan.digest.clone());
        index(&mut job, plan.shard_count);
        job
    }

    /// The pod that runs a Scenario, or searches one shard of an Analysis.
    fn worker_pod(&self, placement: &Placement, is_runner: bool) -> PodBuilder {
        let mut pod = PodBuilder::new("job", placement, self.settings);
        pod.add_args(&["job", "work"]);
        pod.container.resources = Some(partial!(ResourceRequirements {
            requests: quantities([("cpu", "50m"), ("memory", "64Mi")]),
            limits: quantities([("memory", &self.settings.job_memory_limit)]),
        }));
        let work = partial!(Volume {
            name: "work",
            empty_dir: partial!(EmptyDirVolumeSource {
                size_limit: Quantity(WORK_MAX_SIZE.into())
            }),
        });
        pod.mount(work, WORK_PATH, false);
        if self.settings.has_agent_tls {
            pod.mount_tls(credentials::volume(self.secret_name, JOB_NAME, is_runner));
        }
        pod
    }

    /// The agent runs under a supervisor, which can kill and restart it at an exact moment.
    fn agent_pod(&self, topology: &str, node: &str, placement: &Placement) -> PodBuilder {
        let mut pod = PodBuilder::for_agent(placement, self.settings);
        pod.add_args(&["job", "supervise"]);
        if self.settings.has_agent_tls {
            pod.mount_tls(credentials::volume(self.secret_name, node, false));
        }
        pod.add_args(&["--"]);
        pod.add_agent_args(topology, node);
        pod.add_args(&["--experiment"]);
        pod.mount_state(partial!(Volume {
            empty_dir: EmptyDirVolumeSource::default()
        }));
        pod
    }

    /// The deadline ends the Job's pods even if no operator is running.
    fn job<const N: usize>(
        &self,
        role: &str,
        labels: [(&str, &str); N],
        mut pod: PodBuilder,
        deadline: Duration,
    ) -> Job {
        let content = canonical_json(&pod.clone().build());
        let mut metadata = self.owner.metadata(&self.owner.object_name(role, &content));
        metadata.labels.get_or_insert_default().extend(map(labels));
        pod.spec.restart_policy = Some("Never".into());
        pod.open_port("control", CONTROL_PORT);
        let spec = partial!(JobSpec {
            backoff_limit: 0,
            active_deadline_seconds: i64::try_from(deadline.as_secs()).unwrap_or(i64::MAX),
            template: PodTemplateSpec {
                metadata: Some(partial!(ObjectMeta {
                    labels: metadata.labels.clone()
                })),
                spec: Some(pod.build()),
            },
        });
        partial!(Job {
            metadata: metadata,
            spec: spec
        })
    }
}

/// Gives the Job a pod for each shard.
fn index(job: &mut Job, shard_count: usize) {
    let spec = job.spec.get_or_insert_default();
    spec.completion_mode = Some("Indexed".into());
    spec.completions = shard_count.try_into().ok();
    spec.parallelism = spec.completions;
    // A pod whose host is drained has not failed, so another pod does its shard again.
    let rules = vec![partial!(PodFailurePolicyRule {
        action: "Ignore",
        on_pod_conditions: vec![partial!(PodFailurePolicyOnPodConditionsPattern {
            type_: "DisruptionTarget",
            status: "True",
        })],
    })];
    spec.pod_failure_policy = Some(PodFailurePolicy { rules });
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::fetch::Key;
    use crate::runs::{input, plan};
    use crate::{fixtures, released};

    #[test]
    fn a_virtual_scenario_is_one_indexed_job_that_is_named_after_its_plan() {
        let owner = Owner {
            kind: "Scenario".into(),
            key: Key::new("default", &"long-name-".repeat(20)),
            uid: "trial-uid".into(),
            generation: 2,
        };
        let builder = JobBuilder {
            owner: &owner,
            settings: &fixtures::settings(),
            secret_name: "keys",
        };
        let [job, other] = ["hot", "warm"].map(|name| {
            let rule = fixtures::rule(name, 1, fixtures::QUERY);
            builder.simulation(&plan::tests::plan(json!({}), rule).unwrap())
        });
        assert_ne!(job.name_any(), other.name_any());
        assert_ne!(
            job.annotations()[PLAN_ANNOTATION],
            other.annotations()[PLAN_ANNOTATION]
        );
        // A pod's host name is that of its Job, with a hyphen and its index.
        assert!(job.name_any().len() + "-63".len() <= 63 && owner.is_current(&job));
        let spec = json!(job.spec);
        let found = json!([
            spec["completionMode"],
            spec["completions"],
            spec["parallelism"]
        ]);
        assert_eq!(found, json!(["Indexed", 2, 2]));
    }

    #[test]
    fn jobs_are_as_released() {
        released::check(&["Job"], |settings, inputs| {
            let [scenario, analysis] = ["Scenario", "Analysis"].map(|kind| Owner {
                kind: kind.into(),
                key: Key::new("default", "trial"),
                uid: "trial-uid".into(),
                generation: 2,
            });
            let builder = |owner| JobBuilder {
                owner,
                settings,
                secret_name: "keys",
            };
            let accepted = crate::fixtures::accept(inputs["nodes"].clone());
            let topology = accepted.cached.object.as_ref().unwrap();
            let mut jobs = builder(&scenario).scenario(topology, Duration::from_secs(600));
            for spec in inputs["analyses"].as_array().unwrap() {
                let object = Analysis::new("trial", from_value(spec.clone()).unwrap());
                let parts = vec!["a".into(), "b".into()];
                let volume = input::volume(object.spec.input.as_ref().unwrap(), parts);
                jobs.push(builder(&analysis).analysis(&object, volume));
            }
            json!(jobs)
        });
    }
}

//! The Jobs of a run. It takes no client.

use std::time::Duration;

use leafward_api::Placement;
use serde_json::{Value, json};

use super::keys;
use super::objects::Run;
use crate::control::{JOB_NAME, WORK_PATH};
use crate::names::{self, CONTROL_PORT};
use crate::{identity, pod_spec};

pub const RUNNER: &str = "scenario-runner";
/// A download, a trace and their packed forms.
const WORK_MAX_SIZE: &str = "4Gi";

/// The pod that runs a Scenario, or searches for an Analysis.
pub fn worker_pod(run: &Run, placement: &Placement, secret_name: &str, is_runner: bool) -> Value {
    let settings = &run.shared.settings;
    let mut pod = pod_spec::new("job", json!(["job", "work"]), placement, settings);
    pod["containers"][0]["resources"] = json!({
        "requests": {"cpu": "50m", "memory": "64Mi"},
        "limits": {"memory": settings.job_memory_limit},
    });
    let work = json!({"name": "work", "emptyDir": {"sizeLimit": WORK_MAX_SIZE}});
    pod_spec::mount(&mut pod, work, WORK_PATH, false);
    if settings.has_agent_tls {
        identity::mount_secret(&mut pod, keys::volume(secret_name, JOB_NAME, is_runner));
    }
    pod
}

/// The agent is a child process, so that it can be killed and started again to the millisecond.
pub fn agent_pod(
    run: &Run,
    topology: &str,
    node: &str,
    placement: &Placement,
    secret_name: &str,
) -> Value {
    let settings = &run.shared.settings;
    let mut pod = pod_spec::agent(topology, node, placement, settings);
    let agent_args = std::mem::replace(
        &mut pod["containers"][0]["args"],
        json!(["job", "supervise"]),
    );
    if settings.has_agent_tls {
        identity::mount_secret(&mut pod, keys::volume(secret_name, node, false));
    }
    let passed_on = agent_args.as_array().into_iter().flatten().cloned();
    for arg in [json!("--")]
        .into_iter()
        .chain(passed_on)
        .chain([json!("--experiment")])
    {
        pod_spec::push(&mut pod["containers"][0]["args"], arg);
    }
    pod_spec::mount_state(&mut pod, json!({"name": "state", "emptyDir": {}}));
    pod
}

/// The deadline ends its pods even if no operator is left to do so.
pub fn job(run: &Run, name: String, component: &str, mut pod: Value, deadline: Duration) -> Value {
    pod["restartPolicy"] = "Never".into();
    pod_spec::open_port(&mut pod, "control", CONTROL_PORT);
    let mut metadata = json!(run.metadata(name));
    metadata["labels"][names::COMPONENT_LABEL] = component.into();
    let spec = json!({
        "backoffLimit": 0,
        "activeDeadlineSeconds": deadline.as_secs(),
        "template": {"metadata": {"labels": metadata["labels"]}, "spec": pod},
    });
    json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec})
}

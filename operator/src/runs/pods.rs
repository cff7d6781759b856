//! Reads the health of a run's pods from their statuses and those of their Jobs.

use std::net::IpAddr;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::run::RunObjects;
use crate::fetch::pod::{NotRunning, agent_ip};

pub enum Health<'a> {
    Up(&'a Pod, IpAddr),
    /// The pod may still start. Holds the cause, and the uid of an object whose Events may say
    /// more.
    Waiting(String, Option<String>),
    Ended(String),
}

/// The health of one pod of `job`. `pod` is `None` if the Job has not created it yet.
pub fn health<'a>(job: &Job, pod: Option<&'a Pod>) -> Health<'a> {
    if let Some(cause) = job_failure(job, pod) {
        return Health::Ended(cause);
    }
    let Some(pod) = pod else {
        return Health::Waiting("it has no pod yet".into(), job.uid());
    };
    match agent_ip(pod) {
        Ok(ip) => Health::Up(pod, ip),
        Err(NotRunning::Blocked(cause)) => Health::Waiting(cause, None),
        Err(starting) => Health::Waiting(starting.as_str().into(), pod.uid()),
    }
}

pub fn health_of_only_pod<'a>(job: &'a Job, found: &'a RunObjects) -> Health<'a> {
    let pod = found.pods_of(job).next();
    match (pod.and_then(end_cause), health(job, pod)) {
        (Some(cause), Health::Up(..) | Health::Waiting(..)) => Health::Ended(cause),
        (_, health) => health,
    }
}

/// Returns why the Job has failed, if it has. `pod` is the pod whose status most likely has the
/// cause.
pub fn job_failure(job: &Job, pod: Option<&Pod>) -> Option<String> {
    let mut conditions = job.status.as_ref()?.conditions.iter().flatten();
    let failure = conditions.find(|found| {
        ["Failed", "FailureTarget"].contains(&&*found.type_) && found.status == "True"
    })?;
    let limit_seconds = job.spec.as_ref()?.active_deadline_seconds;
    if failure.reason.as_deref() == Some("DeadlineExceeded") {
        let minutes = limit_seconds.unwrap_or_default() / 60;
        return Some(format!(
            "it has not ended within its limit of {minutes} minutes"
        ));
    }
    let cause = pod.and_then(end_cause);
    Some(cause.unwrap_or_else(|| "its pod was deleted".into()))
}

/// Returns why the pod has ended, or `None` if it is running or may still start.
pub fn end_cause(pod: &Pod) -> Option<String> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Some("its pod was deleted".into());
    }
    let status = pod.status.as_ref()?;
    if status.phase.as_deref() == Some("Failed") && status.reason.is_some() {
        let message = status.message.as_ref().or(status.reason.as_ref())?;
        return Some(format!("its host has ended its pod: {}", message.trim()));
    }
    let (container, end) = status
        .container_statuses
        .iter()
        .flatten()
        .find_map(|found| Some((&found.name, found.state.as_ref()?.terminated.as_ref()?)))?;
    let last_line = end.message.as_deref().and_then(|text| text.lines().last());
    Some(match (end.reason.as_deref(), &**container, last_line) {
        (Some("OOMKilled"), "job", _) => {
            "it ran out of memory; raise the chart's jobs.memoryLimit".into()
        }
        (Some("OOMKilled"), ..) => {
            "it ran out of memory; raise the limit in placement.resources".into()
        }
        (.., Some(words)) => format!("its pod ended with status {}: {words}", end.exit_code),
        (.., None) => format!("its pod ended with status {}", end.exit_code),
    })
}

/// Drops the start of Kubernetes' message about a refused pod. It has the pod's name, which differs
/// at each attempt, and would change the status each time.
pub fn without_pod_name(message: &str) -> &str {
    let parts = message.split_once("is forbidden: ");
    parts.map_or(message, |(_, cause)| cause)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[track_caller]
    fn check(job_reason: &str, pod_status: Value, expected: &str) {
        let conditions = json!([{"type": "Failed", "status": "True", "reason": job_reason}]);
        let spec = json!({"activeDeadlineSeconds": 3600, "template": {}});
        let job =
            serde_json::from_value(json!({"spec": spec, "status": {"conditions": conditions}}));
        let pod = (!pod_status.is_null())
            .then(|| serde_json::from_value(json!({"status": pod_status})).unwrap());
        assert_eq!(job_failure(&job.unwrap(), pod.as_ref()).unwrap(), expected);
    }

    fn ended(end: Value) -> Value {
        let container = json!({"name": "job", "image": "", "imageID": "", "ready": false, "restartCount": 0, "state": {"terminated": end}});
        json!({"phase": "Failed", "containerStatuses": [container]})
    }

    #[test]
    fn a_job_that_dies_says_why() {
        let died = "BackoffLimitExceeded";
        check(died, Value::Null, "its pod was deleted");
        check(
            died,
            ended(json!({"exitCode": 137, "reason": "OOMKilled"})),
            "it ran out of memory; raise the chart's jobs.memoryLimit",
        );
        check(
            died,
            ended(json!({"exitCode": 2, "message": "starting\nerror: no room\n"})),
            "its pod ended with status 2: error: no room",
        );
        check(
            died,
            json!({"phase": "Failed", "reason": "Evicted", "message": "Disk is full. "}),
            "its host has ended its pod: Disk is full.",
        );
        check(
            "DeadlineExceeded",
            Value::Null,
            "it has not ended within its limit of 60 minutes",
        );
    }
}

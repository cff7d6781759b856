//! How a run's pod is reached, or why it cannot be.

use std::net::{IpAddr, SocketAddr};

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{Event, Pod};
use kube::ResourceExt;
use kube::api::ListParams;

use super::keys::Keys;
use super::objects::{Found, Run};
use crate::control::{JOB_NAME, Peer};
use crate::fetch::pod::{STARTING, agent_ip};
use crate::names::{self, CONTROL_PORT};

pub enum Health<'a> {
    Up(&'a Pod, IpAddr),
    /// With the cause, and the uid of the object whose Events may say more.
    Waiting(String, Option<String>),
    Ended(String),
}

/// Of a Job's only pod, or of one that is given.
pub fn health<'a>(job: &Job, pod: Option<&'a Pod>) -> Health<'a> {
    if let Some(cause) = job_failure(job, pod) {
        return Health::Ended(cause);
    }
    let Some(pod) = pod else {
        return Health::Waiting("it has no pod yet".into(), job.uid());
    };
    match agent_ip(pod).map(|ip| ip.parse()) {
        Ok(Ok(ip)) => Health::Up(pod, ip),
        Err(cause) if cause != STARTING => Health::Waiting(cause, None),
        _ => Health::Waiting(STARTING.into(), pod.uid()),
    }
}

pub fn health_of_only_pod<'a>(job: &'a Job, found: &'a Found) -> Health<'a> {
    let pod = found.pods_of(job).next();
    match (pod.and_then(end_cause), health(job, pod)) {
        (Some(cause), Health::Up(..) | Health::Waiting(..)) => Health::Ended(cause),
        (_, health) => health,
    }
}

/// `pod` is the likeliest to know why.
pub fn job_failure(job: &Job, pod: Option<&Pod>) -> Option<String> {
    let failure = job
        .status
        .as_ref()?
        .conditions
        .iter()
        .flatten()
        .find(|found| {
            ["Failed", "FailureTarget"].contains(&&*found.type_) && found.status == "True"
        })?;
    let limit_minutes = job
        .spec
        .as_ref()?
        .active_deadline_seconds
        .unwrap_or_default()
        / 60;
    Some(match failure.reason.as_deref() {
        Some("DeadlineExceeded") => {
            format!("it has not ended within its limit of {limit_minutes} minutes")
        }
        _ => pod
            .and_then(end_cause)
            .unwrap_or_else(|| "its pod was deleted".into()),
    })
}

/// `None` for a pod that runs, or may yet.
pub fn end_cause(pod: &Pod) -> Option<String> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Some("its pod was deleted".into());
    }
    let status = pod.status.as_ref()?;
    if status.phase.as_deref() == Some("Failed") && status.reason.is_some() {
        let said = status.message.as_ref().or(status.reason.as_ref())?;
        return Some(format!("its host has ended its pod: {}", said.trim()));
    }
    let (container, end) = status
        .container_statuses
        .iter()
        .flatten()
        .find_map(|found| Some((&found.name, found.state.as_ref()?.terminated.as_ref()?)))?;
    let last_words = end.message.as_deref().and_then(|text| text.lines().last());
    Some(match (end.reason.as_deref(), &**container, last_words) {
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

/// A refused pod or a volume that cannot be mounted shows only in an Event.
pub async fn explain(run: &Run, cause: String, uid: Option<String>) -> String {
    let Some(uid) = uid else { return cause };
    let warnings = ListParams::default().fields(&format!("involvedObject.uid={uid},type=Warning"));
    // Without the Event, the cause is still true.
    let events = run.api::<Event>().list(&warnings).await;
    let first = events
        .iter()
        .flatten()
        .min_by_key(|event| event.creation_timestamp());
    match first.and_then(|event| event.message.as_deref()) {
        // Before it stands a pod's name, which is new at each try.
        Some(text) => format!(
            "{cause}: {}",
            text.split_once("is forbidden: ")
                .map_or(text, |(_, why)| why)
        ),
        None => cause,
    }
}

/// The pod of a runner or of an Analysis.
pub async fn reach(run: &Run, keys: &mut Keys, pod: &Pod, ip: IpAddr) -> Result<Peer, String> {
    let secret_name = pod
        .spec
        .iter()
        .flat_map(|spec| spec.volumes.iter().flatten())
        .filter(|volume| volume.name == names::TLS_VOLUME)
        .find_map(|volume| volume.secret.as_ref()?.secret_name.as_deref());
    let credentials = match secret_name {
        Some(name) => Some(
            keys.find(run, name)
                .await?
                .ok_or_else(|| format!("the Secret {name} is gone"))?,
        ),
        None => None,
    };
    Ok(Peer {
        address: SocketAddr::new(ip, CONTROL_PORT),
        name: JOB_NAME.into(),
        credentials,
    })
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

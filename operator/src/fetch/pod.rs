//! Reads a pod's status, and explains why its container is not running.
//!
//! An explanation goes into a resource's status. It leaves out Kubernetes' own messages, which
//! change with each attempt.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use kube::ResourceExt;
use serde::Deserialize;

use crate::names::{ARCH_LABEL, NODE_LABEL};
use NotRunning::{Blocked, Starting};

/// Why a pod's container is not running.
#[derive(Clone, Debug, PartialEq)]
pub enum NotRunning {
    /// Nothing is known to be wrong.
    Starting,
    Blocked(String),
}

impl NotRunning {
    pub fn as_str(&self) -> &str {
        match self {
            Starting => "its pod is starting",
            Blocked(cause) => cause,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Scheduling {
    Undecided,
    Placed,
    Refused,
}

pub fn scheduling(pod: &Pod) -> Scheduling {
    match pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref()) {
        Some(_) => Scheduling::Placed,
        None if refusal(pod).is_some_and(|why| why.reason.as_deref() == Some("Unschedulable")) => {
            Scheduling::Refused
        }
        None => Scheduling::Undecided,
    }
}

pub fn condition<'a>(pod: &'a Pod, kind: &str, status: &str) -> Option<&'a PodCondition> {
    let conditions = pod.status.as_ref()?.conditions.as_ref()?;
    conditions
        .iter()
        .find(|found| found.type_ == kind && found.status == status)
}

fn refusal(pod: &Pod) -> Option<&PodCondition> {
    condition(pod, "PodScheduled", "False")
}

pub fn claim(pod: &Pod) -> Option<&str> {
    let mut volumes = pod.spec.as_ref()?.volumes.iter().flatten();
    volumes.find_map(|volume| Some(&*volume.persistent_volume_claim.as_ref()?.claim_name))
}

/// Reads the termination message that an agent leaves once it has drained its queues.
pub fn undelivered_count(pod: &Pod) -> Option<u64> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct StopNote {
        undelivered_events: u64,
    }
    let container = pod.status.as_ref()?.container_statuses.as_ref()?.first()?;
    let end = container.state.as_ref()?.terminated.as_ref()?;
    let note: StopNote = serde_json::from_str(end.message.as_ref()?).ok()?;
    Some(note.undelivered_events)
}

/// Returns the pod's address if its container is running.
pub fn agent_ip(pod: &Pod) -> Result<IpAddr, NotRunning> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Err(Blocked("its pod is being deleted".into()));
    }
    let status = pod.status.as_ref().ok_or(Starting)?;
    if let Some(refusal) = refusal(pod) {
        let message = refusal.message.as_deref().unwrap_or_default();
        return Err(Blocked(explain_scheduler_message(pod, message)));
    }
    let mut containers = status.container_statuses.iter().flatten();
    let container = containers.find(|found| ["agent", "job"].contains(&&*found.name));
    let container = container.ok_or(Starting)?;
    let state = container.state.as_ref().ok_or(Starting)?;
    if state.running.is_some() {
        let ip = status.pod_ip.as_ref().and_then(|ip| ip.parse().ok());
        return ip.ok_or(Starting);
    }
    Err(explain_container_state(pod, container))
}

/// The scheduler gives its reasons only as text, and this is the one place that matches that text.
fn explain_scheduler_message(pod: &Pod, message: &str) -> String {
    let says = |phrase: &str| message.contains(phrase);
    let see_pod = format!("see kubectl describe pod {}", pod.name_any());
    if let Some(claim) = claim(pod) {
        if !pod.labels().contains_key(NODE_LABEL) {
            if says("volume") || says("Volume") {
                return format!("no host can mount the volume {claim}; {see_pod}");
            }
        } else if says("volume node affinity conflict") || says("PersistentVolume's node affinity")
        {
            return format!(
                "the host of its volume cannot take it; if that host is gone for good, kubectl delete pvc {claim}"
            );
        } else if says("PersistentVolumeClaim")
            || says("persistentvolumeclaim")
            || says("persistent volumes")
            || says("storageclass")
        {
            return format!(
                "it has no volume yet; see kubectl describe pvc {claim}, and the chart's agents.storage"
            );
        }
    }
    // The scheduler reports a shortage only for hosts that the placement allows.
    let shortages = [
        ("Insufficient cpu", "CPU"),
        ("Insufficient memory", "memory"),
        ("Too many pods", "room for pods"),
    ];
    let need = match shortages.iter().find(|(phrase, _)| says(phrase)) {
        Some((_, resource)) => format!("those that match have too little {resource}"),
        None => format!("it needs one with {}", host_needs(pod, says("taint"))),
    };
    format!("no host fits its placement: {need}; {see_pod}")
}

fn host_needs(pod: &Pod, is_taint_blamed: bool) -> String {
    let selector = pod.spec.iter().flat_map(|spec| &spec.node_selector);
    let mut needs: Vec<_> = selector
        .flatten()
        .filter(|(key, _)| *key != ARCH_LABEL)
        .map(|(key, value)| format!("the label {key}={value}"))
        .collect();
    let architectures = architectures(pod);
    let processor = format!("an {} processor", architectures.join(" or "));
    if architectures.contains(&"arm64") {
        needs.push(format!("{processor} (a Pi on a 32-bit OS is not arm64)"));
    } else if !architectures.is_empty() {
        needs.push(processor);
    }
    if needs.is_empty() || is_taint_blamed {
        needs.push("no taint that it does not tolerate".into());
    }
    needs.join(" and ")
}

/// The architectures that the pod asks for. The list is empty if the pod accepts any.
fn architectures(pod: &Pod) -> Vec<&str> {
    let required = pod
        .spec
        .iter()
        .flat_map(|spec| &spec.affinity)
        .flat_map(|affinity| &affinity.node_affinity)
        .flat_map(|affinity| &affinity.required_during_scheduling_ignored_during_execution)
        .flat_map(|selector| &selector.node_selector_terms)
        .flat_map(|term| term.match_expressions.iter().flatten())
        .filter(|expression| expression.key == ARCH_LABEL)
        .flat_map(|expression| expression.values.iter().flatten());
    let selectors = pod.spec.iter().flat_map(|spec| &spec.node_selector);
    let selected = selectors.filter_map(|selector| selector.get(ARCH_LABEL));
    required.chain(selected).map(String::as_str).collect()
}

/// The kubelet gives its reasons only as text, and this is the one place that matches that text.
fn explain_container_state(pod: &Pod, container: &ContainerStatus) -> NotRunning {
    let waiting = container.state.iter().find_map(|now| now.waiting.as_ref());
    let mut states = container.state.iter().chain(&container.last_state);
    let end = states.find_map(|state| state.terminated.as_ref());
    let end_message = end.and_then(|end| end.message.as_deref());
    let reason = waiting.map(|waiting| waiting.reason.as_deref().unwrap_or_default());
    Blocked(match reason {
        Some("" | "ContainerCreating" | "PodInitializing") => return Starting,
        Some(reason) if reason.contains("Image") => {
            let host = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref());
            let (host, image) = (host.unwrap_or_default(), &container.image);
            let hint = match architectures(pod)[..] {
                ["arm"] => "; Leafward needs a 64-bit OS, and `arm` is a 32-bit one",
                _ => "",
            };
            format!("its host {host} cannot get the image {image}{hint}")
        }
        Some(reason) if !["CrashLoopBackOff", "RunContainerError"].contains(&reason) => {
            format!("its pod cannot start ({reason})")
        }
        _ if end_message.is_some_and(|message| message.contains("exec format error")) => {
            "its host cannot run the image, which is for another processor or needs a 64-bit OS"
                .into()
        }
        _ if end.is_some_and(|end| end.reason.as_deref() == Some("OOMKilled")) => {
            "its agent ran out of memory; raise the limit in placement.resources".into()
        }
        _ => format!("its agent has stopped; see kubectl logs {}", pod.name_any()),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[track_caller]
    fn check(arch: &str, status: Value, expected: Result<&str, &str>) {
        let spec = json!({"containers": [], "nodeName": "pi", "nodeSelector": {ARCH_LABEL: arch, "site": "north"}});
        let pod = json!({"metadata": {"name": "p"}, "spec": spec, "status": status});
        let ip = agent_ip(&serde_json::from_value(pod).unwrap());
        let ip = ip.map(|ip| ip.to_string());
        assert_eq!(ip.as_deref().map_err(NotRunning::as_str), expected);
    }

    fn container(state: Value, last_state: Value) -> Value {
        let container = json!({"name": "agent", "image": "i:1", "imageID": "", "ready": false, "restartCount": 0, "state": state, "lastState": last_state});
        json!({"podIP": "10.0.0.1", "containerStatuses": [container]})
    }

    fn waiting(reason: &str, last_state: Value) -> Value {
        container(json!({"waiting": {"reason": reason}}), last_state)
    }

    #[test]
    fn one_cause_gives_one_text() {
        check(
            "arm64",
            container(json!({"running": {}}), json!({})),
            Ok("10.0.0.1"),
        );
        for reason in ["ErrImagePull", "ImagePullBackOff"] {
            check(
                "arm64",
                waiting(reason, json!({})),
                Err("its host pi cannot get the image i:1"),
            );
        }
        for (message, reason, expected) in [
            (
                "at 12:01",
                "Error",
                "its agent has stopped; see kubectl logs p",
            ),
            (
                "",
                "OOMKilled",
                "its agent ran out of memory; raise the limit in placement.resources",
            ),
            (
                "exec /bin/leafward: exec format error",
                "Error",
                "its host cannot run the image, which is for another processor or needs a 64-bit OS",
            ),
        ] {
            let end = json!({"terminated": {"exitCode": 1, "message": message, "reason": reason}});
            check("arm64", container(end.clone(), json!({})), Err(expected));
            check("arm64", waiting("CrashLoopBackOff", end), Err(expected));
        }
    }

    #[test]
    fn an_agents_last_note_is_read_and_its_log_is_not() {
        for (message, expected) in [(r#"{"undeliveredEvents": 3}"#, Some(3)), ("error: 3", None)] {
            let end = json!({"terminated": {"exitCode": 0, "message": message}});
            let pod = serde_json::from_value(json!({"status": container(end, json!({}))}));
            assert_eq!(undelivered_count(&pod.unwrap()), expected);
        }
    }

    #[test]
    fn a_32_bit_host_is_named_as_such() {
        check(
            "arm",
            waiting("ErrImagePull", json!({})),
            Err(
                "its host pi cannot get the image i:1; Leafward needs a 64-bit OS, and `arm` is a 32-bit one",
            ),
        );
    }

    #[test]
    fn a_pod_with_no_host_says_what_it_needs() {
        for (message, need) in [
            (
                "0/2 nodes are available: 2 node(s) didn't match Pod's node affinity/selector.",
                "it needs one with the label site=north and an arm64 processor (a Pi on a 32-bit OS is not arm64)",
            ),
            (
                "0/2 nodes are available: 1 Insufficient memory.",
                "those that match have too little memory",
            ),
        ] {
            let status = json!({"conditions": [{"type": "PodScheduled", "status": "False", "message": message}]});
            let expected =
                format!("no host fits its placement: {need}; see kubectl describe pod p");
            check("arm64", status, Err(&expected));
        }
    }
}

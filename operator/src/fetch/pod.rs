//! Why a pod's agent is not running.
//!
//! A cause goes into a status, so it leaves out Kubernetes' own texts, which change with each try.

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use kube::ResourceExt;

use crate::names::{ARCH_LABEL, NODE_LABEL};

pub const STARTING: &str = "its pod is starting";
/// In the scheduler's words, and in ours. It gives these only for hosts that the placement allows.
const SHORTAGES: [(&str, &str); 3] = [
    ("Insufficient cpu", "CPU"),
    ("Insufficient memory", "memory"),
    ("Too many pods", "room for pods"),
];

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

fn refusal(pod: &Pod) -> Option<&PodCondition> {
    pod.status
        .as_ref()?
        .conditions
        .iter()
        .flatten()
        .find(|condition| condition.type_ == "PodScheduled" && condition.status == "False")
}

pub fn claim(pod: &Pod) -> Option<&str> {
    pod.spec
        .as_ref()?
        .volumes
        .iter()
        .flatten()
        .find_map(|volume| Some(&*volume.persistent_volume_claim.as_ref()?.claim_name))
}

/// From the note that an agent leaves once it has drained.
pub fn undelivered_count(pod: &Pod) -> Option<u64> {
    let container = pod.status.as_ref()?.container_statuses.as_ref()?.first()?;
    let note = container
        .state
        .as_ref()?
        .terminated
        .as_ref()?
        .message
        .as_ref()?;
    serde_json::from_str::<serde_json::Value>(note).ok()?["undeliveredEvents"].as_u64()
}

/// The address of the pod's agent, or why it is not running.
pub fn agent_ip(pod: &Pod) -> Result<String, String> {
    if pod.metadata.deletion_timestamp.is_some() {
        return Err("its pod is being deleted".into());
    }
    let status = pod.status.as_ref().ok_or(STARTING)?;
    if let Some(refusal) = refusal(pod) {
        let scheduler_text = refusal.message.as_deref().unwrap_or_default();
        if let Some(cause) = claim(pod).and_then(|claim| volume_cause(pod, claim, scheduler_text)) {
            return Err(cause);
        }
        return Err(format!(
            "no host fits its placement: {}; see kubectl describe pod {}",
            unmet_need(pod, scheduler_text),
            pod.name_any()
        ));
    }
    let container = status
        .container_statuses
        .iter()
        .flatten()
        .find(|container| ["agent", "job"].contains(&&*container.name))
        .ok_or(STARTING)?;
    let state = container.state.as_ref().ok_or(STARTING)?;
    if state.running.is_some() {
        return Ok(status.pod_ip.clone().ok_or(STARTING)?);
    }
    let waiting = state.waiting.as_ref();
    Err(
        match waiting.map(|waiting| waiting.reason.as_deref().unwrap_or_default()) {
            Some("" | "ContainerCreating" | "PodInitializing") => STARTING.into(),
            Some(reason) if reason.contains("Image") => {
                let host = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref());
                let hint = match architectures(pod)[..] {
                    ["arm"] => "; Leafward needs a 64-bit OS, and `arm` is a 32-bit one",
                    _ => "",
                };
                format!(
                    "its host {} cannot get the image {}{hint}",
                    host.unwrap_or_default(),
                    container.image
                )
            }
            Some("CrashLoopBackOff" | "RunContainerError") | None => stop_cause(pod, container),
            Some(reason) => format!("its pod cannot start ({reason})"),
        },
    )
}

fn volume_cause(pod: &Pod, claim: &str, scheduler_text: &str) -> Option<String> {
    let says = |phrases: &[&str]| phrases.iter().any(|words| scheduler_text.contains(words));
    let is_agents = pod.labels().contains_key(NODE_LABEL);
    if !is_agents {
        let cause = format!(
            "no host can mount the volume {claim}; see kubectl describe pod {}",
            pod.name_any()
        );
        return says(&["volume", "Volume"]).then_some(cause);
    }
    if says(&[
        "volume node affinity conflict",
        "PersistentVolume's node affinity",
    ]) {
        Some(format!(
            "the host of its volume cannot take it; if that host is gone for good, kubectl delete pvc {claim}"
        ))
    } else if says(&[
        "PersistentVolumeClaim",
        "persistentvolumeclaim",
        "persistent volumes",
        "storageclass",
    ]) {
        Some(format!(
            "it has no volume yet; see kubectl describe pvc {claim}, and the chart's agents.storage"
        ))
    } else {
        None
    }
}

fn unmet_need(pod: &Pod, scheduler_text: &str) -> String {
    if let Some((_, what)) = SHORTAGES
        .iter()
        .find(|(words, _)| scheduler_text.contains(words))
    {
        return format!("those that match have too little {what}");
    }
    let selector = pod
        .spec
        .iter()
        .flat_map(|spec| spec.node_selector.iter().flatten());
    let mut needs: Vec<_> = selector
        .filter(|(key, _)| *key != ARCH_LABEL)
        .map(|(key, value)| format!("the label {key}={value}"))
        .collect();
    let architectures = architectures(pod);
    if !architectures.is_empty() {
        let hint = if architectures.contains(&"arm64") {
            " (a Pi on a 32-bit OS is not arm64)"
        } else {
            ""
        };
        needs.push(format!("an {} processor{hint}", architectures.join(" or ")));
    }
    if needs.is_empty() || scheduler_text.contains("taint") {
        needs.push("no taint that it does not tolerate".into());
    }
    format!("it needs one with {}", needs.join(" and "))
}

/// Those that the pod asks for; none, if it takes any.
fn architectures(pod: &Pod) -> Vec<&str> {
    let required = pod.spec.iter().filter_map(|spec| {
        let affinity = spec.affinity.as_ref()?.node_affinity.as_ref()?;
        affinity
            .required_during_scheduling_ignored_during_execution
            .as_ref()
    });
    let selected = pod
        .spec
        .iter()
        .filter_map(|spec| spec.node_selector.as_ref()?.get(ARCH_LABEL));
    required
        .flat_map(|selector| &selector.node_selector_terms)
        .flat_map(|term| term.match_expressions.iter().flatten())
        .filter(|expression| expression.key == ARCH_LABEL)
        .flat_map(|expression| expression.values.iter().flatten())
        .chain(selected)
        .map(String::as_str)
        .collect()
}

fn stop_cause(pod: &Pod, container: &ContainerStatus) -> String {
    let end = [&container.state, &container.last_state]
        .into_iter()
        .find_map(|state| state.as_ref()?.terminated.as_ref());
    let last_words = end
        .and_then(|end| end.message.as_deref())
        .unwrap_or_default();
    if last_words.contains("exec format error") {
        "its host cannot run the image, which is for another processor or needs a 64-bit OS".into()
    } else if end.is_some_and(|end| end.reason.as_deref() == Some("OOMKilled")) {
        "its agent ran out of memory; raise the limit in placement.resources".into()
    } else {
        format!("its agent has stopped; see kubectl logs {}", pod.name_any())
    }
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
        assert_eq!(ip.as_deref().map_err(String::as_str), expected);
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

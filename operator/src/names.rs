//! The names, labels, annotations and ports of the objects that the operator creates.
//!
//! A change here orphans the objects in running clusters.

use leafward_client::access::Role;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

pub const AGENT_PORT: u16 = 7700;
pub const METRICS_PORT: u16 = 7701;
/// The port on which the pods of a Scenario or an Analysis take requests from the operator.
pub const CONTROL_PORT: u16 = 7702;

/// The field manager, and the value of [`MANAGED_BY_LABEL`].
pub const MANAGER: &str = "leafward";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const NAME_LABEL: &str = "app.kubernetes.io/name";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
/// On the objects of a Scenario or an Analysis: the uid of their owner. The next label has the
/// owner's generation.
pub const OWNER_LABEL: &str = "leafward.dev/owner";
pub const GENERATION_LABEL: &str = "leafward.dev/generation";
/// On the results of one shard, which are kept only until all shards are merged.
pub const SHARD_LABEL: &str = "leafward.dev/shard";
/// On the Secrets with the last valid versions: which file they are a part of. They also have
/// [`OWNER_LABEL`], with the Topology's uid.
pub const LAST_VALID_LABEL: &str = "leafward.dev/last-valid";
pub const NODE_LABEL: &str = "leafward.dev/node";
/// The Topology's name. It is both a label and an annotation, because a label may be too short for
/// the whole name.
pub const TOPOLOGY_KEY: &str = "leafward.dev/topology";
/// On a pod and its StatefulSet: a digest of the pod's spec.
pub const TEMPLATE_ANNOTATION: &str = "leafward.dev/template";
/// On a StatefulSet: a digest of the node's placement. On a claim: the digest of the last placement
/// under which a pod used the claim.
pub const PLACEMENT_ANNOTATION: &str = "leafward.dev/placement";
/// On a claim that was created because its agent moved to another host: the name of the claim that
/// it replaces.
pub const REPLACES_ANNOTATION: &str = "leafward.dev/replaces";
/// On such a claim: how many undelivered events stayed on the replaced claim, if that is known.
pub const UNDELIVERED_ANNOTATION: &str = "leafward.dev/undelivered-events";
pub const ARCH_LABEL: &str = "kubernetes.io/arch";

pub const TLS_VOLUME: &str = "tls";
pub const NODE_SECRET_SUFFIX: &str = "-leafward-node";

const LABEL_MAX_BYTES: usize = 63;
/// A StatefulSet's name, plus eleven characters, must fit in a label.
const WORKLOAD_MAX_BYTES: usize = 52;

/// The name of a node's StatefulSet and Service.
///
/// The name is `TOPOLOGY-NODE` if that is valid and unambiguous. Otherwise it ends in `--` and a
/// digest, so that the node `c` of `a-b` differs from the node `b-c` of `a`.
pub fn agent_name(topology: &str, node: &str) -> String {
    let plain = format!("{topology}-{node}");
    let is_unambiguous = !topology.contains('-') && !plain.contains("--");
    if is_unambiguous && plain.len() <= WORKLOAD_MAX_BYTES && is_service_name(&plain) {
        return plain;
    }
    with_digest(&plain, &format!("{topology}/{node}"), WORKLOAD_MAX_BYTES)
}

pub fn pod_name(topology: &str, node: &str) -> String {
    agent_name(topology, node) + "-0"
}

/// The name of an object of a Scenario or an Analysis. It leaves room for the suffix that a Job
/// adds to its pods' names.
pub fn run_object_name(owner: &str, role: &str, identity: &str) -> String {
    with_digest(&format!("{owner}-{role}"), identity, WORKLOAD_MAX_BYTES)
}

pub fn authority_secret_name(topology: &str) -> String {
    format!("{}-leafward-ca", label_value(topology))
}

pub fn token_secret_name(topology: &str, role: Role) -> String {
    format!("{}-leafward-{}", label_value(topology), role.as_str())
}

pub fn node_secret_name(agent_name: &str) -> String {
    format!("{agent_name}{NODE_SECRET_SUFFIX}")
}

/// The label selector for a Topology's pods, StatefulSets, Services, claims and Secrets.
pub fn selector(topology: &str) -> String {
    format!(
        "{MANAGED_BY_LABEL}={MANAGER},{TOPOLOGY_KEY}={}",
        label_value(topology)
    )
}

pub fn label_value(name: &str) -> String {
    if name.len() <= LABEL_MAX_BYTES {
        name.to_owned()
    } else {
        with_digest(name, name, LABEL_MAX_BYTES)
    }
}

/// JSON with sorted keys, so that a digest does not depend on the order of a struct's fields.
pub fn canonical_json(value: &impl Serialize) -> String {
    // Only a map whose keys are not strings can fail to serialize, and these objects have none.
    serde_json::to_value(value).unwrap_or_default().to_string()
}

pub fn digest(value: &impl Serialize) -> String {
    format!("{:016x}", xxh3_64(canonical_json(value).as_bytes()))
}

fn is_service_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_lowercase())
        && !name.ends_with('-')
        && name
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn with_digest(readable: &str, identity: &str, max_bytes: usize) -> String {
    let suffix = format!("--{:010x}", xxh3_64(identity.as_bytes()) >> 24);
    let first = (!readable.starts_with(|c: char| c.is_ascii_alphabetic())).then_some('t');
    let rest = readable.chars().map(|c| {
        if c.is_ascii_alphanumeric() {
            c.to_ascii_lowercase()
        } else {
            '-'
        }
    });
    let stem: String = first
        .into_iter()
        .chain(rest)
        .take(max_bytes - suffix.len())
        .collect();
    format!("{}{suffix}", stem.trim_end_matches('-'))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn check(topology: &str, node: &str, expected: &str) {
        assert_eq!(agent_name(topology, node), expected);
    }

    #[test]
    fn names_are_stable() {
        check("factory", "hall", "factory-hall");
        check("factory", "cold-room", "factory-cold-room");
        check("my-plant", "hall", "my-plant-hall--be85505e85");
    }

    #[test]
    fn names_are_valid_and_distinct() {
        let (long, longer) = ("x".repeat(63), "x".repeat(253));
        let digested = agent_name("a-b", "c");
        let topologies = ["a", "a-b", "a.b", "1a", "t1a", &long, &longer];
        let nodes = ["c", "b-c", "0", &digested[2..], &long, &long[1..]];
        let mut seen = HashSet::new();
        for topology in topologies {
            assert!(label_value(topology).len() <= LABEL_MAX_BYTES);
            for node in nodes {
                let name = agent_name(topology, node);
                assert!(
                    is_service_name(&name) && name.len() <= WORKLOAD_MAX_BYTES,
                    "{name}"
                );
                assert!(seen.insert(name), "{topology} {node}");
            }
        }
    }
}

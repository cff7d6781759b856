//! Keeps a PersistentVolumeClaim for each agent.
//!
//! The claims do not come from a StatefulSet's template, because such a claim cannot be exchanged
//! when the agent moves to another host. The whole state of a move is in the claims' annotations,
//! so a new leader continues where the last one stopped.

mod plan;

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde_json::json;

use crate::build::{self, Agent};
use crate::fetch::{CachedTopology, Claim, Key, Snapshot};
use crate::k8s::{cannot, create, delete, map, partial, send_all};
use crate::pod_spec::quantities;
use crate::{Storage, names};
use plan::Step;

pub struct Volumes {
    api: Api<PersistentVolumeClaim>,
    /// By node: the claim that the node's pod should mount.
    pub claims: BTreeMap<String, String>,
    /// The nodes whose pod is about to be replaced by one with another claim.
    pub moving: BTreeSet<String>,
    /// For each agent that an edit has moved off its volume, a message about what stayed behind.
    pub losses: Vec<String>,
}

impl Volumes {
    pub fn new(client: &Client, key: &Key) -> Self {
        Volumes {
            api: Api::namespaced(client.clone(), &key.namespace),
            claims: BTreeMap::new(),
            moving: BTreeSet::new(),
            losses: Vec::new(),
        }
    }

    /// Creates, annotates and deletes claims, and returns the failures. Without `storage`, no claim
    /// is created or mounted, and an existing claim stays for as long as its node.
    pub async fn sync(
        &mut self,
        topology: &CachedTopology,
        agents: &[Agent],
        snapshot: &Snapshot,
        storage: Option<&Storage>,
    ) -> Vec<String> {
        let mut by_node: BTreeMap<&str, Vec<&Claim>> = BTreeMap::new();
        // The claims of an earlier Topology of the same name are left to the garbage collector.
        for claim in snapshot.claims.values() {
            if claim.owner_uid == topology.uid {
                by_node.entry(&claim.node).or_default().push(claim);
            }
        }
        self.claims.clear();
        self.moving.clear();
        self.losses.clear();
        let mut requests = Vec::new();
        for agent in agents {
            let node = &*agent.config.name;
            let claims = by_node.remove(node).unwrap_or_default();
            let Some(storage) = storage else { continue };
            let pod = snapshot
                .pods
                .get(&agent.pod_name)
                .filter(|pod| pod.template_digest == agent.template_digest && !pod.is_terminating)
                .map(|pod| plan::Pod {
                    claim: pod.claim.as_deref().unwrap_or_default(),
                    scheduling: pod.scheduling,
                    is_ready: pod.is_ready,
                });
            let plan = plan::plan(&claims, &agent.placement_digest, pod);
            let used = match plan.used {
                Some(claim) => claim.name.clone(),
                None => claim_name(agent, &topology.uid),
            };
            self.claims.insert(node.to_owned(), used);
            self.moving
                .extend(plan.replaces_pod.then(|| node.to_owned()));
            self.losses.extend(plan.used.and_then(describe_loss));
            requests.extend(plan.steps.into_iter().map(|step| match step {
                Step::Create { replaces } => {
                    let counts = &snapshot.undelivered_counts;
                    Request::Create(new_claim(topology, agent, replaces, counts, storage).into())
                }
                Step::Confirm(claim) => Request::Confirm(claim, &agent.placement_digest),
                Step::Delete(claim) => Request::Delete(claim),
            }));
        }
        let unwanted = by_node.into_values().flatten();
        let unwanted = unwanted.filter(|claim| !claim.is_terminating);
        requests.extend(unwanted.map(Request::Delete));
        let sent = requests.into_iter().map(|request| request.send(&self.api));
        let results = send_all(Vec::from_iter(sent)).await;
        results.into_iter().filter_map(Result::err).collect()
    }
}

enum Request<'a> {
    Create(Box<PersistentVolumeClaim>),
    Confirm(&'a Claim, &'a str),
    Delete(&'a Claim),
}

impl Request<'_> {
    async fn send(self, api: &Api<PersistentVolumeClaim>) -> Result<(), String> {
        match self {
            Request::Create(claim) => create(api, &claim).await,
            Request::Delete(claim) => delete(api, &claim.name, &claim.uid).await,
            Request::Confirm(Claim { name, uid, .. }, placement_digest) => {
                let annotations = json!({
                    names::PLACEMENT_ANNOTATION: placement_digest,
                    names::REPLACES_ANNOTATION: null,
                });
                let patch =
                    Patch::Merge(json!({"metadata": {"uid": uid, "annotations": annotations}}));
                let params = PatchParams::default();
                let patched = api.patch_metadata(name, &params, &patch).await;
                let action = format!("annotate PersistentVolumeClaim {name}");
                patched.map(drop).map_err(cannot(action))
            }
        }
    }
}

/// `origin` is the uid of the Topology, or of the claim that is replaced.
fn claim_name(agent: &Agent, origin: &str) -> String {
    let digest = names::digest(&[origin, &agent.placement_digest]);
    format!("{}-state-{}", agent.name, &digest[..6])
}

fn new_claim(
    topology: &CachedTopology,
    agent: &Agent,
    replaces: Option<&Claim>,
    undelivered_counts: &BTreeMap<String, u64>,
    storage: &Storage,
) -> PersistentVolumeClaim {
    let mut metadata = build::metadata(topology, &agent.config.name);
    let origin = replaces.map_or(&topology.uid, |old| &old.uid);
    metadata.name = Some(claim_name(agent, origin));
    let annotations = metadata.annotations.get_or_insert_default();
    let mut annotate = |key, value: &str| annotations.extend(map([(key, value)]));
    annotate(names::PLACEMENT_ANNOTATION, &agent.placement_digest);
    if let Some(old) = replaces {
        annotate(names::REPLACES_ANNOTATION, &old.name);
        if let Some(count) = undelivered_counts.get(&old.name) {
            annotate(names::UNDELIVERED_ANNOTATION, &count.to_string());
        }
    }
    partial!(PersistentVolumeClaim {
        metadata: metadata,
        spec: partial!(PersistentVolumeClaimSpec {
            access_modes: vec!["ReadWriteOnce".to_owned()],
            resources: partial!(VolumeResourceRequirements {
                requests: quantities([("storage", &storage.size)])
            }),
            storage_class_name: storage.class.clone(),
        }),
    })
}

fn describe_loss(claim: &Claim) -> Option<String> {
    if claim.replaces.is_none() || !claim.is_provided() {
        return None;
    }
    let events = match claim.undelivered_count {
        Some(0) => "It had delivered all its events".into(),
        Some(1) => "It lost 1 event that it could not deliver".into(),
        Some(count) => format!("It lost {count} events that it could not deliver"),
        None => "It lost any events that it could not deliver, and left no count of them".into(),
    };
    let host = claim.host.as_ref();
    let host = host.map_or(String::new(), |host| format!(" on {host}"));
    Some(format!(
        "{} has a new volume{host}. Its readings, windows, `for` timers and record of what it had raised were not carried over. {events}.",
        claim.node
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures, released};

    #[test]
    fn claims_are_as_released() {
        released::check(&["PersistentVolumeClaim"], |settings, inputs| {
            let accepted = fixtures::accept(inputs["nodes"].clone());
            let hall = &build::agents(&accepted, &BTreeMap::new(), settings)[1];
            let old = Claim {
                name: "old".into(),
                uid: "old-uid".into(),
                ..Claim::default()
            };
            let counts = [("old".into(), 3)].into();
            let default = fixtures::settings().agent_storage.unwrap();
            let storage = settings.agent_storage.as_ref().unwrap_or(&default);
            let claim = |replaces| new_claim(&accepted.cached, hall, replaces, &counts, storage);
            json!([claim(None), claim(Some(&old))])
        });
    }
}

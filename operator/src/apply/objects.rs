//! Server-side apply and pruning of a Topology's objects of one kind.

use std::collections::{BTreeMap, BTreeSet};

use kube::api::{PartialObjectMeta, Patch, PatchParams};
use kube::{Api, Client};

use crate::build::{Agent, Manifest};
use crate::fetch::{Key, OwnedObject, summary};
use crate::k8s::{Kind, delete, describe_error, send_all};
use crate::names;

pub struct Objects<K> {
    api: Api<PartialObjectMeta<K>>,
    topology: String,
    /// By name, the manifest that was last applied and the object that resulted. Nothing is sent
    /// while both are unchanged.
    applied: BTreeMap<String, (Manifest, Option<OwnedObject>)>,
}

impl<K: Kind> Objects<K> {
    pub fn new(client: &Client, key: &Key) -> Self {
        Objects {
            api: Api::namespaced(client.clone(), &key.namespace),
            topology: key.name.clone(),
            applied: BTreeMap::new(),
        }
    }

    /// Applies each agent's manifest and deletes all other objects in `existing`, but leaves those
    /// named in `skipped` alone. Returns the failures.
    ///
    /// Manifests are sent in the order of `agents`, so parents tend to start before their children.
    pub async fn sync(
        &mut self,
        agents: &[Agent],
        manifest_of: fn(&Agent) -> &Manifest,
        existing: &BTreeMap<String, OwnedObject>,
        skipped: &BTreeSet<&str>,
    ) -> Vec<String> {
        let wanted = BTreeMap::from_iter(agents.iter().map(|agent| (&agent.name, agent)));
        self.applied.retain(|name, (manifest, result)| {
            let is_wanted = wanted.get(name).map(|agent| manifest_of(agent)) == Some(manifest);
            is_wanted && existing.get(name) == result.as_ref()
        });
        let is_due = |name: &str| !self.applied.contains_key(name) && !skipped.contains(name);
        let due = Vec::from_iter(agents.iter().filter(|agent| is_due(&agent.name)));
        let apply = |agent| self.apply(agent, manifest_of(agent), existing);
        let requests = due.iter().copied().map(apply).collect();
        let results = send_all(requests).await;

        let (mut failures, kind) = (Vec::new(), K::kind(&()));
        for (agent, result) in due.into_iter().zip(results) {
            let (name, manifest) = (agent.name.clone(), manifest_of(agent).clone());
            match result {
                Ok(result) => drop(self.applied.insert(name, (manifest, result))),
                Err(cause) => failures.push(format!("cannot apply {kind} {name}: {cause}")),
            }
        }
        for (name, owned) in existing {
            if !wanted.contains_key(name) {
                failures.extend(delete(&self.api, name, &owned.uid).await.err());
            }
        }
        failures
    }

    /// Returns whether `existing` shows the object as the last call of `sync` has left it.
    pub fn is_up_to_date(&self, name: &str, existing: &BTreeMap<String, OwnedObject>) -> bool {
        let applied = self.applied.get(name);
        applied.is_some_and(|(_, result)| existing.get(name) == result.as_ref())
    }

    async fn apply(
        &self,
        Agent { name, .. }: &Agent,
        manifest: &Manifest,
        existing: &BTreeMap<String, OwnedObject>,
    ) -> Result<Option<OwnedObject>, String> {
        let describe = |error| describe_error(&error);
        // A forced apply would take over somebody else's object, and delete it with the Topology.
        if !existing.contains_key(name)
            && let Some(found) = self.api.get_opt(name).await.map_err(describe)?
            && summary::owned(&found.metadata).is_none_or(|owned| owned.topology != self.topology)
        {
            return Err(
                "one of that name exists and is not this Topology's; rename it or the node".into(),
            );
        }
        let object: serde_json::Value =
            serde_json::from_str(&manifest.0).map_err(|error| error.to_string())?;
        let params = PatchParams::apply(names::MANAGER).force();
        let applied = self.api.patch(name, &params, &Patch::Apply(object)).await;
        Ok(summary::owned(&applied.map_err(describe)?.metadata))
    }
}

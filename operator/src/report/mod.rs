//! Step five: statuses, each written only when it differs from the one that is there.

mod condition;
mod event;
mod rule;
mod topology;
mod tree;
mod troubles;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{ObjectMeta, PartialObjectMeta, Patch, PatchParams, TypeMeta};
use kube::{Api, Client, Resource};
use leafward_api::{AnalysisStatus, Rule, RuleStatus, ScenarioStatus, Topology, TopologyStatus};
use serde::Serialize;

use crate::fetch::{Key, Seen, Snapshot};
use crate::k8s::{Kind, cannot, partial, send_all};
use crate::names;
use crate::secrets::Secrets;
use crate::validate::{RuleVerdicts, TopologyVerdict};
use condition::is_ready;
pub use condition::{Readiness, is_stalled, list, now, ready as ready_condition, ready_at};
use event::Events;
pub use rule::was_accepted;
pub use tree::Tree;
pub use troubles::Troubles;

/// The rest wait for the next pass, so that an edit never queues behind hundreds of statuses.
const RULE_WRITES_PER_PASS: usize = 32;

pub struct Situation<'a> {
    pub snapshot: &'a Snapshot,
    pub topology: &'a TopologyVerdict,
    pub rules: &'a RuleVerdicts,
    pub apply_failures: &'a [String],
    pub tree: &'a Tree,
    pub secrets: &'a Secrets,
    pub troubles: &'a Troubles,
    /// What moved agents have left on their old volumes.
    pub losses: &'a [String],
}

/// Writes the statuses of one Topology and its Rules.
pub struct Reporter {
    topology: Writer<Topology, TopologyStatus>,
    rules: Writer<Rule, RuleStatus>,
}

impl Reporter {
    pub fn new(client: &Client, key: &Key) -> Self {
        Reporter {
            topology: Writer::new(client, key),
            rules: Writer::new(client, key),
        }
    }

    /// Returns whether some Rules' statuses are left for the next pass.
    pub async fn report(&mut self, situation: &Situation<'_>) -> Result<bool, String> {
        let snapshot = situation.snapshot;
        self.topology.forget_echoed(snapshot.topology.as_slice());
        self.rules.forget_echoed(&snapshot.rules);

        let hosts = situation.tree.hosts();
        let (mut due, has_topology) = (Vec::new(), snapshot.topology.is_some());
        for seen in &snapshot.rules {
            let before = self.rules.current(seen);
            let status = match situation.rules.by_uid.get(&seen.uid) {
                None => Some(rule::homeless_status(seen, before, has_topology)),
                Some(verdict) => {
                    let hosts = hosts.get(seen.name.as_str()).map_or(&[][..], Vec::as_slice);
                    rule::status(seen, before, verdict, situation.tree, hosts)
                        .map(|status| rule::with_sinks(status, seen, before, situation))
                }
            };
            let changed = status.filter(|status| Some(status) != before);
            due.extend(changed.map(|status| (&**seen, status)));
        }
        let has_more = due.len() > RULE_WRITES_PER_PASS;
        due.truncate(RULE_WRITES_PER_PASS);
        let rules_written = self.rules.write(due).await;

        if let Some(seen) = snapshot.topology.as_deref() {
            let before = self.topology.current(seen);
            let status =
                topology::status(seen, before, situation).filter(|status| Some(status) != before);
            // Whoever has waited for the Topology to be ready then finds its Rules' statuses true.
            if let Some(status) = status
                && !(has_more && is_ready(ready_condition(&status.conditions)))
            {
                self.topology.write(vec![(seen, status)]).await?;
            }
        }
        rules_written.map(|()| has_more)
    }
}

pub trait Status: Serialize + std::fmt::Debug {
    fn conditions(&self) -> &[Condition];
}

macro_rules! impl_status {
    ($($status:ty),*) => {$(
        impl Status for $status {
            fn conditions(&self) -> &[Condition] {
                &self.conditions
            }
        }
    )*};
}

impl_status!(TopologyStatus, RuleStatus, ScenarioStatus, AnalysisStatus);

pub struct Writer<K, S> {
    events: Events,
    api: Api<PartialObjectMeta<K>>,
    /// By uid: statuses that the watch has yet to bring back, with the resource version they replaced.
    unechoed: HashMap<String, (String, S)>,
}

impl<K: Kind, S: Status> Writer<K, S> {
    pub fn new(client: &Client, key: &Key) -> Self {
        Writer {
            events: Events::new(client, &key.namespace),
            api: Api::namespaced(client.clone(), &key.namespace),
            unechoed: HashMap::new(),
        }
    }

    fn forget_echoed(&mut self, all: &[Arc<Seen<K, S>>]) {
        let versions = all.iter().map(|seen| (&seen.uid, &seen.resource_version));
        let versions: HashSet<_> = versions.collect();
        self.unechoed
            .retain(|uid, (replaced, _)| versions.contains(&(uid, &*replaced)));
    }

    fn current<'a>(&'a self, seen: &'a Seen<K, S>) -> Option<&'a S> {
        let written = self.unechoed.get(&seen.uid);
        written.map(|(_, status)| status).or(seen.status.as_ref())
    }

    /// Tries them all, and returns the last failure.
    async fn write(&mut self, due: Vec<(&Seen<K, S>, S)>) -> Result<(), String> {
        let patches = due.iter().map(|(seen, status)| {
            self.write_one(seen, self.current(seen).map_or(&[], S::conditions), status)
        });
        let results = send_all(Vec::from_iter(patches)).await;
        let mut written = Ok(());
        for ((seen, status), result) in due.into_iter().zip(results) {
            let entry = (seen.resource_version.clone(), status);
            match result {
                Ok(()) => drop(self.unechoed.insert(seen.uid.clone(), entry)),
                Err(cause) => written = Err(cause),
            }
        }
        written
    }

    /// Writes the status, and publishes an Event if it differs enough from the conditions `before`.
    pub async fn write_one(
        &self,
        seen: &Seen<K, S>,
        before: &[Condition],
        status: &S,
    ) -> Result<(), String> {
        let patch = Patch::Apply(StatusPatch {
            types: TypeMeta::resource::<K>(),
            // The uid keeps the status off a later object of the same name.
            metadata: partial!(ObjectMeta {
                name: seen.name.clone(),
                uid: seen.uid.clone()
            }),
            status,
        });
        let params = PatchParams::apply(names::MANAGER).force();
        let written = match self.api.patch_status(&seen.name, &params, &patch).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => return Ok(()),
            result => result.map_err(cannot(format!("write the status of {}", seen.name)))?,
        };
        let (object, after) = (written.object_ref(&()), status.conditions());
        self.events.publish(object, before, after).await;
        Ok(())
    }
}

#[derive(Debug, Serialize)]
struct StatusPatch<S> {
    #[serde(flatten)]
    types: TypeMeta,
    metadata: ObjectMeta,
    status: S,
}

//! Step five: statuses, each written only when it differs from the one that is there.

mod condition;
mod event;
mod rule;
mod topology;
mod tree;
mod troubles;

use std::collections::{HashMap, HashSet};
use std::fmt::Debug;

use futures::{StreamExt, stream};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{PartialObjectMeta, Patch, PatchParams};
use kube::{Api, Client, Resource};
use leafward_api::{AnalysisStatus, Rule, RuleStatus, ScenarioStatus, Topology, TopologyStatus};
use serde::Serialize;
use serde_json::json;

use crate::apply::CONCURRENT_REQUESTS;
use crate::fetch::{Key, Seen, Snapshot};
use crate::secrets::Secrets;
use crate::validate::{RuleVerdicts, TopologyVerdict};
use crate::{describe_error, names};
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
    pub apply_faults: &'a [String],
    pub tree: &'a Tree,
    pub secrets: &'a Secrets,
    pub troubles: &'a Troubles,
    /// What moved agents have left on their old volumes.
    pub losses: &'a [String],
}

pub struct Reported {
    pub has_more: bool,
}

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

    pub async fn report(&mut self, situation: &Situation<'_>) -> Result<Reported, String> {
        let snapshot = situation.snapshot;
        self.topology.forget_echoed(snapshot.topology.as_deref());
        self.rules
            .forget_echoed(snapshot.rules.iter().map(|seen| &**seen));

        let hosts = situation.tree.hosts();
        let mut due = Vec::new();
        for seen in &snapshot.rules {
            let before = self.rules.current(seen);
            let status = match situation.rules.by_uid.get(&seen.uid) {
                None => Some(rule::homeless_status(
                    seen,
                    before,
                    snapshot.topology.is_some(),
                )),
                Some(verdict) => {
                    let hosts = hosts.get(seen.name.as_str()).map_or(&[][..], Vec::as_slice);
                    rule::status(seen, before, verdict, situation.tree, hosts)
                        .map(|status| rule::with_sinks(status, seen, before, situation))
                }
            };
            due.extend(
                status
                    .filter(|status| Some(status) != before)
                    .map(|status| (&**seen, status)),
            );
        }
        let has_more = due.len() > RULE_WRITES_PER_PASS;
        due.truncate(RULE_WRITES_PER_PASS);
        let rules_written = self.rules.write(due).await;

        if let Some(seen) = snapshot.topology.as_deref() {
            let before = self.topology.current(seen);
            let status =
                topology::status(seen, before, situation).filter(|status| Some(status) != before);
            // Whoever has waited for the Topology to be ready then finds its Rules' statuses true.
            let is_early = |status: &TopologyStatus| {
                has_more
                    && ready_condition(&status.conditions)
                        .is_some_and(|ready| ready.status == "True")
            };
            let due = status
                .filter(|status| !is_early(status))
                .map(|status| (seen, status));
            self.topology.write(Vec::from_iter(due)).await?;
        }
        rules_written.map(|()| Reported { has_more })
    }
}

pub trait Status: Serialize {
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

impl<K, S> Writer<K, S>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug,
    S: Status,
{
    pub fn new(client: &Client, key: &Key) -> Self {
        Writer {
            events: Events::new(client, &key.namespace),
            api: Api::namespaced(client.clone(), &key.namespace),
            unechoed: HashMap::new(),
        }
    }

    fn forget_echoed<'a>(&mut self, all: impl IntoIterator<Item = &'a Seen<K, S>>)
    where
        K: 'a,
        S: 'a,
    {
        let versions: HashSet<_> = all
            .into_iter()
            .map(|seen| (&seen.uid, &seen.resource_version))
            .collect();
        self.unechoed
            .retain(|uid, (replaced, _)| versions.contains(&(uid, &*replaced)));
    }

    fn current<'a>(&'a self, seen: &'a Seen<K, S>) -> Option<&'a S> {
        self.unechoed
            .get(&seen.uid)
            .map(|(_, status)| status)
            .or(seen.status.as_ref())
    }

    /// Tries them all, and returns the last failure.
    async fn write(&mut self, due: Vec<(&Seen<K, S>, S)>) -> Result<(), String> {
        let patches: Vec<_> = due
            .iter()
            .map(|(seen, status)| {
                self.write_one(seen, self.current(seen).map_or(&[], S::conditions), status)
            })
            .collect();
        let outcomes: Vec<_> = stream::iter(patches)
            .buffered(CONCURRENT_REQUESTS)
            .collect()
            .await;
        let mut written = Ok(());
        for ((seen, status), outcome) in due.into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => drop(
                    self.unechoed
                        .insert(seen.uid.clone(), (seen.resource_version.clone(), status)),
                ),
                Err(cause) => written = Err(cause),
            }
        }
        written
    }

    pub async fn write_one(
        &self,
        seen: &Seen<K, S>,
        before: &[Condition],
        status: &S,
    ) -> Result<(), String> {
        // The uid keeps the status off a later object of the same name.
        let metadata = json!({"name": seen.name, "uid": seen.uid});
        let object = json!({"apiVersion": K::api_version(&()), "kind": K::kind(&()), "metadata": metadata, "status": status});
        let params = PatchParams::apply(names::MANAGER).force();
        match self
            .api
            .patch_status(&seen.name, &params, &Patch::Apply(object))
            .await
        {
            Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
            Err(error) => Err(format!(
                "cannot write the status of {}: {}",
                seen.name,
                describe_error(&error)
            )),
            Ok(written) => {
                self.events
                    .publish(written.object_ref(&()), before, status.conditions())
                    .await;
                Ok(())
            }
        }
    }
}

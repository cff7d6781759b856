//! The report step: writes each status that differs from the stored one.

mod condition;
mod event;
mod health;
mod rule;
mod topology;
mod troubles;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{ObjectMeta, PartialObjectMeta, Patch, PatchParams, TypeMeta};
use kube::{Api, Client, Resource};
use leafward_api::{AnalysisStatus, Rule, RuleStatus, ScenarioStatus, Topology, TopologyStatus};
use serde::Serialize;

use crate::fetch::{Cached, Key, Snapshot};
use crate::k8s::{Kind, cannot, partial, send_all};
use crate::names;
use crate::secrets::Secrets;
use crate::validate::{Rejection, RuleValidations, TopologyValidation};
use condition::is_ready;
pub use condition::{Readiness, is_stalled, list, now, ready as ready_condition, ready_at};
use event::Events;
pub use health::TreeHealth;
pub use rule::was_accepted;
pub use troubles::TroubleThrottle;

/// Further statuses wait for the next pass, so that an edit never queues behind hundreds of writes.
const RULE_WRITES_PER_PASS: usize = 32;

pub struct StatusInputs<'a> {
    pub snapshot: &'a Snapshot,
    pub topology: &'a TopologyValidation,
    pub rules: &'a RuleValidations,
    pub apply_failures: &'a [String],
    pub tree: &'a TreeHealth,
    pub secrets: &'a Secrets,
    pub troubles: &'a TroubleThrottle,
    /// For each agent that has moved to a new volume, what it left on the old one.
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
    pub async fn report(&mut self, inputs: &StatusInputs<'_>) -> Result<bool, String> {
        let snapshot = inputs.snapshot;
        self.topology.forget_confirmed(snapshot.topology.as_slice());
        self.rules.forget_confirmed(&snapshot.rules);

        let hosts = inputs.tree.hosts();
        let mut due = Vec::new();
        for cached in &snapshot.rules {
            let before = self.rules.current(cached);
            let status = match inputs.rules.by_uid.get(&cached.uid) {
                None => Some(rule::status_without_topology(
                    cached,
                    before,
                    &snapshot.topology_names,
                )),
                Some(validation) if inputs.rules.without_copy.contains(&*cached.name) => {
                    rule::status_without_copy(cached, before, validation, inputs)
                }
                Some(validation) => {
                    let hosts = hosts
                        .get(cached.name.as_str())
                        .map_or(&[][..], Vec::as_slice);
                    rule::status(cached, before, validation, inputs.tree, hosts)
                        .map(|status| rule::with_sinks(status, cached, before, inputs))
                }
            };
            let changed = status.filter(|status| Some(status) != before);
            if let (Some(status), Some(validation)) =
                (&changed, inputs.rules.by_uid.get(&cached.uid))
            {
                let before = before.map_or(&[][..], |before| &before.conditions);
                log_rejection(cached, &validation.error, before, &status.conditions);
            }
            due.extend(changed.map(|status| (&**cached, status)));
        }
        let has_more = due.len() > RULE_WRITES_PER_PASS;
        due.truncate(RULE_WRITES_PER_PASS);
        let rules_written = self.rules.write(due).await;

        if let Some(cached) = snapshot.topology.as_deref() {
            let before = self.topology.current(cached);
            let status =
                topology::status(cached, before, inputs).filter(|status| Some(status) != before);
            // `Ready` waits for the Rules' statuses, so that a user who has waited for the Topology
            // finds them up to date.
            if let Some(status) = status
                && !(has_more && is_ready(ready_condition(&status.conditions)))
            {
                let before = before.map_or(&[][..], |before| &before.conditions);
                log_rejection(cached, &inputs.topology.error, before, &status.conditions);
                self.topology.write(vec![(cached, status)]).await?;
            }
        }
        rules_written.map(|()| has_more)
    }
}

/// Logs a rejected edit once. The message stays in the status, because it may quote a URL's token.
fn log_rejection<K: Kind, S>(
    cached: &Cached<K, S>,
    rejection: &Option<Rejection>,
    before: &[Condition],
    after: &[Condition],
) {
    let reason = |conditions| ready_at(conditions, cached.generation).map(|ready| &ready.reason);
    if let Some(rejection) = rejection
        && reason(before) != reason(after)
    {
        let (kind, name, generation) = (K::kind(&()), &cached.name, cached.generation);
        tracing::warn!(
            "generation {generation} of the {kind} {name} is not applied ({}); see its status",
            rejection.reason
        );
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
    /// By uid: the statuses that were written but that the watch has not delivered yet, each with
    /// the resource version that it replaced.
    unconfirmed: HashMap<String, (String, S)>,
}

impl<K: Kind, S: Status> Writer<K, S> {
    pub fn new(client: &Client, key: &Key) -> Self {
        Writer {
            events: Events::new(client, &key.namespace),
            api: Api::namespaced(client.clone(), &key.namespace),
            unconfirmed: HashMap::new(),
        }
    }

    fn forget_confirmed(&mut self, all: &[Arc<Cached<K, S>>]) {
        let versions = all
            .iter()
            .map(|cached| (&cached.uid, &cached.resource_version));
        let versions: HashSet<_> = versions.collect();
        self.unconfirmed
            .retain(|uid, (replaced, _)| versions.contains(&(uid, &*replaced)));
    }

    fn current<'a>(&'a self, cached: &'a Cached<K, S>) -> Option<&'a S> {
        let written = self.unconfirmed.get(&cached.uid);
        written.map(|(_, status)| status).or(cached.status.as_ref())
    }

    /// Attempts every write, and returns the last failure.
    async fn write(&mut self, due: Vec<(&Cached<K, S>, S)>) -> Result<(), String> {
        let patches = due.iter().map(|(cached, status)| {
            self.write_one(
                cached,
                self.current(cached).map_or(&[], S::conditions),
                status,
            )
        });
        let results = send_all(Vec::from_iter(patches)).await;
        let mut written = Ok(());
        for ((cached, status), result) in due.into_iter().zip(results) {
            let entry = (cached.resource_version.clone(), status);
            match result {
                Ok(()) => drop(self.unconfirmed.insert(cached.uid.clone(), entry)),
                Err(cause) => written = Err(cause),
            }
        }
        written
    }

    /// Writes the status, and publishes an Event if it differs enough from the conditions `before`.
    pub async fn write_one(
        &self,
        cached: &Cached<K, S>,
        before: &[Condition],
        status: &S,
    ) -> Result<(), String> {
        let patch = Patch::Apply(status_patch(cached, status));
        let params = PatchParams::apply(names::MANAGER).force();
        let written = match self.api.patch_status(&cached.name, &params, &patch).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => return Ok(()),
            result => result.map_err(cannot(format!("write the status of {}", cached.name)))?,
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

fn status_patch<'a, K: Kind, S>(cached: &Cached<K, S>, status: &'a S) -> StatusPatch<&'a S> {
    StatusPatch {
        types: TypeMeta::resource::<K>(),
        // The uid keeps the status off a later object of the same name.
        metadata: partial!(ObjectMeta {
            name: cached.name.clone(),
            uid: cached.uid.clone()
        }),
        status,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures;

    #[test]
    fn a_status_patch_names_the_kind_and_the_uid() {
        let (rule, status) = (
            fixtures::rule("r", 1, fixtures::QUERY),
            RuleStatus::default(),
        );
        let expected = json!({
            "apiVersion": "leafward.dev/v1alpha1", "kind": "Rule",
            "metadata": {"name": "r", "uid": "r"}, "status": status,
        });
        assert_eq!(json!(status_patch(&rule, &status)), expected);
    }
}

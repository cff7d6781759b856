//! The validate step: decides which version of the Topology and of each Rule runs. It takes no
//! client.
//!
//! If an edit cannot run, or would stop something that runs, the last valid version keeps running.

mod rules;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{FieldError, quoted};
use leafward_manifest::{ValidTopology, find_refusals, validate_topology};
use leafward_protocol::NodeConfig;

use crate::fetch::{CachedRule, CachedTopology};
pub use rules::{RuleValidation, RuleValidations, secret_names};

/// Why each Secret that cannot be used is unusable, by its name.
pub type UnusableSecrets = BTreeMap<Arc<str>, String>;

/// A valid version of a Topology.
pub struct Accepted {
    pub cached: Arc<CachedTopology>,
    /// The ConfigMaps of `contextFrom`, as they were when this version was validated.
    pub config_maps: Vec<ConfigMap>,
    pub valid: ValidTopology,
}

/// Why the latest version of a Topology or a Rule does not run.
#[derive(Clone, Debug)]
pub struct Rejection {
    /// The reason of the `Ready` condition.
    pub reason: &'static str,
    pub message: String,
}

impl Rejection {
    fn new(reason: &'static str, message: String) -> Self {
        Rejection { reason, message }
    }

    fn invalid(message: String) -> Self {
        Rejection::new("Invalid", message)
    }
}

#[derive(Clone, Default)]
pub struct TopologyValidation {
    pub error: Option<Rejection>,
    pub running: Option<Arc<Accepted>>,
}

/// The versions that run together.
#[derive(Clone, Default)]
pub struct Decision {
    pub topology: TopologyValidation,
    pub rules: Arc<RuleValidations>,
}

pub fn describe(errors: &[FieldError]) -> String {
    let lines: Vec<_> = errors.iter().map(ToString::to_string).collect();
    lines.join("\n")
}

/// Validates the Topology on its own. [`decide`] then checks it against its Secrets and its Rules.
pub fn topology(
    cached: &Arc<CachedTopology>,
    config_maps: Vec<ConfigMap>,
    before: &TopologyValidation,
) -> TopologyValidation {
    let object = cached.object.as_ref().map_err(String::clone);
    let validate =
        |topology| validate_topology(topology, &config_maps).map_err(|all| describe(&all));
    let previous = before.running.clone();
    let (error, running) = match object.and_then(validate) {
        Ok(mut valid) => {
            share_context(&mut valid, previous.as_deref());
            let accepted = Accepted {
                cached: cached.clone(),
                config_maps,
                valid,
            };
            (None, Some(Arc::new(accepted)))
        }
        Err(error) => (
            Some(Rejection::invalid(error)),
            previous.filter(|old| old.cached.uid == cached.uid),
        ),
    };
    TopologyValidation { error, running }
}

/// Reuses the previous version's context if it is unchanged. Comparing a node's configuration with
/// its previous one then compares a pointer, and not megabytes of text for each node.
fn share_context(valid: &mut ValidTopology, previous: Option<&Accepted>) {
    if let Some(old) = previous.and_then(|old| old.valid.nodes.first())
        && valid
            .nodes
            .first()
            .is_some_and(|new| new.context == old.context)
    {
        for node in &mut valid.nodes {
            node.context = old.context.clone();
        }
    }
}

/// Chooses the versions to run. `candidate` is the result of [`topology`].
///
/// A valid edit of the Topology waits while it would cut a node off from its broker or the rules
/// from a sink, or stop a running Rule. An edit of both, such as a renamed prefix, therefore takes effect when
/// its last part has arrived.
pub fn decide(
    candidate: &TopologyValidation,
    latest: &[Arc<CachedRule>],
    secrets: &UnusableSecrets,
    before: &Decision,
) -> Decision {
    let Some(new) = &candidate.running else {
        return Decision {
            topology: candidate.clone(),
            rules: Arc::default(),
        };
    };
    let rules_in = |topology: &Accepted| {
        Arc::new(rules::decide(
            &topology.valid,
            latest,
            secrets,
            &before.rules,
        ))
    };
    let accept = |rules| Decision {
        topology: candidate.clone(),
        rules,
    };
    let is_replaced =
        |old: &&Arc<Accepted>| old.cached.uid == new.cached.uid && !Arc::ptr_eq(old, new);
    let Some(old) = before.topology.running.as_ref().filter(is_replaced) else {
        return accept(rules_in(new));
    };
    let reject = |rejection, rules| Decision {
        topology: TopologyValidation {
            error: Some(rejection),
            running: Some(old.clone()),
        },
        rules,
    };
    let lost = lost_broker(&old.valid, &new.valid, secrets);
    if let Some(cause) = lost.or_else(|| lost_sink(&old.valid, &new.valid, secrets)) {
        return reject(Rejection::new("SecretMissing", cause), rules_in(old));
    }
    let rules = rules_in(new);
    let is_stopped = |rule: &&Arc<CachedRule>| {
        before.rules.running(&rule.uid).is_some() && rules.running(&rule.uid).is_none()
    };
    let stopped = Vec::from_iter(latest.iter().filter(is_stopped));
    // The user asks for a refusal by tightening a limit, and a confinement must not wait for a Rule.
    let may_refuse = !tightens_a_limit(&old.valid, &new.valid)
        && !find_refusals(&new.valid, &rules.specs).is_empty();
    if stopped.is_empty() && !may_refuse {
        return accept(rules);
    }
    // A Rule that stops under the old version too is not this edit's fault.
    let kept = rules_in(old);
    let spared = stopped
        .iter()
        .filter(|rule| kept.running(&rule.uid).is_some());
    let lines = Vec::from_iter(spared.filter_map(|rule| {
        let (name, error) = (
            quoted(&rule.name),
            rules.by_uid.get(&rule.uid)?.error.as_ref()?,
        );
        Some(format!(
            "This version would stop the Rule {name}, so edit or delete that too: {}",
            error.message
        ))
    }));
    if !lines.is_empty() {
        return reject(Rejection::invalid(lines.join("\n")), kept);
    }
    if may_refuse
        && let admitted = rules::admitted(&old.valid, &kept)
        && let Some((name, cause)) = rules::first_refused(&new.valid, &rules, &admitted)
    {
        let message = rules::describe_refusal(&name, &cause);
        return reject(Rejection::new("Refused", message), kept);
    }
    accept(rules)
}

/// Returns whether a node has a lower `maxRules`, or a sensor has been given another `confinedTo`.
fn tightens_a_limit(old: &ValidTopology, new: &ValidTopology) -> bool {
    let limits = BTreeMap::from_iter(old.nodes.iter().map(|node| (&node.name, node.max_rules)));
    let boundaries = BTreeMap::from_iter(old.sensors().map(|it| (&it.name, &it.confined_to)));
    let has_less_room = |node: &NodeConfig| match (limits.get(&node.name), node.max_rules) {
        (Some(before), Some(limit)) => before.is_none_or(|before| limit < before),
        _ => false,
    };
    new.nodes.iter().any(has_less_room)
        || new.sensors().any(|sensor| {
            let before = boundaries.get(&sensor.name);
            sensor.confined_to.is_some()
                && before.is_some_and(|before| **before != sensor.confined_to)
        })
}

/// Returns the cause if `old` has sinks, and `new` has more that lack their Secrets.
fn lost_sink(
    old: &ValidTopology,
    new: &ValidTopology,
    secrets: &UnusableSecrets,
) -> Option<String> {
    let [before, after] = [old, new].map(|topology| {
        let named = topology.sinks.iter().flat_map(|sink| &sink.secret);
        Vec::from_iter(named.filter_map(|secret| secrets.get(&secret.name)))
    });
    (!old.sinks.is_empty() && after.len() > before.len())
        .then(|| format!("spec.sinks: {}", after[0]))
}

/// Returns the cause if a node that can use its broker under `old` could not under `new`.
fn lost_broker(
    old: &ValidTopology,
    new: &ValidTopology,
    secrets: &UnusableSecrets,
) -> Option<String> {
    let cause_of = |node: &NodeConfig| node.secrets().find_map(|secret| secrets.get(&secret.name));
    new.nodes.iter().find_map(|node| {
        let cause = cause_of(node)?;
        let before = old.nodes.iter().find(|before| before.name == node.name)?;
        (before
            .sources
            .iter()
            .any(|source| source.as_mqtt().is_some())
            && cause_of(before).is_none())
        .then(|| format!("{}: broker.secretRef: {cause}", node.name))
    })
}

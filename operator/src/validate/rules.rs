//! Decides which version of each Rule runs in a given version of the Topology.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_api::{Rule, quoted};
use leafward_manifest::{ValidTopology, find_refusals, validate_rules};
use leafward_protocol::RuleSpec;

use super::{Rejection, UnusableSecrets, describe};
use crate::fetch::CachedRule;

#[derive(Default)]
pub struct RuleValidation {
    pub error: Option<Rejection>,
    pub running: Option<Arc<CachedRule>>,
}

#[derive(Default)]
pub struct RuleValidations {
    pub by_uid: BTreeMap<String, RuleValidation>,
    /// The rules to send to the root.
    pub specs: Arc<[RuleSpec]>,
    /// The names of the Rules that have been invalid since the operator started, and of which it
    /// found no copy. The root may still run such a Rule.
    pub without_copy: BTreeSet<Arc<str>>,
    /// False until this operator has validated the Rules itself.
    is_validated: bool,
}

impl RuleValidations {
    /// Stands for the versions that an earlier leader ran.
    pub fn restored(running: impl Iterator<Item = Arc<CachedRule>>) -> Self {
        let entry = |rule: Arc<CachedRule>| {
            let (uid, error, running) = (rule.uid.clone(), None, Some(rule));
            (uid, RuleValidation { error, running })
        };
        RuleValidations {
            by_uid: running.map(entry).collect(),
            ..RuleValidations::default()
        }
    }

    pub fn running(&self, uid: &str) -> Option<&Arc<CachedRule>> {
        self.by_uid.get(uid)?.running.as_ref()
    }

    pub fn all_running(&self) -> impl Iterator<Item = &Arc<CachedRule>> {
        self.by_uid.values().flat_map(|found| &found.running)
    }
}

/// Returns the names of the Secrets of the Rule's sinks.
pub fn secret_names(rule: &CachedRule) -> impl Iterator<Item = &str> {
    let sinks = rule.object.iter().flat_map(|rule| &rule.spec.sinks);
    let options = sinks.flat_map(|sink| sink.kinds());
    let references = options.flat_map(|(_, options)| &options.secret_ref);
    references.map(|reference| reference.name.as_str())
}

/// Chooses each Rule's version. Besides an invalid edit, it rejects one whose sink lacks its Secret,
/// and an edit or a new Rule because of which the root would refuse a rule that runs.
pub(super) fn decide(
    topology: &ValidTopology,
    latest: &[Arc<CachedRule>],
    secrets: &UnusableSecrets,
    before: &RuleValidations,
) -> RuleValidations {
    let edits = Vec::from_iter(latest.iter().filter_map(|new| {
        let old = before.running(&new.uid)?;
        (old.generation != new.generation).then_some((old, new))
    }));
    let mut rejections = BTreeMap::new();
    for (old, new) in &edits {
        let causes = |rule| Vec::from_iter(secret_names(rule).filter_map(|name| secrets.get(name)));
        let had_sinks = old.object.iter().any(|old| !old.spec.sinks.is_empty());
        let missing = causes(new);
        if had_sinks && missing.len() > causes(old).len() {
            let message = format!("spec.sinks: {}", missing[0]);
            rejections.insert(&*new.uid, Rejection::new("SecretMissing", message));
        }
    }
    let with = |rejections: &_| fall_back(topology, latest, rejections, before);
    let outcome = with(&rejections);

    // Finding refusals takes a trial of the whole tree, so it is done only after a change.
    let is_change = |new: &&Arc<CachedRule>| {
        let is_this = |rule: &Arc<CachedRule>| rule.generation == new.generation;
        outcome.running(&new.uid).is_some_and(is_this)
            && !before.running(&new.uid).is_some_and(is_this)
    };
    let changes = Vec::from_iter(latest.iter().filter(is_change));
    if changes.is_empty()
        || before.all_running().next().is_none()
        || find_refusals(topology, &outcome.specs).is_empty()
    {
        return outcome;
    }
    for rule in &changes {
        rejections.insert(&*rule.uid, Rejection::new("Refused", String::new()));
    }
    let admitted = admitted(topology, &with(&rejections));
    // The changes are taken in groups. A harmful group is halved, so a few harmful changes among
    // many cost few trials, and there are never more than two trials for each change.
    let mut groups = vec![&changes[..]];
    while let Some(group) = groups.pop() {
        let mut trial = rejections.clone();
        group.iter().for_each(|rule| drop(trial.remove(&*rule.uid)));
        match (first_refused(topology, &with(&trial), &admitted), group) {
            (None, _) => rejections = trial,
            (Some((name, cause)), [rule]) => {
                let message = if *name == *rule.name {
                    cause
                } else {
                    describe_refusal(&name, &cause)
                };
                rejections.insert(&*rule.uid, Rejection::new("Refused", message));
            }
            (Some(_), _) => {
                let (first, second) = group.split_at(group.len() / 2);
                groups.extend([second, first]);
            }
        }
    }
    with(&rejections)
}

/// Returns the names of the rules that the root would admit.
pub(super) fn admitted(topology: &ValidTopology, rules: &RuleValidations) -> BTreeSet<Arc<str>> {
    let refusals = find_refusals(topology, &rules.specs);
    let names = rules.specs.iter().map(|spec| spec.source.name.clone());
    names.filter(|name| !refusals.contains_key(name)).collect()
}

/// Returns the first of `names` that the root would refuse, with the cause.
pub(super) fn first_refused(
    topology: &ValidTopology,
    rules: &RuleValidations,
    names: &BTreeSet<Arc<str>>,
) -> Option<(Arc<str>, String)> {
    let mut refusals = find_refusals(topology, &rules.specs);
    names.iter().find_map(|name| refusals.remove_entry(name))
}

pub(super) fn describe_refusal(name: &str, cause: &str) -> String {
    format!(
        "With this version, the root would refuse the running Rule {}: {cause}",
        quoted(name)
    )
}

/// Validates the latest version of each Rule. A Rule that is invalid, or whose uid is in
/// `rejections`, falls back to the version that was running.
///
/// A cycle makes all of its members invalid. The fallback then leaves out only the new Rule or the
/// edit that closed the cycle, so the other members keep running.
fn fall_back(
    topology: &ValidTopology,
    latest: &[Arc<CachedRule>],
    rejections: &BTreeMap<&str, Rejection>,
    before: &RuleValidations,
) -> RuleValidations {
    let mut validations: Vec<RuleValidation> = latest
        .iter()
        .map(|rule| match rejections.get(&*rule.uid) {
            Some(rejection) => RuleValidation {
                error: Some(rejection.clone()),
                running: before.running(&rule.uid).cloned(),
            },
            None => RuleValidation {
                error: None,
                running: Some(rule.clone()),
            },
        })
        .collect();
    let ran_before = |rule: &Arc<CachedRule>| match before.by_uid.get(&rule.uid) {
        Some(validation) => validation.running.clone(),
        // There is no copy, so only the status tells whether this version was running.
        None => crate::report::was_accepted(rule).then(|| rule.clone()),
    };
    let mut is_first_round = true;
    // The loop ends, because every round after the first either drops a rule or is the last.
    let specs = loop {
        let outcomes = validate_running(topology, &validations);
        if outcomes.iter().flatten().all(Result::is_ok) {
            break outcomes.into_iter().flatten().flatten().collect();
        }
        let is_fallback_refused = validations
            .iter()
            .zip(&outcomes)
            .any(|pair| matches!(pair, (RuleValidation { error: Some(_), .. }, Some(Err(_)))));
        for ((validation, outcome), rule) in validations.iter_mut().zip(outcomes).zip(latest) {
            let Some(Err(error)) = outcome else { continue };
            let error = Rejection::invalid(error);
            if is_first_round {
                *validation = RuleValidation {
                    error: Some(error),
                    running: ran_before(rule),
                };
            } else if validation.error.is_some() || !is_fallback_refused {
                validation.error.get_or_insert(error);
                validation.running = None;
            }
        }
        is_first_round = false;
    };
    let (mut by_uid, mut without_copy) = (BTreeMap::new(), BTreeSet::new());
    for (mut validation, rule) in validations.into_iter().zip(latest) {
        if validation
            .running
            .as_ref()
            .map(|running| running.generation)
            == Some(rule.generation)
        {
            validation.error = None;
        }
        let is_unknown = !before.is_validated && before.running(&rule.uid).is_none();
        if validation.running.is_none() && (is_unknown || before.without_copy.contains(&*rule.name))
        {
            without_copy.insert(rule.name.as_str().into());
        }
        by_uid.insert(rule.uid.clone(), validation);
    }
    RuleValidations {
        by_uid,
        specs,
        without_copy,
        is_validated: true,
    }
}

/// Returns a result for each Rule, or `None` for a Rule that has no version to run.
fn validate_running(
    topology: &ValidTopology,
    validations: &[RuleValidation],
) -> Vec<Option<Result<RuleSpec, String>>> {
    let objects = || {
        validations
            .iter()
            .map(|validation| validation.running.as_ref().map(|rule| &rule.object))
    };
    let readable: Vec<Rule> = objects().flatten().flatten().cloned().collect();
    let mut outcomes = validate_rules(topology, &readable).into_iter();
    let outcome_of = |object: Option<&Result<Rule, String>>| match object? {
        Ok(_) => Some(outcomes.next()?.map_err(|errors| describe(&errors))),
        Err(cause) => Some(Err(cause.clone())),
    };
    objects().map(outcome_of).collect()
}

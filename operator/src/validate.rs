//! The validate step: decides which version of the Topology and of each Rule runs. It takes no
//! client.
//!
//! After an invalid edit, the last valid version keeps running.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{FieldError, Rule};
use leafward_manifest::{ValidTopology, validate_rules, validate_topology};
use leafward_protocol::RuleSpec;

use crate::fetch::{CachedRule, CachedTopology};

/// A valid version of a Topology.
pub struct Accepted {
    pub cached: Arc<CachedTopology>,
    pub valid: ValidTopology,
}

#[derive(Clone, Default)]
pub struct TopologyValidation {
    /// Why the latest version is invalid, if it is.
    pub error: Option<String>,
    pub running: Option<Arc<Accepted>>,
}

#[derive(Default)]
pub struct RuleValidation {
    /// Why the latest version is invalid, if it is.
    pub error: Option<String>,
    pub running: Option<Arc<CachedRule>>,
}

#[derive(Default)]
pub struct RuleValidations {
    pub by_uid: BTreeMap<String, RuleValidation>,
    /// The rules to send to the root.
    pub specs: Arc<[RuleSpec]>,
}

pub fn describe(errors: &[FieldError]) -> String {
    let lines: Vec<_> = errors.iter().map(ToString::to_string).collect();
    lines.join("\n")
}

pub fn topology(
    cached: &Arc<CachedTopology>,
    config_maps: &[ConfigMap],
    before: &TopologyValidation,
) -> TopologyValidation {
    let object = cached.object.as_ref().map_err(String::clone);
    let validate =
        |topology| validate_topology(topology, config_maps).map_err(|all| describe(&all));
    let previous = before.running.clone();
    let (error, running) = match object.and_then(validate) {
        Ok(mut valid) => {
            share_context(&mut valid, previous.as_deref());
            let cached = cached.clone();
            (None, Some(Arc::new(Accepted { cached, valid })))
        }
        Err(error) => (
            Some(error),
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

/// Validates the latest version of each Rule. A Rule that is invalid falls back to the version that
/// was running.
///
/// A cycle makes all of its members invalid. The fallback then leaves out only the new Rule or the
/// edit that closed the cycle, so the other members keep running.
pub fn rules(
    topology: &ValidTopology,
    latest: &[Arc<CachedRule>],
    before: &RuleValidations,
) -> RuleValidations {
    let mut validations: Vec<RuleValidation> = latest
        .iter()
        .map(|rule| RuleValidation {
            error: rule.object.as_ref().err().cloned(),
            running: Some(rule.clone()),
        })
        .collect();
    let ran_before = |rule: &Arc<CachedRule>| match before.by_uid.get(&rule.uid) {
        Some(validation) => validation.running.clone(),
        // The operator has just started, so only the status tells whether this version was running.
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
    let mut by_uid = BTreeMap::new();
    for (mut validation, rule) in validations.into_iter().zip(latest) {
        if validation
            .running
            .as_ref()
            .map(|running| running.generation)
            == Some(rule.generation)
        {
            validation.error = None;
        }
        by_uid.insert(rule.uid.clone(), validation);
    }
    RuleValidations { by_uid, specs }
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures;

    /// Applies each set of (name, generation, query) in turn. Expects each rule's name and running
    /// generation, followed by `!` if its latest version is invalid.
    fn check(sets: &[&[(&str, i64, &str)]], expected: &[&str]) {
        let topology = fixtures::accepted(json!({}));
        let mut validations = RuleValidations::default();
        for set in sets {
            let latest: Vec<_> = set
                .iter()
                .map(|(name, generation, query)| fixtures::rule(name, *generation, query))
                .collect();
            validations = rules(&topology.valid, &latest, &validations);
        }
        let shown = validations.by_uid.iter().map(|(name, validation)| {
            let root_rules = validations
                .specs
                .iter()
                .find(|spec| *spec.source.name == **name)
                .map(|spec| spec.source.version);
            assert_eq!(
                root_rules,
                validation
                    .running
                    .as_ref()
                    .map(|rule| rule.generation as u64)
            );
            format!(
                "{name} {}{}",
                root_rules.unwrap_or(0),
                if validation.error.is_some() { "!" } else { "" }
            )
        });
        assert_eq!(shown.collect::<Vec<_>>(), expected);
    }

    const HOT: &str = fixtures::QUERY;
    const P_TO_Q: &str = "CONSTRUCT { ?x f:q true } WHERE { ?x f:p true }";
    const Q_TO_P: &str = "CONSTRUCT { ?x f:p true } WHERE { ?x f:q true }";

    #[test]
    fn a_bad_rule_stops_no_other() {
        check(&[&[("a", 1, HOT), ("b", 1, "nonsense")]], &["a 1", "b 0!"]);
    }

    #[test]
    fn a_bad_edit_leaves_the_last_valid_version() {
        check(
            &[
                &[("a", 1, HOT)],
                &[("a", 2, "nonsense")],
                &[("a", 3, "more")],
            ],
            &["a 1!"],
        );
        check(
            &[&[("a", 1, HOT)], &[("a", 2, "nonsense")], &[("a", 3, HOT)]],
            &["a 3"],
        );
    }

    #[test]
    fn a_cycle_stops_only_what_closed_it() {
        check(&[&[("a", 1, P_TO_Q), ("b", 1, Q_TO_P)]], &["a 0!", "b 0!"]);
        check(
            &[&[("a", 1, P_TO_Q)], &[("a", 1, P_TO_Q), ("b", 1, Q_TO_P)]],
            &["a 1", "b 0!"],
        );
        check(
            &[
                &[("a", 1, P_TO_Q), ("b", 1, HOT)],
                &[("a", 1, P_TO_Q), ("b", 2, Q_TO_P)],
            ],
            &["a 1", "b 1!"],
        );
    }

    #[test]
    fn an_old_version_gives_way_to_a_valid_rule() {
        check(
            &[
                &[("a", 1, P_TO_Q)],
                &[("a", 2, "nonsense"), ("b", 1, Q_TO_P)],
            ],
            &["a 0!", "b 1"],
        );
    }

    #[test]
    fn an_edit_that_leaves_the_context_alone_shares_it() {
        let validate = |name, before: &TopologyValidation| {
            topology(&fixtures::topology(1, json!([{"name": name}])), &[], before)
        };
        let first = validate("a", &TopologyValidation::default());
        let [second, first] = [validate("b", &first), first]
            .map(|found| found.running.unwrap().valid.nodes[0].context.clone());
        assert!(Arc::ptr_eq(&first, &second));
    }

    #[test]
    fn a_bad_topology_leaves_the_last_valid_one() {
        let first = topology(
            &fixtures::topology(1, json!([{"name": "a"}])),
            &[],
            &TopologyValidation::default(),
        );
        let second = topology(
            &fixtures::topology(2, json!([{"name": "a", "parent": "b"}])),
            &[],
            &first,
        );
        assert!(first.error.is_none() && second.error.is_some());
        assert_eq!(
            second.running.map(|accepted| accepted.cached.generation),
            Some(1)
        );
    }
}

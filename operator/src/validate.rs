//! Step two: what is to run. An edit that is not valid leaves the last valid version running.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Fault, Rule};
use leafward_manifest::{ValidTopology, validate_rules, validate_topology};
use leafward_protocol::RuleSpec;

use crate::fetch::{SeenRule, SeenTopology};

/// A valid version of a Topology.
pub struct Accepted {
    pub seen: Arc<SeenTopology>,
    pub valid: ValidTopology,
}

#[derive(Clone, Default)]
pub struct TopologyVerdict {
    /// Why the latest version is not the one that runs.
    pub fault: Option<String>,
    pub running: Option<Arc<Accepted>>,
}

#[derive(Default)]
pub struct RuleVerdict {
    /// Why the latest version is not the one that runs.
    pub fault: Option<String>,
    pub running: Option<Arc<SeenRule>>,
}

#[derive(Default)]
pub struct RuleVerdicts {
    pub by_uid: BTreeMap<String, RuleVerdict>,
    /// What the root is handed.
    pub specs: Arc<[RuleSpec]>,
}

pub fn describe(faults: &[Fault]) -> String {
    let lines: Vec<_> = faults.iter().map(ToString::to_string).collect();
    lines.join("\n")
}

pub fn topology(
    seen: &Arc<SeenTopology>,
    config_maps: &[ConfigMap],
    before: &TopologyVerdict,
) -> TopologyVerdict {
    let object = seen.object.as_ref().map_err(String::clone);
    let validate =
        |topology| validate_topology(topology, config_maps).map_err(|all| describe(&all));
    let previous = before.running.clone();
    let (fault, running) = match object.and_then(validate) {
        Ok(mut valid) => {
            share_context(&mut valid, previous.as_deref());
            let seen = seen.clone();
            (None, Some(Arc::new(Accepted { seen, valid })))
        }
        Err(fault) => (Some(fault), previous.filter(|old| old.seen.uid == seen.uid)),
    };
    TopologyVerdict { fault, running }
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

/// Tries the latest version of each rule; then, for those refused, the one that was running.
///
/// A cycle faults all of its members. Going back to what ran leaves out only the newcomer or the
/// edit that closed it, so the others go on.
pub fn rules(
    topology: &ValidTopology,
    latest: &[Arc<SeenRule>],
    before: &RuleVerdicts,
) -> RuleVerdicts {
    let mut verdicts: Vec<RuleVerdict> = latest
        .iter()
        .map(|rule| RuleVerdict {
            fault: rule.object.as_ref().err().cloned(),
            running: Some(rule.clone()),
        })
        .collect();
    let ran_before = |rule: &Arc<SeenRule>| match before.by_uid.get(&rule.uid) {
        Some(verdict) => verdict.running.clone(),
        // The operator has just started, and has only the status to go by.
        None => crate::report::was_accepted(rule).then(|| rule.clone()),
    };
    let mut is_first_round = true;
    // Each round after the first drops a rule, or is the last.
    let specs = loop {
        let outcomes = validate_running(topology, &verdicts);
        if outcomes.iter().flatten().all(Result::is_ok) {
            break outcomes.into_iter().flatten().flatten().collect();
        }
        let is_fallback_refused = verdicts
            .iter()
            .zip(&outcomes)
            .any(|pair| matches!(pair, (RuleVerdict { fault: Some(_), .. }, Some(Err(_)))));
        for ((verdict, outcome), rule) in verdicts.iter_mut().zip(outcomes).zip(latest) {
            let Some(Err(fault)) = outcome else { continue };
            if is_first_round {
                *verdict = RuleVerdict {
                    fault: Some(fault),
                    running: ran_before(rule),
                };
            } else if verdict.fault.is_some() || !is_fallback_refused {
                verdict.fault.get_or_insert(fault);
                verdict.running = None;
            }
        }
        is_first_round = false;
    };
    let mut by_uid = BTreeMap::new();
    for (mut verdict, rule) in verdicts.into_iter().zip(latest) {
        if verdict.running.as_ref().map(|running| running.generation) == Some(rule.generation) {
            verdict.fault = None;
        }
        by_uid.insert(rule.uid.clone(), verdict);
    }
    RuleVerdicts { by_uid, specs }
}

/// One outcome for each verdict that has a version to run.
fn validate_running(
    topology: &ValidTopology,
    verdicts: &[RuleVerdict],
) -> Vec<Option<Result<RuleSpec, String>>> {
    let objects = || {
        verdicts
            .iter()
            .map(|verdict| verdict.running.as_ref().map(|rule| &rule.object))
    };
    let readable: Vec<Rule> = objects().flatten().flatten().cloned().collect();
    let mut outcomes = validate_rules(topology, &readable).into_iter();
    let outcome_of = |object: Option<&Result<Rule, String>>| match object? {
        Ok(_) => Some(outcomes.next()?.map_err(|faults| describe(&faults))),
        Err(cause) => Some(Err(cause.clone())),
    };
    objects().map(outcome_of).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures;

    /// Applies each set of (name, generation, query) in turn; expects `name running-generation`,
    /// and `!` after a rule whose latest version is at fault.
    fn check(sets: &[&[(&str, i64, &str)]], expected: &[&str]) {
        let topology = fixtures::accepted(json!({}));
        let mut verdicts = RuleVerdicts::default();
        for set in sets {
            let latest: Vec<_> = set
                .iter()
                .map(|(name, generation, query)| fixtures::rule(name, *generation, query))
                .collect();
            verdicts = rules(&topology.valid, &latest, &verdicts);
        }
        let shown = verdicts.by_uid.iter().map(|(name, verdict)| {
            let handed = verdicts
                .specs
                .iter()
                .find(|spec| *spec.source.name == **name)
                .map(|spec| spec.source.version);
            assert_eq!(
                handed,
                verdict.running.as_ref().map(|rule| rule.generation as u64)
            );
            format!(
                "{name} {}{}",
                handed.unwrap_or(0),
                if verdict.fault.is_some() { "!" } else { "" }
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
        let validate = |name, before: &TopologyVerdict| {
            topology(&fixtures::topology(1, json!([{"name": name}])), &[], before)
        };
        let first = validate("a", &TopologyVerdict::default());
        let [second, first] = [validate("b", &first), first]
            .map(|found| found.running.unwrap().valid.nodes[0].context.clone());
        assert!(Arc::ptr_eq(&first, &second));
    }

    #[test]
    fn a_bad_topology_leaves_the_last_valid_one() {
        let first = topology(
            &fixtures::topology(1, json!([{"name": "a"}])),
            &[],
            &TopologyVerdict::default(),
        );
        let second = topology(
            &fixtures::topology(2, json!([{"name": "a", "parent": "b"}])),
            &[],
            &first,
        );
        assert!(first.fault.is_none() && second.fault.is_some());
        assert_eq!(
            second.running.map(|accepted| accepted.seen.generation),
            Some(1)
        );
    }
}

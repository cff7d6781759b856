//! Tries rules on the context alone, with much less memory than a node needs to run them all.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Conclusion, Engine, Time};

use crate::{NodeConfig, NodeReport, Report, RuleBook, RuleSpec, RunningRule, SensorIndex};

/// Returns what a root without children would report of its rules before the first reading. Rules
/// with modules, `maxRules` and `confinedTo` need a [`Replay`](crate::Replay) instead.
///
/// The rules are evaluated one after another, and each may use `memory_bytes`.
pub fn dry_run(config: &NodeConfig, rules: Vec<RuleSpec>, memory_bytes: usize) -> Report {
    let mut book = RuleBook::default();
    book.replace(rules);
    let assignments = book.analyze(config, &SensorIndex::of(config));
    let mut by_rank = Vec::from_iter(assignments.iter().filter(|one| !one.groups.is_empty()));
    by_rank.sort_by_key(|assignment| assignment.rule.rank);
    // Conclusions are kept only for the rules that another rule reads.
    let upstream = by_rank.iter().flat_map(|one| &one.rule.upstream);
    let mut raised: BTreeMap<&str, Vec<Arc<Conclusion>>> =
        upstream.map(|one| (&*one.rule, Vec::new())).collect();

    let (mut running, now) = (Vec::new(), Time::default());
    for assignment in by_rank {
        let (name, mut engine) = (assignment.name(), Engine::new(config.name.clone()));
        engine.limit_memory(memory_bytes);
        let upstream = assignment.rule.upstream.iter();
        for conclusion in upstream.flat_map(|one| &raised[&*one.rule]) {
            engine.show(conclusion);
        }
        let parsed = engine.assign(assignment.clone(), &config.context, now);
        engine.step(now, &mut Vec::new());
        if let Some(own) = raised.get_mut(&**name) {
            own.extend(engine.raised().cloned());
        }
        let failure = engine.failure(name).map(str::to_owned);
        running.push(RunningRule {
            name: name.clone(),
            version: assignment.rule.source.version,
            group_count: assignment.groups.len() as u32,
            fault: failure.or(parsed.err().map(|error| error.to_string())),
        });
    }
    running.sort_by(|a, b| a.name.cmp(&b.name));
    let mut nodes = vec![NodeReport {
        name: config.name.clone(),
        rules: running,
        ..NodeReport::default()
    }];
    Report {
        rules: Some(book.reports(&mut nodes, true)),
        nodes,
        is_settled: true,
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::Context;

    use super::*;
    use crate::Replay;
    use crate::testing::{config, rule};

    #[test]
    fn it_reports_what_a_node_reports() {
        const MEMORY_BYTES: usize = 1 << 20;
        let mut config = config(None, &[], &["a", "b"]);
        let things = (0..200).map(|number| format!("<urn:{number}> a <urn:Thing> ."));
        let context = Context::parse(things.collect(), Default::default());
        config.context = Arc::new(context.unwrap());
        let mut rules = vec![rule()];
        for (name, template, body) in [
            ("seen", "?x a <urn:Seen>", "?x a <urn:Thing>"),
            (
                "pairs",
                "?x <urn:near> ?y",
                "?x a <urn:Seen> . ?y a <urn:Seen>",
            ),
            ("none", "?x a <urn:None>", "?x <urn:absent> ?y FILTER(?z)"),
            ("broken", "?x", "?x"),
        ] {
            let mut spec = rule();
            spec.source.name = name.into();
            spec.source.text = format!("CONSTRUCT {{ {template} }} WHERE {{ {body} }}");
            rules.push(spec);
        }
        let mut replay = Replay::new(&[config.clone()], rules.clone(), Time::default());
        replay.limit_rule_memory(MEMORY_BYTES);
        replay.step(Time::default(), &[]).unwrap();

        let (dry, real) = (dry_run(&config, rules, MEMORY_BYTES), replay.report());
        assert_eq!(dry.rules, real.rules);
        assert_eq!(dry.nodes[0].rules, real.nodes[0].rules);
        let stopped = dry.nodes[0].rules.iter().filter(|one| one.fault.is_some());
        assert_eq!(Vec::from_iter(stopped.map(|one| &*one.name)), ["pairs"]);
    }
}

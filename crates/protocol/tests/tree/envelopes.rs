//! Tests EDR envelopes, which are rules that carry their own placement strategy as SHACL modules.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use leafward_engine::{Reading, Time, Value};
use leafward_protocol::{Down, RuleSpec, Strategy, Up};

use crate::for_seeds;
use crate::network::{Network, readings_in};
use crate::random_rule::random_rule;
use crate::world::{World, event_line, placement, rule, seconds, sensor, shacl_rule};

const COLD_CHAIN: &str = "?m :in ?room ; :on true . ?room :t ?t FILTER(?t > 6)";

fn lowest(name: &str, template: &str, body: &str) -> RuleSpec {
    RuleSpec {
        strategy: Strategy::Lowest,
        ..rule(name, template, body)
    }
}

/// A part of the EDR paper's Figure 5:
/// cloud n0 ─ floor n1 ─ conveyor n2 (temperature) ─ machine n3 (activity).
fn conveyor() -> World {
    World::new(
        &[0, 1, 2],
        vec![
            (2, sensor("temperature", "room", "t")),
            (3, sensor("activity", "m", "on")),
        ],
        ":m :in :room .",
    )
}

/// Whether a node knows `triple`, which is written with only the last segment of each IRI.
fn knows(network: &Network, node: usize, triple: &str) -> bool {
    let short = |value: &Value| {
        plain_text(value)
            .rsplit([':', '#'])
            .next()
            .unwrap()
            .to_owned()
    };
    network.nodes[node]
        .knowledge()
        .index()
        .iter()
        .any(|known| known.each_ref().map(short).join(" ") == triple)
}

fn plain_text(value: &Value) -> String {
    match value {
        Value::Boolean(truth) => truth.to_string(),
        _ => value
            .as_iri()
            .map_or_else(|| value.to_string(), str::to_owned),
    }
}

/// Follows section 5.4 of the EDR paper step by step.
#[test]
fn the_papers_walk_through() {
    // A node announces the properties that it produces, and its parent proxies them upwards.
    let mut world = conveyor();
    let mut network = Network::start(&world, &[], &mut Rng::with_seed(1));
    assert!(
        knows(&network, 2, "n3 producesDataOn on") && !knows(&network, 2, "n3 producesDataOn t")
    );
    assert!(
        knows(&network, 0, "n1 producesDataOn on") && knows(&network, 0, "n1 producesDataOn t")
    );
    assert!(
        !knows(&network, 0, "n2 producesDataOn t"),
        "a node knows only its neighbours"
    );
    network.read("activity", Value::Boolean(true));
    network.settle();
    let readings_sent = |network: &Network| -> Vec<(usize, usize)> {
        network
            .sent_up
            .iter()
            .filter(|(_, _, message)| !readings_in(message).is_empty())
            .map(|(from, to, _)| (*from, *to))
            .collect()
    };
    assert_eq!(readings_sent(&network), [], "data is sent lazily");

    // A rule is transferred down while a child produces all its inputs, and is then applied.
    network.set_rules(&[lowest("cold", "?m a :Broken", COLD_CHAIN)]);
    network.settle();
    let handed = network.sent_down.iter().filter(
        |(_, _, message)| matches!(&**message, Down::Plan(plan) if !plan.assignments.is_empty()),
    );
    assert_eq!(
        handed.map(|(from, to, _)| (*from, *to)).collect::<Vec<_>>(),
        [(0, 1), (1, 2)]
    );
    assert!(
        knows(&network, 0, "cold transferableTo n1") && knows(&network, 1, "cold transferredTo n2")
    );
    assert!(
        knows(&network, 2, "cold isRuleActive true")
            && !knows(&network, 1, "cold isRuleActive true")
    );
    assert!(
        knows(&network, 3, "n2 isInterestedIn on") && !knows(&network, 3, "n2 isInterestedIn t")
    );
    let last_update = network
        .sent_up
        .iter()
        .rev()
        .find_map(|(_, to, message)| match &**message {
            Up::Describe(update) if *to == 0 => Some((update.is_complete, update.statements.len())),
            _ => None,
        });
    assert!(
        knows(&network, 0, "n1 producesDataOn Broken") && last_update == Some((false, 1)),
        "a new production is a partial update"
    );

    // A reading goes only to an interested parent, and a deduction straight to the application.
    network.read("temperature", Value::Double(7.0));
    assert_eq!(network.take_events(), ["raised cold m=:m on n2"]);
    assert_eq!(
        (readings_sent(&network), network.deliveries[0].0),
        (vec![(3, 2)], 2)
    );

    // The thermometer moves to the floor. A complete update withdraws the production, and the rule comes back up.
    (world.sensors[0].0, world.revision) = (1, 2);
    network.configure(&world);
    network.settle();
    assert!(
        !knows(&network, 1, "n2 producesDataOn t") && knows(&network, 3, "n2 isInterestedIn on")
    );
    assert_eq!(placement(&network.nodes[0].report()), ["cold@n1"]);
}

#[test]
fn lowest_misses_a_conclusion_that_complete_finds_and_says_so() {
    // n1 produces both properties, so it gets the rule. But its machine is in the room that n2 measures.
    let sensors = vec![
        (1, sensor("near", "r1", "t")),
        (1, sensor("machine", "m", "on")),
        (2, sensor("far", "r2", "t")),
    ];
    let world = World::new(&[0, 0], sensors, ":m :in :r2 .");
    let read = |sensor: &str, value| Reading {
        sensor: sensor.into(),
        time: Time::default(),
        value,
    };
    let readings = [
        read("machine", Value::Boolean(true)),
        read("far", Value::Double(7.0)),
    ];
    assert_eq!(
        world
            .replay(&[rule("cold", "?m a :Broken", COLD_CHAIN)], &readings)
            .1
            .len(),
        1
    );
    let (replay, events) = world.replay(&[lowest("cold", "?m a :Broken", COLD_CHAIN)], &readings);
    assert_eq!(events, []);
    let warnings = &replay.report().rules.unwrap()[0].warnings;
    assert!(
        warnings[0].to_string().contains("`far`, `machine`"),
        "{warnings:?}"
    );
}

#[test]
fn where_it_gives_no_warning_lowest_gives_the_central_events() {
    let unwarned_count = AtomicUsize::new(0);
    for_seeds(60, |rng| {
        let world = World::random(rng);
        let strategies = [Strategy::Lowest, Strategy::Lowest, Strategy::Complete];
        let rules: Vec<_> = (0..2)
            .map(|number| RuleSpec {
                strategy: crate::world::pick(rng, &strategies),
                ..random_rule(rng, number)
            })
            .collect();
        let readings = world.random_readings(rng, 10);
        let (replay, events) = world.replay(&rules, &readings);
        let reports = replay.report().rules.unwrap();
        assert!(
            reports.iter().all(|report| report.refusal.is_none()),
            "{reports:?}"
        );
        if !reports
            .iter()
            .flat_map(|report| &report.warnings)
            .any(|warning| warning.to_string().contains("can miss"))
        {
            let (mut found, mut expected): (Vec<_>, _) = (
                events.iter().map(event_line).collect(),
                crate::central_events::events(&world, &rules, &readings),
            );
            found.sort();
            expected.sort();
            assert_eq!(found, expected);
            unwarned_count.fetch_add(1, Relaxed);
        }
    });
    assert!(unwarned_count.into_inner() >= 20);
}

#[test]
fn the_printed_envelope_behaves_as_lowest_does() {
    for_seeds(25, |rng| {
        let world = World::random(rng);
        let rules: Vec<_> = (0..2)
            .map(|number| RuleSpec {
                strategy: Strategy::Lowest,
                ..random_rule(rng, number)
            })
            .collect();
        let readings = world.random_readings(rng, 10);
        let (replay, events) = world.replay(&rules, &readings);
        let as_envelope = |rule: &RuleSpec| {
            let mut spec = shacl_rule(
                &rule.source.name,
                &replay.envelope(&rule.source.name).unwrap(),
            );
            (spec.source.hold_for, spec.source.window, spec.delivery) =
                (rule.source.hold_for, rule.source.window, rule.delivery);
            spec
        };
        let (again, same_events) = world.replay(
            &rules.iter().map(as_envelope).collect::<Vec<_>>(),
            &readings,
        );
        assert_eq!(
            (again.report().nodes, same_events),
            (replay.report().nodes, events)
        );
    });
}

/// Returns an envelope around a temperature rule. Each module is given as the EDR property that
/// links it, and the text after `CONSTRUCT` of a query that targets the host node.
fn envelope(name: &str, declarations: &str, modules: &[(&str, &str)]) -> RuleSpec {
    let mut turtle = format!(
        "@prefix edr: <http://w3id.org/laas-iot/edr#> . @prefix lmu: <http://w3id.org/laas-iot/lmu#> .
         @prefix sh: <http://www.w3.org/ns/shacl#> . {declarations}
         :rule edr:hasDeductionShape :core .
         :core a sh:NodeShape ; sh:targetNode :room ;
           sh:rule [ a sh:SPARQLRule ; sh:construct 'CONSTRUCT {{ $this a :Warm }} WHERE {{ $this :t ?t FILTER(?t > 6) }}' ] .\n"
    );
    for (index, (link, query)) in modules.iter().enumerate() {
        turtle += &format!(
            ":rule edr:{link} :module{index} . :module{index} a sh:NodeShape ; sh:targetClass lmu:HostNode ; sh:deactivated true ;
               sh:rule [ a sh:SPARQLRule ; sh:construct '''CONSTRUCT {query}''' ] .\n"
        );
    }
    shacl_rule(name, &turtle)
}

const APPLY_HERE: &str = "{ :rule edr:isRuleActive true . $this edr:isInterestedIn :t .
    [] rdf:subject $this ; rdf:predicate edr:isInterestedIn ; rdf:object :t ; edr:announceTo ?child }
    WHERE { OPTIONAL { $this lmu:hasDownstreamNode ?child } }";

#[test]
fn one_envelope_submitted_twice_is_evaluated_once_and_delivered_to_both() {
    let submitted = |name| envelope(name, "", &[("hasApplyShape", APPLY_HERE)]);
    let mut rules = vec![submitted("first"), submitted("second")];
    let mut network = Network::start(&conveyor(), &rules, &mut Rng::with_seed(1));
    network.read("temperature", Value::Double(7.0));
    assert_eq!(
        network.take_events(),
        [
            "raised first this=:room on n0",
            "raised second this=:room on n0"
        ]
    );
    assert_eq!(network.deliveries.len(), 2);
    assert_eq!(
        network.nodes[0]
            .rule_listing()
            .to_string()
            .matches(":core a sh:NodeShape")
            .count(),
        1
    );
    let labelled = |network: &Network| {
        let reports = network.nodes[0].report().rules.unwrap();
        let is_it = |text: String| text.contains("carry the labels of Rule `first`");
        Vec::from_iter(
            reports
                .iter()
                .map(|report| (report.warnings.iter().map(ToString::to_string)).any(is_it)),
        )
    };
    assert_eq!(labelled(&network), [false, false]);
    rules[1].source.alarm.labels = std::sync::Arc::new([("team".into(), "b".into())].into());
    network.set_rules(&rules);
    assert_eq!(labelled(&network), [false, true]);
    rules[1].source.hold_for = seconds(1);
    network.set_rules(&rules);
    let refusal = network.nodes[0]
        .report()
        .rules
        .unwrap()
        .remove(1)
        .refusal
        .unwrap();
    assert!(
        refusal.starts_with("Rule `first` submits the envelope"),
        "{refusal}"
    );
    assert_eq!(network.take_events(), ["cleared second this=:room on n0"]);
}

#[test]
fn an_edit_reaches_every_node_that_had_the_old_version() {
    let mut network = Network::start(
        &conveyor(),
        &[lowest("r", "?m a :Seen", "?m :on true")],
        &mut Rng::with_seed(1),
    );
    assert_eq!(placement(&network.nodes[0].report()), ["r@n3"]);
    let mut edited = lowest("r", "?m a :Seen", COLD_CHAIN);
    edited.source.version = 2;
    network.set_rules(&[edited]);
    network.read("activity", Value::Boolean(true));
    network.settle();
    network.read("temperature", Value::Double(7.0));
    network.settle();
    assert_eq!(
        network
            .events
            .last()
            .map(|event| (event.version, &*event.node)),
        Some((2, "n2"))
    );
    let versions: Vec<_> = network
        .nodes
        .iter()
        .map(|node| {
            ["\"1\"", "\"2\""].map(|version| {
                node.rule_listing()
                    .to_string()
                    .contains(&format!("versionInfo> {version}"))
            })
        })
        .collect();
    assert_eq!(
        versions,
        [[false, true], [false, true], [false, true], [false, false]]
    );
}

#[track_caller]
fn check_stopped(declarations: &str, modules: &[(&str, &str)], expected: &str) {
    let rules = [
        envelope("unstable", declarations, modules),
        rule("stable", "?m a :On", "?m :on true"),
    ];
    let mut network = Network::start(&conveyor(), &rules, &mut Rng::with_seed(1));
    network.read("activity", Value::Boolean(true));
    assert_eq!(network.take_events(), ["raised stable m=:m on n3"]);
    let report = network.nodes[0].report();
    assert_eq!(
        (
            report.is_settled,
            report.rules.unwrap()[1].refusal.as_deref()
        ),
        (true, Some(expected))
    );
}

#[test]
fn modules_that_never_settle_are_stopped_and_named() {
    let count_up = "{ $this :count ?next } WHERE { OPTIONAL { $this :count ?count } BIND(COALESCE(?count, 0) + 1 AS ?next) }";
    check_stopped(
        "",
        &[("hasApplyShape", count_up)],
        "stopped on `n0`: its modules still infer new triples after 8 rounds",
    );

    // A child announces that it holds the rule, which makes its parent take the rule back.
    let bounce = [
        ("hasApplyShape", "{ $this :holds :rule } WHERE { }"),
        (
            "hasTransferShape",
            "{ :rule edr:transferableTo ?child } WHERE { $this lmu:hasDownstreamNode ?child FILTER NOT EXISTS { ?child :holds :rule } }",
        ),
    ];
    let cause = "stopped on `n0`: its modules bounce: they went back to an earlier decision more than 8 times";
    check_stopped(":holds a edr:ParentAnnouncedProperty .", &bounce, cause);
}

#[test]
fn characteristics_are_announced_and_proxied_in_both_directions() {
    let mut world = conveyor();
    world.more_context += "@prefix edr: <https://w3id.org/laas-iot/edr#> . @prefix node: <urn:leafward:node:> .
        :up a edr:ParentAnnouncedProperty . :farUp a edr:ParentAnnouncedProperty, edr:ParentProxiedProperty .
        :down a edr:AllChildrenAnnouncedProperty . :farDown a edr:AllChildrenAnnouncedProperty, edr:ChildrenProxiedProperty .
        node:n3 :up :x ; :farUp :x ; :private :x . node:n0 :down :x ; :farDown :x .";
    let network = Network::start(&world, &[], &mut Rng::with_seed(1));
    let known = [
        (2, "n3 up x"),
        (0, "n1 farUp x"),
        (1, "n0 down x"),
        (3, "n2 farDown x"),
        (3, "n3 private x"),
    ];
    let unknown = [
        (1, "n2 up x"),
        (2, "n1 down x"),
        (2, "n3 private x"),
        (0, "n3 up x"),
    ];
    assert_eq!(
        known.map(|(node, triple)| knows(&network, node, triple)),
        [true; 5]
    );
    assert_eq!(
        unknown.map(|(node, triple)| knows(&network, node, triple)),
        [false; 4]
    );
}

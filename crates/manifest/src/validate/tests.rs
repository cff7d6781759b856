use leafward_api::Rule;
use leafward_api::limits::ERRORS_MAX;
use serde_json::{Value, json};

use super::*;

fn topology(mut spec: Value) -> Topology {
    if spec.get("prefixes").is_none() {
        spec["prefixes"] = json!({"f": "https://example.org/f#"});
    }
    Topology::new("plant", serde_json::from_value(spec).unwrap())
}

fn with_sensor(fields: Value) -> Value {
    let mut sensor = json!({"name": "s", "feature": "f:hall", "property": "f:heat"});
    sensor
        .as_object_mut()
        .unwrap()
        .extend(fields.as_object().unwrap().clone());
    json!({"nodes": [{"name": "a", "sensors": [sensor]}]})
}

/// Returns a topology whose only sensor has these further fields.
pub(super) fn sensor_with(mut fields: Value) -> Value {
    for (name, value) in [("name", "s"), ("feature", "urn:f"), ("property", "urn:p")] {
        fields[name] = value.into();
    }
    json!({"nodes": [{"name": "a", "sensors": [fields]}]})
}

/// Checks that the only error is at `field`, and contains `cause`.
#[track_caller]
pub(super) fn check_error(spec: Value, field: &str, cause: &str) {
    let errors = validate_topology(&topology(spec), &[]).unwrap_err();
    let fits = |error: &FieldError| {
        error.path.to_string().ends_with(field) && error.to_string().contains(cause)
    };
    assert!(matches!(&errors[..], [only] if fits(only)), "{errors:?}");
}

pub(super) fn valid(spec: Value) -> ValidTopology {
    validate_topology(&topology(spec), &[]).unwrap()
}

fn rule(name: &str, construct: &str) -> Rule {
    Rule::new(
        name,
        leafward_api::RuleSpec {
            construct: Some(construct.into()),
            ..Default::default()
        },
    )
}

/// `…` in an expected line stands for any text.
#[track_caller]
fn check_lines(errors: &[FieldError], expected: &[&str]) {
    let lines: Vec<String> = errors.iter().map(FieldError::to_string).collect();
    let fits = |(line, expected): (&String, &&str)| match expected.split_once('…') {
        Some((start, end)) => line.starts_with(start) && line.ends_with(end),
        None => line == expected,
    };
    assert!(
        lines.len() == expected.len() && lines.iter().zip(expected).all(fits),
        "{lines:#?}"
    );
}

#[track_caller]
fn check(spec: Value, expected: &[&str]) {
    check_lines(
        &validate_topology(&topology(spec), &[])
            .err()
            .unwrap_or_default(),
        expected,
    );
}

#[test]
fn nodes_come_root_first_whatever_their_order() {
    let nodes = json!([{"name": "c", "parent": "b"}, {"name": "b", "parent": "a"}, {"name": "a"}]);
    let nodes = valid(json!({"nodes": nodes})).nodes;
    let links: Vec<_> = nodes
        .iter()
        .map(|node| (&*node.name, node.parent.as_deref(), node.children.join("")))
        .collect();
    assert_eq!(
        links,
        [
            ("a", None, "b".into()),
            ("b", Some("a"), "c".into()),
            ("c", Some("b"), "".into())
        ]
    );
}

#[test]
fn every_error_of_the_tree_is_named() {
    check(json!({"nodes": []}), &["spec.nodes: the tree has no root…"]);
    check(
        json!({"nodes": [
            {"name": "cloud"}, {"name": "Hall_1", "parent": "clod"}, {"name": "cloud"},
            {"name": "a", "parent": "b"}, {"name": "b", "parent": "a"}, {"name": "c", "parent": "c"},
        ]}),
        &[
            "spec.nodes[1].name: `Hall_1` is not a valid name…try `hall-1`",
            "spec.nodes[2].name: `cloud` is already the name of spec.nodes[0]…",
            "spec.nodes[1].parent: there is no node `clod`; did you mean `cloud`?",
            "spec.nodes[3].parent: the parents form a cycle: `a` → `b` → `a`…",
            "spec.nodes[5].parent: `c` is its own parent…",
            "spec.nodes[2]: `cloud` has no parent, but `cloud` is already the root…",
        ],
    );
}

#[test]
fn depth_and_the_list_of_errors_are_bounded() {
    let chain = |length: usize| {
        let below = (1..length)
            .map(|level| json!({"name": format!("n{level}"), "parent": format!("n{}", level - 1)}));
        let nodes: Value = [json!({"name": "n0"})].into_iter().chain(below).collect();
        json!({"nodes": nodes})
    };
    check(chain(32), &[]);
    check(
        chain(40),
        &["spec.nodes[32].parent: the tree is deeper than the limit of 32 levels"],
    );

    let errors = validate_topology(
        &topology(json!({"nodes": vec![json!({"name": "_"}); 500]})),
        &[],
    )
    .unwrap_err();
    check_lines(
        &errors[ERRORS_MAX..],
        &["…only the first 200 errors are listed"],
    );
}

#[test]
fn a_term_has_three_spellings() {
    for term in [
        "f:hall",
        "<https://example.org/f#hall>",
        "https://example.org/f#hall",
    ] {
        let feature = &valid(with_sensor(json!({"feature": term}))).nodes[0].sensors[0].feature;
        assert_eq!(feature.as_iri(), Some("https://example.org/f#hall"));
    }
    check(
        with_sensor(json!({"feature": "urn:x:hall", "property": "sosa:x"})),
        &[],
    );
}

#[test]
fn every_error_of_a_sensor_is_named() {
    check(
        with_sensor(
            json!({"feature": "ff:hall", "property": "heat", "maxAge": 0, "missing": [1.5, "x", true, []]}),
        ),
        &[
            "spec.nodes[0].sensors[0].feature: unknown prefix `ff`; did you mean `f:`?",
            "spec.nodes[0].sensors[0].property: `heat` is neither…as in `f:heat`",
            "spec.nodes[0].sensors[0].maxAge: with a maxAge of 0…",
            "spec.nodes[0].sensors[0].missing[3]: expected a number, a string or a boolean…",
        ],
    );
    let mut spec = with_sensor(json!({}));
    let twin = json!({"name": "b", "parent": "a", "sensors": spec["nodes"][0]["sensors"]});
    spec["nodes"].as_array_mut().unwrap().push(twin);
    check(
        spec,
        &["spec.nodes[1].sensors[0].name: node `a` already has a sensor `s`…"],
    );
}

#[test]
fn a_bad_prefix_is_one_error_however_often_it_is_used() {
    let mut spec = with_sensor(json!({}));
    spec["prefixes"] = json!({"f": "<https://example.org/f#>", "g:": "urn:g:", "1": "urn:one:"});
    spec["context"] = json!("f:a g:b f:c .");
    check(
        spec,
        &[
            "spec.prefixes.1: `1` is not a valid prefix…",
            "spec.prefixes.f: …leave out the angle brackets",
            "spec.prefixes.g:: …leave out the colon",
        ],
    );
}

#[test]
fn placement_is_checked_as_a_pod_would_be() {
    let placed = |placement: Value| json!({"nodes": [{"name": "a", "placement": placement}]});
    check(
        placed(
            json!({"resources": {"requests": {"cpu": "700m"}, "limits": {"cpu": 0.7, "memory": "1Gi"}}}),
        ),
        &[],
    );
    check(
        placed(json!({
            "arch": "aarch64", "nodeSelector": {"site": "north hall"}, "tolerations": [{"key": "k", "effect": "noschedule"}],
            "resources": {"requests": {"cpu": 2, "memory": "64MB"}, "limits": {"cpu": 1}},
        })),
        &[
            "…Kubernetes calls it `arm64`",
            "spec.nodes[0].placement.nodeSelector.site: `north hall` is not a valid label value…",
            "…did you mean `NoSchedule`?",
            "…cpu: the request is greater than the limit",
            "spec.nodes[0].placement.resources.requests.memory: `64MB` is not a quantity…",
        ],
    );
}

#[test]
fn context_errors_name_their_config_map() {
    let config_map =
        json!({"metadata": {"name": "site"}, "data": {"a.ttl": "f:a f:b f:c .\nf:a g:b f:c ."}});
    let sources = json!([{"name": "sight"}, {"name": "site", "key": "b.ttl"}, {"name": "site"}]);
    let topology = topology(json!({"contextFrom": sources, "nodes": [{"name": "a"}]}));
    check_lines(
        &validate_topology(&topology, &[serde_json::from_value(config_map).unwrap()]).unwrap_err(),
        &[
            "spec.contextFrom[0].name: there is no ConfigMap `sight`…",
            "spec.contextFrom[1].key: ConfigMap `site` has no key `b.ttl`; did you mean `a.ttl`?",
            "spec.contextFrom[2], ConfigMap site, key a.ttl, line 2, column 5: …did you mean `f:`?",
        ],
    );
}

#[test]
fn the_revision_follows_what_agents_see_and_nothing_else() {
    let base = valid(with_sensor(json!({}))).revision;
    let mut unseen = with_sensor(json!({}));
    unseen["nodes"][0]["placement"] = json!({"arch": "arm64"});
    assert_eq!(valid(unseen).revision, base);

    let mut with_context = with_sensor(json!({}));
    with_context["context"] = json!("f:a f:b f:c .");
    let edits = [
        json!({"name": "t"}),
        json!({"recordedAs": "T"}),
        json!({"feature": "f:x"}),
        json!({"type": "string"}),
        json!({"maxAge": "1s"}),
        json!({"missing": [1]}),
    ];
    for spec in edits.map(with_sensor).into_iter().chain([with_context]) {
        assert_ne!(valid(spec).revision, base);
    }
}

#[test]
fn limits_are_checked_and_change_the_revision() {
    let spec = |max_rules: Value, boundary: Value| {
        let sensor =
            json!({"name": "s", "feature": "f:hall", "property": "f:heat", "confinedTo": boundary});
        let hall =
            json!({"name": "hall", "parent": "cloud", "maxRules": max_rules, "sensors": [sensor]});
        json!({"nodes": [{"name": "cloud"}, hall, {"name": "yard", "parent": "hall"}]})
    };
    check(
        spec(json!(-1), json!("yard")),
        &[
            "spec.nodes[1].maxRules: -1 is not between 0 and 10000…",
            "spec.nodes[1].sensors[0].confinedTo: `yard` is neither…`hall`, `cloud`",
        ],
    );
    let revisions = [
        (None, None),
        (Some(0), None),
        (Some(1), None),
        (None, Some("hall")),
        (None, Some("cloud")),
    ]
    .map(|(max_rules, boundary)| {
        let topology = valid(spec(json!(max_rules), json!(boundary)));
        let hall = &topology.nodes[1];
        assert_eq!(
            (
                &*hall.root,
                hall.max_rules,
                hall.sensors[0].confined_to.as_deref()
            ),
            ("cloud", max_rules, boundary)
        );
        topology.revision
    });
    assert_eq!(std::collections::HashSet::from(revisions).len(), 5);
}

#[test]
fn a_rule_has_exactly_one_text() {
    let check = |construct: Option<&str>, shacl: Option<&str>, expected: &str| {
        let mut rule = rule("r", "");
        (rule.spec.construct, rule.spec.shacl) = (construct.map(Into::into), shacl.map(Into::into));
        let outcome = validate_rules(&valid(with_sensor(json!({}))), &[rule]).remove(0);
        check_lines(&outcome.unwrap_err(), &[expected]);
    };
    check(None, None, "spec: the rule has neither…");
    check(Some(""), Some(""), "spec.shacl: the rule has both…");
}

#[test]
fn a_cycle_refuses_its_rules_and_no_other() {
    let chained = |name, from, to| {
        rule(
            name,
            &format!("CONSTRUCT {{ ?x a f:{to} }} WHERE {{ ?x a f:{from} }}"),
        )
    };
    let mut rules = [
        chained("a", "B", "A"),
        chained("b", "A", "B"),
        chained("c", "C", "C"),
        chained("d", "A", "D"),
    ];
    rules[3].metadata.generation = Some(7);
    let mut outcomes = validate_rules(&valid(with_sensor(json!({}))), &rules);
    assert_eq!(outcomes.pop().unwrap().unwrap().source.version, 7);
    let errors: Vec<FieldError> = outcomes.into_iter().flat_map(Result::unwrap_err).collect();
    let cycle = "spec.construct: the rules form a cycle: `…";
    check_lines(
        &errors,
        &[
            cycle,
            cycle,
            "spec.construct: the rule reads its own conclusions…",
        ],
    );
}

#[test]
fn a_term_one_typo_from_a_known_one_is_a_warning() {
    let check = |feature: &str, construct: &str, expected: &[&str]| {
        let mut spec = with_sensor(json!({"feature": feature}));
        spec["context"] = json!("f:kitchen f:has f:desk1, f:lineA .");
        let warnings = find_warnings(
            &topology(spec.clone()),
            &valid(spec),
            &[rule("r", construct)],
        );
        check_lines(
            &[warnings.topology, warnings.rules.concat()].concat(),
            expected,
        );
    };
    check(
        "f:kitchn",
        "",
        &["…the context does not mention `f:kitchn`; did you mean `f:kitchen`?"],
    );
    check(
        "f:desk2",
        "CONSTRUCT { ?x f:heats 1 } WHERE { f:lineB f:heat 'f:haet' } # f:haet",
        &[],
    );
    check(
        "f:kitchen",
        "PREFIX g: <https://example.org/f#>\nCONSTRUCT {} WHERE { ?x g:haet ?t ; sosa:resultime ?w }",
        &[
            "spec.construct, line 2, column 25: …did you mean `g:heat`?",
            "…did you mean `sosa:resultTime`?",
        ],
    );
}

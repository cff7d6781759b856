use serde_json::{Value, json};

use super::*;
use crate::{fixtures, last_valid};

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
        validations = rules::decide(&topology.valid, &latest, &BTreeMap::new(), &validations);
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
        topology(
            &fixtures::topology(1, json!([{"name": name}])),
            Vec::new(),
            before,
        )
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
        Vec::new(),
        &TopologyValidation::default(),
    );
    let second = topology(
        &fixtures::topology(2, json!([{"name": "a", "parent": "b"}])),
        Vec::new(),
        &first,
    );
    assert!(first.error.is_none() && second.error.is_some());
    assert_eq!(
        second.running.map(|accepted| accepted.cached.generation),
        Some(1)
    );
}

/// The objects on a cluster. Each edit raises the generation of its object.
#[derive(Clone)]
struct Objects {
    topology: (i64, Value),
    context: &'static str,
    rules: BTreeMap<&'static str, (i64, Value)>,
    secrets: UnusableSecrets,
}

impl Objects {
    /// The rule `hot` runs on `hall`, whose `temperature` must stay there.
    fn new() -> Self {
        let sensor =
            |name: &str| json!({"name": name, "feature": "f:a", "property": format!("f:{name}")});
        let mut temperature = sensor("temperature");
        temperature["confinedTo"] = json!("hall");
        temperature["mqtt"] = json!({"topic": "t"});
        let broker = json!({"url": "mqtt://broker", "secretRef": {"name": "login"}});
        let topology = json!({
            "prefixes": {"f": "https://example.org/f#"},
            "contextFrom": [{"name": "facts"}],
            "nodes": [
                {"name": "cloud", "sensors": [sensor("limit")]},
                {"name": "hall", "parent": "cloud", "broker": broker, "sensors": [temperature]},
            ],
        });
        let sinks = json!([{"webhook": {"url": "http://hook/?key=1"}}]);
        let hot = json!({"topology": "plant", "construct": HOT, "sinks": sinks, "for": "1m"});
        let other = json!({"topology": "plant", "construct": "CONSTRUCT { ?x a f:Bad } WHERE { ?x a f:Hot }"});
        Objects {
            topology: (1, topology),
            context: "f:a a f:Room .",
            rules: [("hot", (1, hot)), ("other", (1, other))].into(),
            secrets: [("absent".into(), "the Secret `absent` is missing".into())].into(),
        }
    }

    fn topology(&mut self) -> &mut Value {
        self.topology.0 += 1;
        &mut self.topology.1
    }

    fn rule(&mut self, name: &str) -> &mut Value {
        let (generation, spec) = self.rules.get_mut(name).unwrap();
        *generation += 1;
        spec
    }

    fn decide(&self, before: &Decision) -> Decision {
        let facts = json!({"metadata": {"name": "facts"}, "data": {"facts.ttl": self.context}});
        let cached = fixtures::topology_from(self.topology.0, self.topology.1.clone());
        let config_maps = vec![serde_json::from_value(facts).unwrap()];
        let rules = self.rules.iter();
        let rules = rules
            .map(|(name, (generation, spec))| fixtures::rule_from(name, *generation, spec.clone()));
        let candidate = topology(&cached, config_maps, &before.topology);
        decide(&candidate, &Vec::from_iter(rules), &self.secrets, before)
    }
}

/// Shows the running generations of the Topology and the Rules, with the reasons of rejections.
fn summary(decision: &Decision) -> String {
    let show = |generation: Option<i64>, error: &Option<Rejection>| {
        let reason = error.as_ref().map_or("", |error| error.reason);
        format!("{}{reason}", generation.unwrap_or(0))
    };
    let TopologyValidation { running, error } = &decision.topology;
    let mut words = vec![show(running.as_ref().map(|it| it.cached.generation), error)];
    for RuleValidation { running, error } in decision.rules.by_uid.values() {
        words.push(show(running.as_ref().map(|it| it.generation), error));
    }
    words.join(" ")
}

/// Checks that the agents get what they got before the edit, also from two later leaders.
#[track_caller]
fn check_rejected(edit: impl FnOnce(&mut Objects), expected: &str) -> (Objects, Decision) {
    let mut objects = Objects::new();
    let good = objects.decide(&Decision::default());
    assert_eq!(summary(&good), "1 1 1");
    edit(&mut objects);
    let mut decision = objects.decide(&good);
    for _ in 0..3 {
        assert_eq!(summary(&decision), expected);
        assert_eq!(decision.rules.specs, good.rules.specs);
        let [now, then] = [&decision, &good].map(|it| &it.topology.running.as_ref().unwrap().valid);
        assert_eq!(now, then);
        decision = objects.decide(&last_valid::after_restart(&decision));
    }
    (objects, decision)
}

#[test]
fn a_bad_edit_of_a_rule_changes_nothing_even_after_a_restart() {
    for (construct, expected) in [
        (json!("CONSTRUCT {"), "1 1Invalid 1"),
        (json!(7), "1 1Invalid 1"),
        (json!(HOT.replace("f:Hot", "g:Hot")), "1 1Invalid 1"),
        (
            json!("CONSTRUCT { ?x a f:Hot } WHERE { ?x a f:Bad }"),
            "1 1Invalid 1",
        ),
        (
            json!(HOT.replace("FILTER(?t > 30)", "; f:limit ?l FILTER(?t > ?l)")),
            "1 1Refused 1",
        ),
    ] {
        check_rejected(|all| all.rule("hot")["construct"] = construct, expected);
    }
}

#[test]
fn a_bad_edit_of_the_topology_changes_nothing_even_after_a_restart() {
    let expected = "1Invalid 1 1";
    check_rejected(
        |all| all.topology()["nodes"][1]["parent"] = json!("clod"),
        expected,
    );
    check_rejected(
        |all| all.topology()["contextFrom"][0]["name"] = json!("fax"),
        expected,
    );
    check_rejected(|all| all.context = "f:a a", expected);
}

#[test]
fn an_edit_waits_for_its_secret() {
    let absent = || json!({"name": "absent"});
    let of_sink =
        |all: &mut Objects| all.rule("hot")["sinks"][0]["webhook"]["secretRef"] = absent();
    let of_broker =
        |all: &mut Objects| all.topology()["nodes"][1]["broker"]["secretRef"] = absent();
    for ((mut objects, decision), expected) in [
        (check_rejected(of_sink, "1 1SecretMissing 1"), "1 2 1"),
        (check_rejected(of_broker, "1SecretMissing 1 1"), "2 1 1"),
    ] {
        objects.secrets.clear();
        assert_eq!(summary(&objects.decide(&decision)), expected);
    }
}

#[test]
fn the_sinks_of_a_topology_reach_every_rule_and_an_edit_of_them_waits_for_its_secret() {
    let mut objects = Objects::new();
    objects.topology()["sinks"] = json!([{"ntfy": {"url": "http://ntfy/plant"}}]);
    let before = objects.decide(&Decision::default());
    let kinds = |decision: &Decision| {
        let sinks = decision.rules.specs.iter().flat_map(|rule| &rule.sinks);
        Vec::from_iter(sinks.map(|sink| sink.kind.name()))
    };
    assert_eq!(kinds(&before), ["webhook", "ntfy", "ntfy"]);

    objects.topology()["sinks"] = json!([{"slack": {"secretRef": {"name": "absent"}}}]);
    let decision = objects.decide(&before);
    assert_eq!(summary(&decision), "2SecretMissing 1 1");
    objects.secrets.clear();
    assert_eq!(
        kinds(&objects.decide(&decision)),
        ["webhook", "slack", "slack"]
    );
}

#[test]
fn a_missing_secret_holds_up_no_edit_that_does_no_harm() {
    let mut objects = Objects::new();
    let before = objects.decide(&Decision::default());
    let endpoint = |url| json!({"url": url, "secretRef": {"name": "absent"}});
    objects.rule("other")["sinks"] = json!([{"webhook": endpoint("http://hook/")}]);
    objects.topology()["nodes"][0]["broker"] = endpoint("mqtt://broker");
    assert_eq!(summary(&objects.decide(&before)), "2 1 2");
}

#[test]
fn a_renamed_prefix_takes_effect_when_the_last_rule_has_it() {
    let rename = |spec: &mut Value| {
        let text = spec
            .to_string()
            .replace("f:", "g:")
            .replace(r#""f":"#, r#""g":"#);
        *spec = text.parse().unwrap();
    };
    let edit = |all: &mut Objects| {
        rename(all.topology());
        all.context = "g:a a g:Room .";
    };
    let (mut objects, decision) = check_rejected(edit, "1Invalid 1 1");
    let message = &decision.topology.error.as_ref().unwrap().message;
    assert!(message.contains("would stop the Rule `hot`"), "{message}");
    rename(objects.rule("hot"));
    let decision = objects.decide(&decision);
    assert_eq!(summary(&decision), "1Invalid 1Invalid 1");
    rename(objects.rule("other"));
    assert_eq!(summary(&objects.decide(&decision)), "2 2 2");
}

#[test]
fn a_tighter_confinement_is_never_held_up_by_a_rule() {
    let mut objects = Objects::new();
    let both = HOT.replace("FILTER(?t > 30)", "; f:limit ?l FILTER(?t > ?l)");
    objects.rule("hot")["construct"] = json!(both);
    objects.topology()["nodes"][1]["sensors"][0]["confinedTo"] = json!("cloud");
    let before = objects.decide(&Decision::default());
    objects.topology()["nodes"][1]["sensors"][0]["confinedTo"] = json!("hall");
    objects.rule("hot")["for"] = json!("2m");
    assert_eq!(summary(&objects.decide(&before)), "3 3 1");
}

#[test]
fn a_rule_lacks_a_copy_only_if_it_was_invalid_from_the_start() {
    let mut objects = Objects::new();
    let names = |decision: &Decision| Vec::from_iter(decision.rules.without_copy.clone()).join(" ");
    objects.rule("hot")["construct"] = json!("CONSTRUCT {");
    let first = objects.decide(&Decision::default());
    objects.rules.insert("new", objects.rules["hot"].clone());
    let second = objects.decide(&first);
    objects.rule("hot")["construct"] = json!(HOT);
    let third = objects.decide(&second);
    assert_eq!([&first, &second, &third].map(names), ["hot", "hot", ""]);
}

#[test]
fn a_new_rule_takes_no_running_rules_room() {
    let mut objects = Objects::new();
    objects.rules.remove("other");
    objects.topology.1["nodes"][1]["maxRules"] = json!(1);
    let mut decision = objects.decide(&Decision::default());
    for (name, construct) in [
        ("aaa", HOT.replace("f:Hot", "f:Warm")),
        (
            "aab",
            HOT.replace("f:Hot", "f:High")
                .replace("temperature", "limit"),
        ),
    ] {
        let spec = json!({"topology": "plant", "construct": construct});
        objects.rules.insert(name, (1, spec));
    }
    for _ in 0..2 {
        decision = objects.decide(&decision);
        assert_eq!(summary(&decision), "1 0Refused 1 1");
        let message = &decision.rules.by_uid["aaa"].error.as_ref().unwrap().message;
        assert!(message.contains("the running Rule `hot`"), "{message}");
        decision = last_valid::after_restart(&decision);
    }
    objects.topology()["nodes"][1]["maxRules"] = json!(2);
    assert_eq!(summary(&objects.decide(&decision)), "2 1 1 1");
}

#[test]
fn a_move_that_puts_a_confined_sensor_out_of_a_rules_reach_is_rejected() {
    let mut objects = Objects::new();
    let both = HOT.replace("FILTER(?t > 30)", "; f:limit ?l FILTER(?t > ?l)");
    objects.rules.get_mut("hot").unwrap().1["construct"] = json!(both);
    let nodes = objects.topology.1["nodes"].as_array_mut().unwrap();
    let shelf = json!({"name": "shelf", "parent": "hall", "sensors": nodes[0]["sensors"]});
    nodes[0] = json!({"name": "cloud"});
    nodes.push(shelf);
    let before = objects.decide(&Decision::default());
    objects.topology()["nodes"][2]["parent"] = json!("cloud");
    let decision = objects.decide(&before);
    assert_eq!(summary(&decision), "1Refused 1 1");
    let restarted = objects.decide(&last_valid::after_restart(&decision));
    assert_eq!(summary(&restarted), "1Refused 1 1");
}

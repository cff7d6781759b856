//! Whichever node delivers an event knows its rule's sinks.

use fastrand::Rng;
use leafward_endpoint::{Endpoint, Sink, Url};
use leafward_engine::Value;
use leafward_protocol::RuleSpec;

use crate::network::Network;
use crate::world::{World, rule, sensor, shacl_rule};

/// Checks the deliveries since the last call, each with the host names of its sinks.
#[track_caller]
fn check(network: &mut Network, expected: &[&str]) {
    network.settle();
    let lines = network.deliveries.drain(..).map(|(node, event)| {
        let known = network.nodes[node]
            .sinks_of(&event.conclusion.rule)
            .unwrap();
        let hosts: String = known
            .sinks
            .iter()
            .map(|sink| sink.url.as_ref().unwrap().host())
            .collect();
        format!(
            "n{node} {} {} to {hosts}",
            event.kind.as_str(),
            event.conclusion.rule
        )
    });
    assert_eq!(lines.collect::<Vec<_>>(), expected);
}

#[test]
fn each_rule_that_shares_an_envelope_keeps_its_own_sinks_until_its_last_clear() {
    let world = World::new(&[0], vec![(1, sensor("a", "a", "t"))], "");
    let (replay, _) = world.replay(&[rule("hot", "?x a :Hot", "?x :t ?t FILTER(?t > 5)")], &[]);
    let envelope = replay.envelope("hot").unwrap();
    let rules = ["one", "two"].map(|name| {
        let endpoint = Endpoint {
            url: Url::parse(&format!("http://{name}.test")).unwrap(),
            secret: None,
        };
        RuleSpec {
            sinks: vec![Sink::webhook(endpoint)],
            ..shacl_rule(name, &envelope)
        }
    });
    let mut network = Network::start(&world, &rules, &mut Rng::with_seed(1));
    network.read("a", Value::Double(9.0));
    check(
        &mut network,
        &["n1 raised one to one.test", "n1 raised two to two.test"],
    );
    network.set_rules(&[]);
    check(
        &mut network,
        &["n0 cleared one to one.test", "n0 cleared two to two.test"],
    );
}

//! Each conclusion comes from the lowest common ancestor of the sensors that can influence it.
//! This test lists those sensors for each form of rule, independently of the engine's analysis.

use crate::for_seeds;
use crate::world::{World, iri, node_name, rule, seconds};

/// Returns the features and properties whose sensors can influence the conclusion for a value of `?x`.
type Inputs = fn(&World, &str) -> Vec<(String, &'static str)>;

fn own(feature: &str, property: &'static str) -> Vec<(String, &'static str)> {
    vec![(feature.to_owned(), property)]
}

fn parts(world: &World, whole: &str) -> Vec<String> {
    world
        .containment
        .iter()
        .filter(|(_, other)| *other == whole)
        .map(|(part, _)| (*part).to_owned())
        .collect()
}

fn container_of(world: &World, part: &str) -> String {
    world
        .containment
        .iter()
        .find(|(other, _)| *other == part)
        .map_or("nowhere", |(_, whole)| whole)
        .to_owned()
}

fn of_all(features: Vec<String>, property: &'static str) -> Vec<(String, &'static str)> {
    features
        .into_iter()
        .map(|feature| (feature, property))
        .collect()
}

fn has_sensor(world: &World, feature: &str, property: &str) -> bool {
    world
        .sensors
        .iter()
        .any(|(_, sensor)| sensor.feature == iri(feature) && sensor.property == iri(property))
}

/// Each rule's body, with its inputs. A body that mentions `:C0` reads the first rule's conclusions.
const FORMS: [(&str, Inputs); 13] = [
    ("?x :t ?t FILTER(?t > 1)", |_, x| own(x, "t")),
    (
        "?x :on true ; :in ?room . ?room :t ?t FILTER(?t > 1)",
        |w, x| [own(x, "on"), own(&container_of(w, x), "t")].concat(),
    ),
    ("?x a :Room FILTER NOT EXISTS { ?x :t ?t }", |_, x| {
        own(x, "t")
    }),
    (
        "?x :t ?t OPTIONAL { ?x :n ?n } FILTER(COALESCE(?n, 2) > 1)",
        |_, x| [own(x, "t"), own(x, "n")].concat(),
    ),
    ("?x :t ?t MINUS { ?m :in ?x ; :on true }", |w, x| {
        [own(x, "t"), of_all(parts(w, x), "on")].concat()
    }),
    ("{ ?x :on true } UNION { ?x :n 2 }", |_, x| {
        [own(x, "on"), own(x, "n")].concat()
    }),
    (
        "{ SELECT ?x (AVG(?t) AS ?mean) { ?part :in+ ?x ; :t ?t } GROUP BY ?x } FILTER(?mean > 1)",
        |w, x| {
            of_all(
                parts(w, x)
                    .into_iter()
                    .flat_map(|part| [parts(w, &part), vec![part]].concat())
                    .collect(),
                "t",
            )
        },
    ),
    (
        "{ SELECT ?x { ?o sosa:hasFeatureOfInterest ?x ; sosa:observedProperty :t ; sosa:hasSimpleResult ?t } GROUP BY ?x HAVING(MAX(?t) > 1) }",
        |_, x| own(x, "t"),
    ),
    ("?part :in ?x ; a :C0", |w, x| of_all(parts(w, x), "t")),
    (
        "?part :in ?x ; :t ?t ; :n ?n FILTER(?part != :m0)",
        |w, x| {
            let both = |part: &String| {
                part != "m0" && has_sensor(w, part, "t") && has_sensor(w, part, "n")
            };
            parts(w, x)
                .into_iter()
                .filter(both)
                .flat_map(|part| [own(&part, "t"), own(&part, "n")].concat())
                .collect()
        },
    ),
    (
        "VALUES (?x ?y) { (:a :r0) (:b :m1) } ?y :t ?t BIND(?t * 2 AS ?u) FILTER(?u > 1)",
        |_, x| own(if x == "a" { "r0" } else { "m1" }, "t"),
    ),
    (
        "?y :t ?t BIND(?y AS ?x) FILTER EXISTS { ?y :on ?on }",
        |_, x| [own(x, "t"), own(x, "on")].concat(),
    ),
    (
        "?part :in ?x ; :n ?n FILTER NOT EXISTS { ?part a :Room }",
        |w, x| {
            of_all(
                parts(w, x)
                    .into_iter()
                    .filter(|part| part.starts_with('m'))
                    .collect(),
                "n",
            )
        },
    ),
];

fn common_ancestor(world: &World, mut a: usize, mut b: usize) -> usize {
    while a != b {
        (a, b) = (world.parents[a.max(b)].unwrap(), a.min(b));
    }
    a
}

#[test]
fn conclusions_come_from_the_lowest_possible_node() {
    let seen = std::sync::Mutex::new([false; FORMS.len()]);
    for_seeds(60, |rng| {
        let mut world = World::random(rng);
        world.more_context = world.more_context.replace(":r0 :t 2e0 . :m0 a :C0 .", "");
        let mut rules: Vec<_> = FORMS
            .iter()
            .enumerate()
            .map(|(index, (body, _))| rule(&index.to_string(), &format!("?x a :C{index}"), body))
            .collect();
        rules
            .iter_mut()
            .for_each(|rule| rule.source.window = Some(seconds(3)));
        let readings = world.random_readings(rng, 20);
        for event in world.replay(&rules, &readings).1 {
            let form: usize = event.conclusion.rule.parse().unwrap();
            let x = event
                .conclusion
                .value("x")
                .unwrap()
                .as_iri()
                .unwrap()
                .rsplit(':')
                .next()
                .unwrap();
            let inputs = FORMS[form].1(&world, x);
            let matters = |sensor: &leafward_engine::Sensor| {
                inputs.iter().any(|(feature, property)| {
                    sensor.feature == iri(feature) && sensor.property == iri(property)
                })
            };
            let nodes = world
                .sensors
                .iter()
                .filter(|(_, sensor)| matters(sensor))
                .map(|(node, _)| *node);
            let lowest = nodes
                .reduce(|a, b| common_ancestor(&world, a, b))
                .unwrap_or(0);
            assert_eq!(event.node, node_name(lowest), "{} for {x}", FORMS[form].0);
            seen.lock().unwrap()[form] |= lowest != 0;
        }
    });
    assert_eq!(
        seen.into_inner().unwrap(),
        [true; FORMS.len()],
        "some form never fired below the root"
    );
}

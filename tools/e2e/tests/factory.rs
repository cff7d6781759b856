//! Takes the factory example through edits and failures on a real cluster. It is one test, because
//! each part builds on the one before.

use leafward_e2e::{Cluster, Watch, assert_contains, eventually, object};
use serde_json::{Value, json};

const MANIFEST: &str = "examples/factory/leafward.yaml";
const READINGS: &str = "examples/factory/readings.csv";
const TOPOLOGY: &str = "topology/factory";
const LEAK: &str = "rule/leak";
const FLOOD: &str = r#"
@prefix sh: <http://www.w3.org/ns/shacl#> .
e:FloodShape a sh:NodeShape ;
  sh:targetClass e:Pipe ;
  sh:rule [
    a sh:SPARQLRule ;
    sh:construct "CONSTRUCT { $this a e:Flooded } WHERE { $this e:outflow ?out FILTER(?out > 500) }"
  ] .
"#;

#[test]
fn the_factory_runs_on_a_cluster() {
    let cluster = Cluster::install();
    cluster.kubectl(&["apply", "-f", MANIFEST]);
    cluster.await_ready();
    let watch = cluster.watch("factory", &[]);
    for (name, part) in [
        (
            "the example is fed",
            gives_the_right_events as fn(&Cluster, &Watch),
        ),
        ("nodes, sensors and a rule are added", takes_new_nodes),
        ("a rule is edited", takes_an_edited_rule),
        ("bad manifests are applied", survives_bad_manifests),
        ("the context's ConfigMap is edited", follows_the_config_map),
        ("a node is moved", follows_a_moved_node),
        ("pods are deleted", survives_deleted_pods),
        ("the operator is restarted", survives_its_operator),
        ("a placement is edited", honours_placement),
        (
            "other strategies, languages and deliveries are applied",
            runs_the_papers_rules,
        ),
        ("a node, then the Topology, is deleted", cleans_up),
    ] {
        eprintln!("== {name}");
        part(&cluster, &watch);
    }
}

fn status(cluster: &Cluster) -> Value {
    serde_json::from_str(
        &cluster
            .leafward(&["status", "factory", "-o", "json"])
            .unwrap(),
    )
    .unwrap()
}

fn root(cluster: &Cluster) -> String {
    status(cluster)["nodes"][0]["name"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn rule(name: &str, topology: &str, construct: &str) -> Value {
    let spec = json!({"topology": topology, "construct": construct});
    object("Rule", name, spec)
}

fn leak_rule(margin: u32) -> Value {
    let body = "?pipe a e:Pipe ; e:inflow ?in ; e:outflow ?out";
    rule(
        "leak",
        "factory",
        &format!(
            "CONSTRUCT {{ ?pipe a e:Leaking }} WHERE {{ {body} FILTER(?in - ?out > {margin}) }}"
        ),
    )
}

fn apply_context(cluster: &Cluster, turtle: &str) {
    cluster.apply_config_map("pipes", json!({"pipes.ttl": turtle}));
}

fn edit_node(cluster: &Cluster, name: &str, field: &str, value: Value) {
    cluster.edit(TOPOLOGY, |spec| {
        spec["nodes"]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .find(|node| node["name"] == name)
            .unwrap()[field] = value;
    });
}

#[track_caller]
fn await_leak_on(cluster: &Cluster, node: &str) {
    cluster.await_reason(TOPOLOGY, "Running");
    eventually(
        || cluster.get(LEAK)["status"]["nodes"].clone(),
        json!([node]),
    );
    cluster.await_reason(LEAK, "Running");
}

fn leak_event(kind: &str, version: u32, node: &str) -> String {
    format!(r#"{kind} leak v{version} on {node} {{"pipe":"https://example.org/e2e#pipe"}}"#)
}

/// Starts and ends a leak, and checks its events. The conclusion needs readings from two different
/// pods.
#[track_caller]
fn check_leak(cluster: &Cluster, watch: &Watch, version: u32, node: &str) {
    cluster.feed("factory", &[("inflow", 100.0), ("outflow", 50.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("raised", version, node));
    cluster.feed("factory", &[("inflow", 50.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("cleared", version, node));
}

fn gives_the_right_events(cluster: &Cluster, watch: &Watch) {
    // At this speed a row is sent every quarter of a second, so the three minutes that
    // `door-left-open` waits for never elapse.
    cluster
        .leafward(&["feed", "factory", READINGS, "--speed", "240"])
        .unwrap();
    let machine = |name| format!(r#"{{"machine":"https://example.org/factory#{name}"}}"#);
    let mut expected = [
        format!("raised shaking v1 on capper {}", machine("capper")),
        format!("cleared shaking v1 on capper {}", machine("capper")),
        format!("raised cold-chain v1 on hall {}", machine("filler")),
        "raised nowhere-cold v1 on site {}".into(),
        "cleared nowhere-cold v1 on site {}".into(),
        format!("cleared cold-chain v1 on hall {}", machine("filler")),
    ];
    let mut events = watch.next(expected.len());
    // Only the events of the same node have a defined order.
    let node = |event: &String| event.split(' ').nth(4).map(str::to_owned);
    expected.sort_by_key(node);
    events.sort_by_key(node);
    assert_eq!(events, expected);

    for (rule, nodes) in [
        ("shaking", &["filler", "capper"][..]),
        ("cold-chain", &["hall"]),
        ("door-left-open", &["cold-store"]),
        ("nowhere-cold", &["site"]),
    ] {
        assert_eq!(
            cluster.get(&format!("rule/{rule}"))["status"]["nodes"],
            json!(nodes)
        );
        for node in nodes {
            let pod = cluster.get(&format!("pod/factory-{node}-0"));
            assert_eq!(pod["spec"]["containers"][0]["args"][2], *node);
            assert!(
                !pod["spec"]["volumes"]
                    .to_string()
                    .contains("serviceAccountToken"),
                "no service-account token is mounted"
            );
        }
    }
    assert_eq!(
        cluster.incarnations().len(),
        status(cluster)["nodes"].as_array().unwrap().len()
    );
    assert!(
        cluster
            .leafward(&["status", "factroy"])
            .unwrap_err()
            .contains("did you mean `factory`?")
    );
}

/// Adds a subtree for the later parts of the test, so that they do not depend on the example's
/// state.
fn takes_new_nodes(cluster: &Cluster, watch: &Watch) {
    let (before, root) = (cluster.incarnations(), root(cluster));
    apply_context(cluster, "e:pipe a e:Pipe .");
    let meter =
        |name: &str| json!([{"name": name, "feature": "e:pipe", "property": format!("e:{name}")}]);
    cluster.edit(TOPOLOGY, |spec| {
        spec["prefixes"]["e"] = json!("https://example.org/e2e#");
        spec["contextFrom"] = json!([{"name": "pipes"}]);
        spec["nodes"].as_array_mut().unwrap().extend([
            json!({"name": "pumps", "parent": root}),
            json!({"name": "inlet", "parent": "pumps", "sensors": meter("inflow")}),
            json!({"name": "outlet", "parent": "pumps", "sensors": meter("outflow")}),
        ]);
    });
    cluster.apply(&leak_rule(10));
    await_leak_on(cluster, "pumps");
    check_leak(cluster, watch, 1, "pumps");
    let after = cluster.incarnations();
    assert!(
        before
            .iter()
            .all(|(node, incarnation)| after[node] == *incarnation),
        "{before:?} became {after:?}"
    );
}

fn takes_an_edited_rule(cluster: &Cluster, watch: &Watch) {
    let before = cluster.incarnations();
    cluster.feed("factory", &[("inflow", 58.0)]);
    cluster.apply(&leak_rule(5));
    assert_eq!(watch.next_of("leak"), leak_event("raised", 2, "pumps"));
    cluster.feed("factory", &[("inflow", 50.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("cleared", 2, "pumps"));
    await_leak_on(cluster, "pumps");
    assert_eq!(cluster.incarnations(), before);
}

fn survives_bad_manifests(cluster: &Cluster, watch: &Watch) {
    let untouched = cluster.get(LEAK);
    cluster.apply(&rule(
        "bad",
        "factory",
        "CONSTRUCT { ?x a e:Odd }\nWHERE { ?x nowhere:p ?y }",
    ));
    cluster.apply(&rule(
        "stray",
        "mill",
        "CONSTRUCT { ?x a ?y } WHERE { ?x a ?y }",
    ));
    let message = cluster.await_reason("rule/bad", "Invalid");
    assert!(
        message.contains("spec.construct, line 2") && message.contains("nowhere"),
        "{message}"
    );
    assert!(
        cluster
            .await_reason("rule/stray", "TopologyNotFound")
            .contains("`mill`")
    );
    assert!(
        cluster
            .leafward(&["status", "factory"])
            .unwrap()
            .contains("rule bad: Invalid")
    );
    check_leak(cluster, watch, 2, "pumps");
    assert_eq!(cluster.get(LEAK), untouched);

    cluster.apply(&rule("leak", "factory", "CONSTRUCT {"));
    assert!(
        cluster
            .await_reason(LEAK, "Invalid")
            .contains("(generation 2) keeps running")
    );
    edit_node(cluster, "inlet", "parent", json!("pmups"));
    let message = cluster.await_reason(TOPOLOGY, "Invalid");
    assert!(
        message.contains("keeps running") && message.contains("`pumps`"),
        "{message}"
    );
    edit_node(cluster, "inlet", "parent", json!("pumps"));
    cluster.await_reason(TOPOLOGY, "Running");
    check_leak(cluster, watch, 2, "pumps");

    cluster.apply(&leak_rule(5));
    cluster.kubectl(&["delete", "rule", "bad", "stray"]);
    await_leak_on(cluster, "pumps");
}

fn follows_the_config_map(cluster: &Cluster, watch: &Watch) {
    let before = cluster.incarnations();
    cluster.feed("factory", &[("inflow", 100.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("raised", 4, "pumps"));
    apply_context(cluster, "e:pipe a e:Drain .");
    assert!(watch.next_of("leak").starts_with("cleared leak"));
    cluster.feed("factory", &[("inflow", 50.0)]);
    apply_context(cluster, "e:pipe a e:Pipe .");
    eventually(|| cluster.get(LEAK)["status"]["runsOn"].clone(), "pumps");
    check_leak(cluster, watch, 4, "pumps");
    assert_eq!(cluster.incarnations(), before);
}

fn follows_a_moved_node(cluster: &Cluster, watch: &Watch) {
    let (before, root) = (cluster.incarnations(), root(cluster));
    cluster.feed("factory", &[("inflow", 100.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("raised", 4, "pumps"));
    edit_node(cluster, "outlet", "parent", json!(root));
    await_leak_on(cluster, &root);
    // The move neither clears nor raises again a conclusion that still holds.
    cluster.feed("factory", &[("inflow", 50.0)]);
    assert_eq!(watch.next_of("leak"), leak_event("cleared", 4, &root));

    edit_node(cluster, "outlet", "parent", json!("inlet"));
    await_leak_on(cluster, "inlet");
    check_leak(cluster, watch, 4, "inlet");
    assert_eq!(cluster.incarnations(), before);
}

fn survives_deleted_pods(cluster: &Cluster, watch: &Watch) {
    let root = root(cluster);
    for node in ["inlet", &root] {
        let mut before = cluster.incarnations();
        cluster.delete_pod_of(node);
        if node == root {
            watch.await_message("Reconnected");
        }
        await_leak_on(cluster, "inlet");
        check_leak(cluster, watch, 4, "inlet");
        let mut after = cluster.incarnations();
        assert_ne!(after.remove(node), before.remove(node));
        assert_eq!(after, before);
    }
    // The replaced root has recovered the rules, and accepts edits to them.
    cluster.apply(&leak_rule(6));
    await_leak_on(cluster, "inlet");
    check_leak(cluster, watch, 5, "inlet");
}

fn survives_its_operator(cluster: &Cluster, watch: &Watch) {
    cluster.kubectl(&[
        "wait",
        "--for=condition=Ready",
        "--timeout=5m",
        "rules",
        "--all",
    ]);
    let before = (cluster.incarnations(), cluster.get("topologies,rules"));
    cluster.restart_operator();
    // A status on this Rule shows that the new operator has reconciled the Topology.
    cluster.apply(&rule(
        "canary",
        "factory",
        "CONSTRUCT { ?p a e:Dry } WHERE { ?p e:inflow 0 }",
    ));
    cluster.await_reason("rule/canary", "Running");
    cluster.kubectl(&["delete", "rule/canary"]);
    check_leak(cluster, watch, 5, "inlet");
    assert_eq!(
        (cluster.incarnations(), cluster.get("topologies,rules")),
        before
    );
}

fn honours_placement(cluster: &Cluster, watch: &Watch) {
    let volumes = || cluster.get("pod/factory-outlet-0")["spec"]["volumes"].take();
    let before = volumes();
    edit_node(
        cluster,
        "outlet",
        "placement",
        json!({"nodeSelector": {"leafward.dev/e2e": "no-host"}}),
    );
    let message = || cluster.await_reason(TOPOLOGY, "NodesNotReady");
    eventually(
        || message().contains("outlet: no host fits its placement"),
        true,
    );
    // The earlier pod, with the old volume, was unschedulable too. The operator must report the
    // cause only after it has tried a pod with a new volume.
    assert_ne!(volumes(), before);
    let status = cluster.leafward(&["status", "factory"]).unwrap();
    assert_contains(&status, "no host fits");

    edit_node(
        cluster,
        "outlet",
        "placement",
        json!({"arch": "amd64", "resources": {"limits": {"memory": "200Mi"}}}),
    );
    await_leak_on(cluster, "inlet");
    let pod = cluster.get("pod/factory-outlet-0");
    assert_eq!(
        pod["spec"]["containers"][0]["resources"]["limits"]["memory"],
        "200Mi"
    );
    check_leak(cluster, watch, 5, "inlet");
}

fn runs_the_papers_rules(cluster: &Cluster, watch: &Watch) {
    let mut lowest = rule(
        "surge",
        "factory",
        "CONSTRUCT { ?pipe a e:Surging } WHERE { ?pipe e:outflow ?out FILTER(?out > 500) }",
    );
    lowest["spec"]["strategy"] = json!("lowest");
    lowest["spec"]["delivery"] = json!("viaRoot");
    let mut shacl = rule("flood", "factory", "");
    shacl["spec"] = json!({"topology": "factory", "shacl": FLOOD});
    cluster.apply(&lowest);
    cluster.apply(&shacl);
    let rules = ["surge", "flood"];
    for name in rules {
        cluster.await_reason(&format!("rule/{name}"), "Running");
        assert_eq!(
            cluster.get(&format!("rule/{name}"))["status"]["nodes"],
            json!(["outlet"])
        );
    }
    let subscribers = rules.map(|name| cluster.watch("factory", &["--rule", name]));
    for (outflow, kind) in [(900.0, "raised"), (50.0, "cleared")] {
        cluster.feed("factory", &[("outflow", outflow)]);
        for (name, subscriber) in rules.iter().zip(&subscribers) {
            let event = subscriber.next(1).concat();
            assert!(
                event.starts_with(&format!("{kind} {name} v1 on outlet")),
                "{event}"
            );
        }
    }
    let both = cluster.try_kubectl(&[
        "patch",
        "rule/flood",
        "--type=merge",
        "-p",
        r#"{"spec": {"construct": "x"}}"#,
    ]);
    assert!(
        both.unwrap_err()
            .contains("exactly one of construct and shacl")
    );
    cluster.kubectl(&["delete", "rule", "surge", "flood"]);

    // The leak rule runs on the inlet, which is above the outlet.
    let confine_outflow = |boundary: Value| {
        let sensor = json!({"name": "outflow", "feature": "e:pipe", "property": "e:outflow", "confinedTo": boundary});
        edit_node(cluster, "outlet", "sensors", json!([sensor]));
    };
    confine_outflow(json!("outlet"));
    let message = cluster.await_reason(LEAK, "Refused");
    assert!(message.contains("outflow"), "{message}");
    confine_outflow(json!("inlet"));
    await_leak_on(cluster, "inlet");
    check_leak(cluster, watch, 5, "inlet");
}

fn cleans_up(cluster: &Cluster, watch: &Watch) {
    let objects = |selector| {
        cluster.kubectl(&[
            "get",
            "pods,statefulsets,services",
            "-l",
            selector,
            "-o",
            "name",
        ])
    };
    assert_eq!(objects("leafward.dev/node=outlet").lines().count(), 3);
    cluster.edit(TOPOLOGY, |spec| {
        spec["nodes"]
            .as_array_mut()
            .unwrap()
            .retain(|node| node["name"] != "outlet")
    });
    eventually(|| objects("leafward.dev/node=outlet"), "");
    cluster.await_reason(TOPOLOGY, "Running");

    cluster.kubectl(&["delete", TOPOLOGY]);
    eventually(|| objects("leafward.dev/topology=factory"), "");
    cluster.await_reason(LEAK, "TopologyNotFound");
    watch.await_message("was deleted");
}

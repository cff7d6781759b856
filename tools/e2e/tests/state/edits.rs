//! Tests that a raised alarm stays raised through bad edits, and through restarts of the operator and
//! of the root while those edits stand.

use leafward_e2e::{AgentClient, Cluster, Proxy, Webhook, assert_contains, eventually, object};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/store";
const OPERATOR: &str = "deployment/leafward-operator";
const COPIES: &str = "--selector=leafward.dev/last-valid";
/// Each rule is raised by the same reading, and gets a different kind of bad edit.
const RULES: [&str; 6] = ["cycle", "prefix", "refused", "secret", "stray", "typo"];

#[test]
fn a_bad_edit_ends_no_alarm() {
    let (cluster, webhook) = (Cluster::install(), Webhook::start());
    // Without volumes, a new pod of the root knows only what the operator tells it.
    let values = ["agents.storage.enabled=false"];
    cluster
        .release("upgrade", "charts/leafward", &values)
        .unwrap();
    apply_manifests(&cluster, &webhook);
    let store = Store {
        cluster: &cluster,
        room: AgentClient::new(&cluster, "store", "room"),
        webhook,
    };
    store.room.send("heat", 9);
    store.check_events("r");
    for (name, part) in [
        (
            "Rules are broken, and the operator restarts",
            survives_bad_rules as fn(&Store),
        ),
        (
            "the Topology is broken, and the root restarts too",
            survives_a_bad_topology,
        ),
        ("the operator has no copy", survives_without_a_copy),
        ("the commands go through a proxy", works_through_a_proxy),
        (
            "a StatefulSet does not replace its pod",
            replaces_a_stuck_pod,
        ),
    ] {
        eprintln!("== {name}");
        part(&store);
    }
}

fn construct(name: &str) -> String {
    format!("CONSTRUCT {{ ?x a e:{name} }} WHERE {{ ?x e:heat ?t FILTER(?t > 5) }}")
}

fn rule(name: &str, webhook: &Webhook) -> Value {
    let sinks = json!([{"webhook": {"url": webhook.url}}]);
    let spec = json!({"topology": "store", "construct": construct(name), "sinks": sinks});
    object("Rule", name, spec)
}

fn topology() -> Value {
    let heat =
        json!({"name": "heat", "feature": "e:room", "property": "e:heat", "confinedTo": "room"});
    let limit = json!({"name": "limit", "feature": "e:room", "property": "e:limit"});
    let spec = json!({
        "prefixes": {"e": "https://example.org/e2e#"},
        "contextFrom": [{"name": "facts"}],
        "nodes": [
            {"name": "cloud", "sensors": [limit]},
            {"name": "room", "parent": "cloud", "sensors": [heat]},
        ],
    });
    object("Topology", "store", spec)
}

fn apply_context(cluster: &Cluster, turtle: &str) {
    cluster.apply_config_map("facts", json!({"facts.ttl": turtle}));
}

fn apply_manifests(cluster: &Cluster, webhook: &Webhook) {
    apply_context(cluster, "<urn:room> a <urn:Room> .");
    cluster.apply(&topology());
    for name in RULES {
        cluster.apply(&rule(name, webhook));
    }
    cluster.await_ready();
}

struct Store<'a> {
    cluster: &'a Cluster,
    room: AgentClient<'a>,
    webhook: Webhook,
}

impl Store<'_> {
    /// `expected` has the first letter of each of a rule's events so far.
    #[track_caller]
    fn check_events(&self, expected: &str) {
        let history = |rule: &str| {
            let events = self.webhook.events();
            let own = events.iter().filter(|event| event["rule"] == rule);
            String::from_iter(own.map(|event| &event["event"].as_str().unwrap()[..1]))
        };
        eventually(|| RULES.map(history), [expected; RULES.len()]);
    }

    /// Checks that every rule still runs, and has had no event but those of the readings. The
    /// second pair of events could not come from a rule that had been withdrawn.
    #[track_caller]
    fn check_alarms(&self, before: &str) {
        self.check_events(before);
        self.room.send("heat", 1);
        self.room.send("heat", 9);
        self.check_events(&format!("{before}cr"));
    }

    fn without_operator(&self, work: impl FnOnce()) {
        let cluster = self.cluster;
        cluster.operator_kubectl(&["scale", "--replicas=0", OPERATOR]);
        eventually(
            || cluster.operator_kubectl(&["get", "pods", "-o", "name"]),
            "",
        );
        work();
        cluster.operator_kubectl(&["scale", "--replicas=1", OPERATOR]);
    }

    /// Returns once the present operator has given the root its rules.
    fn await_canary(&self) {
        let spec = json!({"topology": "store", "construct": construct("canary")});
        self.cluster.apply(&object("Rule", "canary", spec));
        self.cluster.await_reason("rule/canary", "Running");
        self.cluster.kubectl(&["delete", "rule/canary"]);
    }

    #[track_caller]
    fn await_rejection(&self, object: &str, reason: &str, generation: u32) -> String {
        let message = self.cluster.await_reason(object, reason);
        assert_contains(
            &message,
            &format!("(generation {generation}) keeps running"),
        );
        assert_eq!(
            self.cluster.get(object)["status"]["runningGeneration"],
            generation
        );
        message
    }
}

fn survives_bad_rules(store: &Store) {
    let cluster = store.cluster;
    let secret = json!([{"webhook": {"url": store.webhook.url, "secretRef": {"name": "absent"}}}]);
    let both = construct("refused").replace("FILTER(?t > 5)", "; e:limit ?l FILTER(?t > ?l)");
    let cycle = "CONSTRUCT { ?x a e:cycle } WHERE { ?x a e:cycle }";
    let edits = [
        (
            "rule/typo",
            "construct",
            json!(construct("typo").replace('>', ">>")),
            "Invalid",
        ),
        ("rule/cycle", "construct", json!(cycle), "Invalid"),
        (
            "rule/prefix",
            "construct",
            json!(construct("prefix").replace("e:heat", "f:heat")),
            "Invalid",
        ),
        ("rule/refused", "construct", json!(both), "Refused"),
        ("rule/secret", "sinks", secret, "SecretMissing"),
        ("rule/stray", "topology", json!("stroe"), "TopologyNotFound"),
    ];
    for (rule, field, value, reason) in &edits {
        cluster.edit(rule, |spec| spec[field] = value.clone());
        store.await_rejection(rule, reason, 1);
    }
    store.without_operator(|| ());
    store.await_canary();
    for (rule, _, _, reason) in &edits {
        store.await_rejection(rule, reason, 1);
    }
    store.check_alarms("r");
}

fn survives_a_bad_topology(store: &Store) {
    let cluster = store.cluster;
    cluster.edit(TOPOLOGY, |spec| spec["prefixes"]["e"] = json!("no IRI"));
    store.await_rejection(TOPOLOGY, "Invalid", 1);
    apply_context(cluster, "<urn:room> a");
    store.without_operator(|| drop(cluster.kubectl(&["delete", "pod/store-cloud-0"])));
    store.await_canary();
    store.await_rejection(TOPOLOGY, "Invalid", 1);
    store.check_alarms("rcr");

    apply_manifests(cluster, &store.webhook);
    assert_eq!(cluster.get("rule/typo")["status"]["runningGeneration"], 3);
    eventually(
        || {
            cluster
                .kubectl(&["get", "secrets", COPIES, "-o=name"])
                .lines()
                .count()
        },
        2,
    );
    store.check_alarms("rcrcr");
}

/// This is also the situation after an upgrade from an operator that kept no copy.
fn survives_without_a_copy(store: &Store) {
    let cluster = store.cluster;
    store.without_operator(|| {
        cluster.edit("rule/typo", |spec| spec["construct"] = json!("CONSTRUCT {"));
        cluster.kubectl(&["delete", "secrets", COPIES]);
    });
    assert_contains(
        &store.await_rejection("rule/typo", "Invalid", 3),
        "has no copy",
    );
    store.check_alarms("rcrcrcr");
    apply_manifests(cluster, &store.webhook);

    cluster.edit("rule/stray", |spec| spec["topology"] = json!("stroe"));
    store.await_rejection("rule/stray", "TopologyNotFound", 3);
    store.without_operator(|| drop(cluster.kubectl(&["delete", "secrets", COPIES])));
    // The operator saves its copy after it has decided what to send to the root.
    let copies = || cluster.kubectl(&["get", "secrets", COPIES, "-o=name"]);
    eventually(|| copies().lines().count(), 2);
    store.check_alarms("rcrcrcrcr");
    apply_manifests(cluster, &store.webhook);
    store.await_canary();
    store.check_events("rcrcrcrcrcr");
}

/// The kubeconfig names a host that only the proxy can reach. `status` needs a port-forward.
fn works_through_a_proxy(store: &Store) {
    let config = store
        .cluster
        .kubectl(&["config", "view", "--minify", "--flatten", "-o=json"]);
    let mut config: Value = config.parse().unwrap();
    let entry = &mut config["clusters"][0]["cluster"];
    let address = entry["server"].as_str().unwrap().replace("https://", "");
    if entry["tls-server-name"].is_null() {
        entry["tls-server-name"] = json!(address.rsplit_once(':').unwrap().0);
    }
    entry["server"] = json!("https://api.test:6443");
    let (proxy, file) = (
        Proxy::start(&address),
        store.room.save("kubeconfig", &config.to_string()),
    );
    let output = store
        .cluster
        .leafward_command(&["status", "store", "--kubeconfig", &file])
        .envs([("HTTPS_PROXY", &*proxy.url), ("NO_PROXY", "other.test,")])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_contains(&String::from_utf8_lossy(&output.stdout), "room");
    let mut requests = proxy.requests();
    requests.dedup();
    assert_eq!(requests, ["CONNECT api.test:6443 HTTP/1.1"]);
}

/// With `OnDelete`, no version of Kubernetes replaces the pod, so only the operator can.
fn replaces_a_stuck_pod(store: &Store) {
    let cluster = store.cluster;
    let place =
        |placement| cluster.edit(TOPOLOGY, |spec| spec["nodes"][0]["placement"] = placement);
    place(json!({"nodeSelector": {"leafward.dev/e2e": "no-host"}}));
    let message = || cluster.await_reason(TOPOLOGY, "NodesNotReady");
    eventually(|| message().contains("no host fits"), true);
    let strategy = json!({"spec": {"updateStrategy": {"type": "OnDelete", "rollingUpdate": null}}});
    cluster.kubectl(&[
        "patch",
        "statefulset/store-cloud",
        "--type=merge",
        "-p",
        &strategy.to_string(),
    ]);
    place(Value::Null);
    cluster.await_ready();
    let strategy = &cluster.get("statefulset/store-cloud")["spec"]["updateStrategy"];
    assert_eq!(strategy["type"], "OnDelete");
}

//! Tests that no event is lost or duplicated, whatever happens to the agents' pods.

mod edits;

use std::cell::Cell;

use leafward_e2e::{AgentClient, Cluster, Webhook, assert_contains, eventually, object};
use serde_json::{Value, json};

const TOPOLOGY: &str = "topology/plant";
const OPERATOR: &str = "deployment/leafward-operator";
/// The rules' names and delivery modes. The hall delivers the first rule's events itself, and the
/// root delivers the second rule's.
const RULES: [(&str, &str); 2] = [("direct", "direct"), ("relayed", "hopByHop")];

#[test]
fn events_outlive_their_pods() {
    let (cluster, webhook) = (Cluster::install(), Webhook::start());
    apply_manifests(&cluster, &webhook);
    let plant = Plant {
        cluster: &cluster,
        hall: AgentClient::new(&cluster, "plant", "hall"),
        webhook,
        count: Cell::new(0),
    };
    for (name, part) in [
        ("pods are deleted", survives_deleted_pods as fn(&Plant)),
        ("the release is upgraded", survives_an_upgrade),
        ("the parent and the operator are away", runs_from_disk),
        ("a move is begun, and undone", drains_before_a_move),
        ("a disk is damaged", runs_from_memory),
    ] {
        eprintln!("== {name}");
        part(&plant);
    }
}

fn apply_manifests(cluster: &Cluster, webhook: &Webhook) {
    let sensor =
        json!({"name": "n", "feature": "e:press", "property": "e:count", "type": "integer"});
    let nodes =
        json!([{"name": "cloud"}, {"name": "hall", "parent": "cloud", "sensors": [sensor]}]);
    let spec = json!({"prefixes": {"e": "https://example.org/e2e#"}, "nodes": nodes});
    cluster.apply(&object("Topology", "plant", spec));
    for (name, delivery) in RULES {
        let construct = format!("CONSTRUCT {{ ?x e:{name} ?n }} WHERE {{ ?x e:count ?n }}");
        let sinks = json!([{"webhook": {"url": webhook.url}}]);
        let spec = json!({"topology": "plant", "construct": construct, "delivery": delivery, "sinks": sinks});
        cluster.apply(&object("Rule", name, spec));
    }
    cluster.await_ready();
}

/// A running topology whose sensor counts up, so that each reading clears one conclusion and raises
/// another.
struct Plant<'a> {
    cluster: &'a Cluster,
    hall: AgentClient<'a>,
    webhook: Webhook,
    count: Cell<u64>,
}

impl Plant<'_> {
    fn count_up(&self) {
        self.count.set(self.count.get() + 1);
        self.hall.send("n", self.count.get());
    }

    fn count_during(&self, work: impl FnOnce(&Cluster) + Send) {
        let cluster = self.cluster;
        std::thread::scope(|scope| {
            let worker = scope.spawn(move || work(cluster));
            while !worker.is_finished() {
                self.count_up();
            }
        });
        self.count_up();
    }

    /// Checks that the sink has every event so far, each under one id, and each conclusion's events
    /// in order.
    #[track_caller]
    fn check_events_of(&self, rule: &str) {
        let histories = || {
            let mut histories = vec![String::new(); self.count.get() as usize];
            for event in self
                .webhook
                .events()
                .iter()
                .filter(|event| event["rule"] == rule)
            {
                let index = event["values"]["n"].as_u64().unwrap() as usize - 1;
                histories[index] += &event["event"].as_str().unwrap()[..1];
            }
            histories.join(" ")
        };
        eventually(histories, "rc ".repeat(self.count.get() as usize - 1) + "r");
    }

    #[track_caller]
    fn check_events(&self) {
        for (rule, _) in RULES {
            self.check_events_of(rule);
        }
    }
}

fn survives_deleted_pods(plant: &Plant) {
    plant.count_up();
    plant.check_events();
    // The sink refuses events until the pods are gone, so the events can only come from the disks.
    plant.webhook.set_refusing(true);
    plant.count_up();
    plant.count_during(|cluster| {
        // The grace period is too short for a drain, so the agents are killed.
        cluster.kubectl(&["delete", "pods", "--all", "--grace-period=1"]);
    });
    plant.webhook.set_refusing(false);
    plant.check_events();
    plant.count_during(|cluster| {
        cluster.delete_pod_of("cloud");
        cluster.delete_pod_of("hall");
    });
    plant.check_events();
}

fn survives_an_upgrade(plant: &Plant) {
    plant.cluster.await_ready();
    let before = plant.cluster.incarnations();
    plant.count_during(|cluster| {
        let values = ["image.pullPolicy=Never"];
        cluster
            .release("upgrade", "charts/leafward", &values)
            .unwrap();
        let is_new = |(node, incarnation): (String, String)| before[&node] != incarnation;
        let new_count = || {
            cluster
                .incarnations()
                .into_iter()
                .map(is_new)
                .filter(|is| *is)
                .count()
        };
        eventually(new_count, before.len());
        cluster.await_ready();
    });
    plant.check_events();
}

fn runs_from_disk(plant: &Plant) {
    let cluster = plant.cluster;
    cluster.operator_kubectl(&["scale", "--replicas=0", OPERATOR]);
    eventually(
        || cluster.operator_kubectl(&["get", "pods", "-o", "name"]),
        "",
    );
    cluster.kubectl(&["scale", "--replicas=0", "statefulset/plant-cloud"]);
    eventually(|| cluster.incarnations().len(), 1);
    cluster.kubectl(&["delete", "pod/plant-hall-0"]);
    plant.count_up();
    plant.count_up();
    plant.check_events_of("direct");
    assert_eq!(cluster.incarnations().len(), 1);

    cluster.operator_kubectl(&["scale", "--replicas=1", OPERATOR]);
    plant.check_events();
    cluster.await_ready();
}

/// The other host cannot run the image, so the move never completes and the old volume is kept.
fn drains_before_a_move(plant: &Plant) {
    let cluster = plant.cluster;
    let away = cluster.host_other_than(&cluster.host_of("plant-hall-0"));
    let place =
        |placement| cluster.edit(TOPOLOGY, |spec| spec["nodes"][1]["placement"] = placement);
    plant.webhook.set_refusing(true);
    plant.count_up();
    place(cluster.placement_on(&away));
    let loss = || cluster.condition(TOPOLOGY, "StateKept")["message"].clone();
    eventually(|| loss().is_string(), true);
    let message = loss().to_string();
    assert_contains(&message, &format!("hall has a new volume on {away}."));
    // Only the events of `direct` are lost, because those of `relayed` have reached the root.
    assert_contains(&message, "It lost 2 events that it could not deliver");

    place(Value::Null);
    plant.webhook.set_refusing(false);
    plant.check_events();
    cluster.await_ready();
    eventually(loss, Value::Null);
}

/// Corrupts the hall's state file by overwriting it with an HTML report. Also makes the kubelet
/// create a folder at the path where the agent would write a new state file.
fn damage_the_disk(cluster: &Cluster) {
    let path = "jsonpath={.spec.volumes[*].persistentVolumeClaim.claimName}";
    cluster.run_pod(
        &["query", "--ltl=F <urn:c>", "--out=/out", "/input/graph.nt"],
        json!({"graph.nt": "<urn:a> <urn:b> <urn:c> ."}),
        &cluster.kubectl(&["get", "pod/plant-hall-0", "-o", path]),
        &[
            json!({"subPath": "state-1.redb", "mountPath": "/out/analysis.html"}),
            json!({"subPath": "state-1.draft", "mountPath": "/draft"}),
        ],
    );
}

fn runs_from_memory(plant: &Plant) {
    let cluster = plant.cluster;
    assert_eq!(cluster.condition(TOPOLOGY, "DisksUsable"), Value::Null);
    damage_the_disk(cluster);
    cluster.delete_pod_of("hall");
    let disks = || cluster.condition(TOPOLOGY, "DisksUsable");
    eventually(|| disks()["reason"].take(), "RunsFromMemory");
    assert_eq!(disks()["status"], "False");
    assert_contains(disks()["message"].as_str().unwrap(), "hall: ");
    cluster.await_ready();
    plant.count_up();
    let is_last = |event: &&Value| event["values"]["n"] == plant.count.get();
    eventually(
        || plant.webhook.events().iter().filter(is_last).count(),
        RULES.len(),
    );
}

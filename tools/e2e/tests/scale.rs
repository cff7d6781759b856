//! Benchmarks the operator with 80 nodes and 500 Rules, against a baseline of 80 bare pods. The
//! test checks that every Rule runs and that every edit causes its event. `leafward-bench`
//! evaluates the printed measurements.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use leafward_e2e::{AgentClient, Cluster, Forward, OPERATOR_NAMESPACE, eventually, object};
use serde_json::{Value, json};

const NODE_COUNT: usize = 80;
const HALL_COUNT: usize = 8;
const MACHINE_COUNT: usize = NODE_COUNT - HALL_COUNT - 1;
const RULE_COUNT: usize = 500;
const EDIT_COUNT: u64 = 10;
const READING: u64 = 50;
const TIMEOUT: &str = "--timeout=15m";

#[test]
#[ignore = "needs a release image, and a quiet cluster with room for 81 pods"]
fn eighty_nodes_and_five_hundred_rules() {
    let cluster = Cluster::install();
    let ((ready, edits), peak_mib) = with_peak_memory(&cluster, || {
        (start_topology(&cluster), edit_a_rule(&cluster))
    });
    let bare = start_bare_pods(&cluster);
    let slowest = edits.into_iter().max().unwrap();
    println!("\nready_s: {}", ready.as_secs_f64());
    println!("bare_ready_s: {}", bare.as_secs_f64());
    println!("slowest_edit_s: {}", slowest.as_secs_f64());
    println!("operator_mib: {peak_mib}");
}

fn create(cluster: &Cluster, items: Vec<Value>) {
    cluster.create(&json!({"apiVersion": "v1", "kind": "List", "items": items}));
}

fn construct(machine: usize, limit: u64) -> String {
    format!(
        "CONSTRUCT {{ e:m{machine} e:over {limit} }} WHERE {{ e:m{machine} e:load ?load FILTER(?load > {limit}) }}"
    )
}

/// Returns the time from the first request until the Topology is ready, which implies that its
/// Rules are ready too.
fn start_topology(cluster: &Cluster) -> Duration {
    let hall = |index| json!({"name": format!("h{index}"), "parent": "root"});
    let machine = |index: usize| {
        let name = format!("m{index}");
        let sensor = json!({"name": name, "feature": format!("e:{name}"), "property": "e:load"});
        json!({"name": name, "parent": format!("h{}", index % HALL_COUNT), "sensors": [sensor]})
    };
    let nodes: Vec<_> = [json!({"name": "root"})]
        .into_iter()
        .chain((0..HALL_COUNT).map(hall))
        .chain((0..MACHINE_COUNT).map(machine))
        .collect();
    let spec = json!({"prefixes": {"e": "https://example.org/e2e#"}, "nodes": nodes});
    let rule = |index: usize| {
        let construct = construct(index % MACHINE_COUNT, 100 + index as u64);
        let spec = json!({"topology": "plant", "construct": construct});
        object("Rule", &format!("r{index}"), spec)
    };
    let topology = object("Topology", "plant", spec);
    let began = Instant::now();
    create(
        cluster,
        [topology]
            .into_iter()
            .chain((0..RULE_COUNT).map(rule))
            .collect(),
    );
    cluster.kubectl(&["wait", "--for=condition=Ready", TIMEOUT, "topology/plant"]);
    let path = "jsonpath={.items[*].status.conditions[0].reason}";
    let running_count = || {
        cluster
            .kubectl(&["get", "rules", "-o", path])
            .matches("Running")
            .count()
    };
    eventually(running_count, RULE_COUNT);
    began.elapsed()
}

/// Returns, for each edit, the time from the start of `kubectl patch` until `leafward watch` shows
/// the event that the edit causes.
fn edit_a_rule(cluster: &Cluster) -> Vec<Duration> {
    AgentClient::new(cluster, "plant", "m0").send("m0", READING);
    let watch = cluster.watch("plant", &[]);
    let edit = |index: u64| {
        let (limit, kind) = [(READING - 1, "raised"), (READING + 1, "cleared")][index as usize % 2];
        let patch = json!({"spec": {"construct": construct(0, limit)}}).to_string();
        let began = Instant::now();
        cluster.kubectl(&["patch", "rule/r0", "--type=merge", "-p", &patch]);
        assert!(watch.next_of("r0").starts_with(kind));
        let elapsed = began.elapsed();
        cluster.await_reason("rule/r0", "Running");
        elapsed
    };
    (0..EDIT_COUNT).map(edit).collect()
}

/// Starts copies of an agent's pod, each with its own claim, and returns the time until all are
/// ready.
fn start_bare_pods(cluster: &Cluster) -> Duration {
    let mut pod = cluster.get("statefulset/plant-m0")["spec"]["template"]["spec"].take();
    let mut claim = cluster.get("pvc")["items"][0]["spec"].take();
    let keys = cluster.get("secret/plant-m0-leafward-node")["data"].take();
    claim["volumeName"] = Value::Null;
    // Without an operator, an agent is alive but never configured, so the probe checks only
    // liveness.
    pod["containers"][0]["readinessProbe"]["httpGet"]["path"] = "/healthz".into();
    pod["volumes"][0]["secret"]["secretName"] = "bare".into();
    cluster.kubectl(&["delete", "topology/plant"]);
    eventually(|| cluster.kubectl(&["get", "pods,pvc", "-o", "name"]), "");

    let core = |kind, name: &str, field: &str, value: &Value| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, field: value});
    let mut items = vec![core("Secret", "bare", "data", &keys)];
    for name in (0..NODE_COUNT).map(|index| format!("bare-{index}")) {
        pod["volumes"][1]["persistentVolumeClaim"]["claimName"] = json!(name);
        items.push(core("PersistentVolumeClaim", &name, "spec", &claim));
        items.push(core("Pod", &name, "spec", &pod));
    }
    let began = Instant::now();
    create(cluster, items);
    cluster.kubectl(&["wait", "--for=condition=Ready", TIMEOUT, "pods", "--all"]);
    began.elapsed()
}

/// Runs `work`, and also returns the operator's peak memory in MiB, sampled from its metrics each
/// second.
fn with_peak_memory<T: Send>(cluster: &Cluster, work: impl FnOnce() -> T + Send) -> (T, f64) {
    let pod = cluster.operator_kubectl(&["get", "pods", "-o", "name"]);
    let forward = Forward::open(OPERATOR_NAMESPACE, pod.trim(), "8080").unwrap();
    let resident_bytes = || -> f64 {
        let mut stream = TcpStream::connect(("127.0.0.1", forward.port)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let figure = text
            .lines()
            .find_map(|line| line.strip_prefix("process_resident_memory_bytes "));
        figure.unwrap().parse().unwrap()
    };
    std::thread::scope(|scope| {
        let (worker, mut peak_bytes) = (scope.spawn(work), 0.0_f64);
        while !worker.is_finished() {
            std::thread::sleep(Duration::from_secs(1));
            peak_bytes = peak_bytes.max(resident_bytes());
        }
        (worker.join().unwrap(), peak_bytes / f64::from(1 << 20))
    })
}

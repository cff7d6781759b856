//! Runs a local Prometheus, which scrapes the annotated pods through port-forwards.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::Command;

use leafward_e2e::{
    Cluster, Forward, NAMESPACE, OPERATOR_NAMESPACE, Process, eventually, repository_root,
};
use serde_json::{Value, json};
use tempfile::TempDir;

#[derive(Debug)]
pub struct Series {
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

pub struct Prometheus {
    url: String,
    /// The scrape targets, by pod name.
    targets: BTreeMap<String, (Value, Forward)>,
    _server: Process,
    folder: TempDir,
}

impl Prometheus {
    pub fn start() -> Prometheus {
        let folder = tempfile::tempdir().unwrap();
        let config = json!({
            "global": {"scrape_interval": "3s", "scrape_timeout": "3s", "evaluation_interval": "1s"},
            "rule_files": [repository_root().join("charts/leafward/alerts.yaml")],
            "scrape_configs": [{
                "job_name": "pods",
                "file_sd_configs": [{"files": ["targets.json"], "refresh_interval": "1s"}],
            }],
        });
        fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let log_path = folder.path().join("log");
        let server = Command::new("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg("--web.listen-address=127.0.0.1:0")
            .current_dir(folder.path())
            .stderr(File::create(&log_path).unwrap())
            .spawn();
        let server = Process(server.expect("prometheus must be installed"));
        let log = || fs::read_to_string(&log_path).unwrap();
        eventually(|| log().contains("Server is ready"), true);
        let log = log();
        let line = log.lines().find(|line| line.contains("Listening on"));
        let (_, address) = line.unwrap().split_once("address=").unwrap();
        Prometheus {
            url: format!("http://{}/api/v1", address.split(' ').next().unwrap()),
            targets: BTreeMap::new(),
            _server: server,
            folder,
        }
    }

    /// Adds the running pods that have scrape annotations, and returns the number of targets.
    pub fn discover(&mut self, cluster: &Cluster) -> usize {
        let pods = cluster.kubectl(&["get", "pods", "-A", "-o", "json"]);
        let pods: Value = serde_json::from_str(&pods).unwrap();
        for pod in pods["items"].as_array().unwrap() {
            let text = |pointer| pod.pointer(pointer).and_then(Value::as_str).unwrap_or("");
            let (namespace, name) = (text("/metadata/namespace"), text("/metadata/name"));
            if [NAMESPACE, OPERATOR_NAMESPACE].contains(&namespace)
                && text("/metadata/annotations/prometheus.io~1scrape") == "true"
                && text("/metadata/deletionTimestamp").is_empty()
                && text("/status/phase") == "Running"
                && !self.targets.contains_key(name)
            {
                let port = text("/metadata/annotations/prometheus.io~1port");
                let path = text("/metadata/annotations/prometheus.io~1path");
                let forward = Forward::open(namespace, name, port).expect(name);
                let address = format!("127.0.0.1:{}", forward.port);
                let labels = json!({"namespace": namespace, "pod": name, "__metrics_path__": path});
                let target = json!({"targets": [address], "labels": labels});
                self.targets.insert(name.into(), (target, forward));
            }
        }
        let targets: Vec<_> = self.targets.values().map(|(target, _)| target).collect();
        let path = self.folder.path().join("targets.json");
        fs::write(path, json!(targets).to_string()).unwrap();
        targets.len()
    }

    /// Scrapes these addresses alone, and adds no label.
    pub fn scrape(&self, addresses: &[String]) {
        let path = self.folder.path().join("targets.json");
        fs::write(path, json!([{"targets": addresses}]).to_string()).unwrap();
    }

    #[track_caller]
    fn ask(&self, route: &str, parameter: &str) -> Value {
        let output = Command::new("curl")
            .args(["-sG", "--noproxy", "*", "--data-urlencode", parameter])
            .arg(format!("{}/{route}", self.url))
            .output();
        let mut answer: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
        assert_eq!(answer["status"], "success", "{parameter}: {answer}");
        answer["data"].take()
    }

    #[track_caller]
    pub fn query(&self, expression: &str) -> Vec<Series> {
        let data = self.ask("query", &format!("query={expression}"));
        let series = |found: &Value| Series {
            labels: serde_json::from_value(found["metric"].clone()).unwrap(),
            value: found["value"][1].as_str().unwrap().parse().unwrap(),
        };
        data["result"]
            .as_array()
            .unwrap()
            .iter()
            .map(series)
            .collect()
    }

    /// Returns the expression of each alert, as Prometheus has parsed it.
    pub fn alerts(&self) -> BTreeMap<String, String> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let data = self.ask("rules", "type=alert");
        data["groups"][0]["rules"]
            .as_array()
            .unwrap()
            .iter()
            .map(|rule| (text(&rule["name"]), text(&rule["query"])))
            .collect()
    }

    /// Returns the names of the alerts that are pending or firing.
    pub fn active_alerts(&self) -> Vec<String> {
        let active = self.query("count by (alertname) (ALERTS)").into_iter();
        let mut names: Vec<_> = active.flat_map(|one| one.labels.into_values()).collect();
        names.sort();
        names
    }
}

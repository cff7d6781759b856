//! Calls one agent as a user would, with `kubectl port-forward` and `curl`.

use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::{Cluster, Forward, NAMESPACE, eventually};

pub struct AgentClient<'a> {
    pub cluster: &'a Cluster,
    pod: String,
    authority: String,
    sender: String,
    folder: TempDir,
}

impl<'a> AgentClient<'a> {
    pub fn new(cluster: &'a Cluster, topology: &str, node: &str) -> Self {
        let mut client = AgentClient {
            cluster,
            pod: format!("{topology}-{node}-0"),
            authority: String::new(),
            sender: String::new(),
            folder: tempfile::tempdir().expect("a temporary folder"),
        };
        let secret = format!("{topology}-leafward-sender");
        client.authority = client.save("ca.crt", &client.secret(&secret, "ca.crt"));
        client.sender = client.bearer(&secret);
        client
    }

    pub fn secret(&self, name: &str, key: &str) -> String {
        let template = format!(r#"go-template={{{{index .data "{key}" | base64decode}}}}"#);
        self.cluster
            .kubectl(&["get", "secret", name, "-o", &template])
    }

    /// Writes a temporary file, and returns its path.
    pub fn save(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text).expect("room for a temporary file");
        path.display().to_string()
    }

    pub fn bearer(&self, secret: &str) -> String {
        format!("Authorization: Bearer {}", self.secret(secret, "token"))
    }

    /// Makes a request and returns the HTTP status, which is `000` if there was no response.
    pub fn call(&self, path: &str, flags: &[&str]) -> String {
        // A refused handshake can end the whole port-forward, so each call has its own.
        let Some(forward) = Forward::open(NAMESPACE, &self.pod, "7700") else {
            return "000".into();
        };
        let output = Command::new("curl")
            .args(["-s", "-m", "20", "--noproxy", "*"])
            .args(["--cacert", &self.authority])
            .args(["-w", "%{http_code}", "-o", &self.save("body", "")])
            .args(flags)
            .arg(format!("https://localhost:{}{path}", forward.port))
            .output()
            .expect("curl on the PATH");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Sends a reading as a device does, and retries until the agent has accepted it.
    #[track_caller]
    pub fn send(&self, sensor: &str, value: u64) {
        let body = json!({"sensor": sensor, "value": value}).to_string();
        let post = || self.call("/v1/readings", &["-H", &self.sender, "-d", &body]);
        eventually(post, "200");
    }
}

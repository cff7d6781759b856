//! Tests how the cluster commands find and reach the API server. A listener stands in for the
//! server or the proxy, and the cluster tests have real ones.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

use crate::process::{BINARY, Process};

/// Runs `leafward status`, with the listener's address in place of each `ADDRESS`. Returns the head
/// of the request that the listener refuses, and the command's error.
fn first_request(cluster: Value, variables: &[(&str, &str)]) -> (String, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let config = json!({
        "clusters": [{"name": "c", "cluster": cluster}],
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
        "users": [{"name": "u", "user": {}}],
        "current-context": "c",
    });
    let folder = tempfile::tempdir().unwrap();
    let text = config.to_string().replace("ADDRESS", &address);
    std::fs::write(folder.path().join("config"), text).unwrap();
    let mut command = Command::new(BINARY);
    command.env_clear().env("KUBECONFIG", "absent");
    for (name, value) in variables {
        command.env(name, value.replace("ADDRESS", &address));
    }
    let server = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let lines = BufReader::new(&stream).lines().map(Result::unwrap);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        stream
            .write_all(b"HTTP/1.1 407 No\r\ncontent-length: 0\r\n\r\n")
            .unwrap();
        head.join("\n")
    });
    let process = Process::start_as(command, folder.path(), "status plant --kubeconfig config");
    let error = process.note_after("the cluster at");
    (server.join().unwrap(), error)
}

#[test]
fn https_proxy_is_used_with_its_login_which_no_message_shows() {
    let variables = [
        ("HTTPS_PROXY", "me:p%40ss@ADDRESS"),
        ("NO_PROXY", "other.test,"),
    ];
    let (head, error) = first_request(json!({"server": "https://api.test:6443"}), &variables);
    assert!(head.starts_with("CONNECT api.test:6443 "), "{head}");
    assert!(head.contains("Basic bWU6cEBzcw=="), "{head}");
    assert!(
        error.contains("through the proxy http://127.0.0.1:"),
        "{error}"
    );
    assert!(error.ends_with("proxy authorization required"), "{error}");
}

#[test]
fn the_kubeconfigs_own_proxy_ignores_no_proxy() {
    let cluster = json!({"server": "https://api.test", "proxy-url": "http://ADDRESS"});
    let (head, _) = first_request(cluster, &[("NO_PROXY", "*")]);
    assert!(head.starts_with("CONNECT api.test:443 "), "{head}");
}

#[test]
fn a_server_on_loopback_is_reached_directly() {
    let variables = ["HTTPS_PROXY", "HTTP_PROXY"].map(|name| (name, "http://ADDRESS"));
    let (head, _) = first_request(json!({"server": "http://ADDRESS"}), &variables);
    assert!(head.starts_with("GET /apis/leafward.dev/"), "{head}");
}

//! Tests the certificates that the commands in `mosquitto-tls(7)` make.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::{check, run, write_manifests};
use crate::broker::Broker;

/// Makes an authority, and certificates for the broker and for a client. The options that the
/// manual page lacks only answer the prompts.
const COMMANDS: [&str; 8] = [
    "req -new -x509 -days 2 -extensions v3_ca -keyout ca.key -out ca.crt -subj /CN=authority -passout pass:hush",
    "genrsa -out tls.key 2048",
    "req -out tls.csr -key tls.key -new -subj /CN=localhost",
    "x509 -req -in tls.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out tls.crt -days 2 -passin pass:hush",
    "genrsa -des3 -out client.key -passout pass:hush 2048",
    "req -out client.csr -key client.key -new -subj /CN=client -passin pass:hush",
    "x509 -req -in client.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out client.crt -days 2 -passin pass:hush",
    "pkey -in client.key -out plain.key -passin pass:hush",
];

#[test]
#[ignore = "needs mosquitto"]
fn each_obstacle_is_explained_and_the_pinned_certificate_is_accepted() {
    let mut broker = Broker::start();
    broker.kill();
    for command in COMMANDS {
        let mut openssl = Command::new("openssl");
        openssl.args(command.split(' ')).current_dir(&broker.folder);
        let output = openssl.output().expect("this test needs openssl");
        assert!(output.status.success(), "{output:?}");
    }
    broker.start_again();
    let write = |trusted: &str, key: Option<&str>| {
        let read = |name: &str| fs::read_to_string(broker.folder.path().join(name)).unwrap();
        let mut secret = json!({"username": "me", "password": "hush", "ca.crt": read(trusted)});
        if let Some(key) = key {
            (secret["tls.crt"], secret["tls.key"]) = (read("client.crt").into(), read(key).into());
        }
        let url = format!("mqtts://localhost:{}", broker.tls_port);
        let endpoint = json!({"url": url, "secretRef": {"name": "login"}});
        write_manifests(&broker, &endpoint, "s", secret, json!([]));
    };
    write("ca.crt", Some("client.key"));
    let (process, _) = run(&broker);
    process.note_after("the Secret's tls.key has a passphrase; remove that with");
    write("ca.crt", Some("tls.key"));
    process.note_after("the Secret's tls.key is not the key of its tls.crt");
    write("ca.crt", Some("plain.key"));
    process.note_after("add the server's own certificate to the Secret's ca.crt");
    write("tls.crt", None);
    process.note_after("the server wants a client certificate");
    write("tls.crt", Some("plain.key"));
    process.note_after("the trouble is over");
    broker.publish(r#"-t s -q 1 -r -m {"a":1}"#);
    check(&process, &[1]);
}

//! Tests that a rule can reach neither the network nor the disk.

use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

/// A document outside the rule. A rule that loaded it would draw conclusions about `urn:outside`.
const OUTSIDE: &str = r#"@prefix sh: <http://www.w3.org/ns/shacl#> .
<urn:outside> <urn:t> 1 .
<urn:Imported> sh:targetSubjectsOf <urn:t> ;
  sh:rule [ a sh:SPARQLRule ; sh:construct "CONSTRUCT { $this a <urn:outside> } WHERE { $this <urn:t> ?t }" ] .
"#;
const QUERY: &str = "CONSTRUCT { $this a <urn:Seen> } WHERE { $this <urn:t> ?t }";
const TRANSFER: &str = "CONSTRUCT { <urn:rule> edr:transferableTo ?child } WHERE { $this lmu:hasDownstreamNode ?child }";
const ACTIVATION: &str =
    "CONSTRUCT { <urn:rule> edr:isRuleActive true } WHERE { $this a lmu:HostNode }";

fn shape(name: &str, target: &str, query: &str) -> String {
    format!(
        "<urn:{name}> a sh:NodeShape ; {target} ; sh:rule [ a sh:SPARQLRule ; sh:prefixes <urn:names> ; sh:construct \"{query}\" ] .\n"
    )
}

fn shacl(query: &str) -> String {
    shape("core", "sh:targetSubjectsOf <urn:t>", query)
}

fn envelope([core, transfer, activation]: [&str; 3]) -> String {
    let host = "sh:targetClass lmu:HostNode";
    let links = "<urn:rule> edr:hasDeductionShape <urn:core> ; edr:hasTransferShape <urn:transfer> ; edr:hasApplyShape <urn:activation> .\n";
    let modules = shape("transfer", host, transfer) + &shape("activation", host, activation);
    format!("{links}{}{modules}", shacl(core))
}

/// Runs real agents on the rule that `spec` builds from a URL, once with a listener's URL and once
/// with a file's. If there is a `refusal`, stderr must contain it. Otherwise the rule must fire.
#[track_caller]
fn check(spec: impl Fn(&str) -> Value, refusal: Option<&str>) {
    let folder = tempfile::tempdir().unwrap();
    let save = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
    save("outside.ttl", OUTSIDE);
    save(
        "readings.csv",
        "time,sensor,value\n2026-01-01T00:00:00Z,t,1\n",
    );
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    for url in [
        format!("http://{}/outside.ttl", listener.local_addr().unwrap()),
        format!("file://{}/outside.ttl", folder.path().display()),
    ] {
        let object = |kind, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": "it"}, "spec": spec});
        let topology = json!({
            "prefixes": {
                "edr": "https://w3id.org/laas-iot/edr#",
                "lmu": "https://w3id.org/laas-iot/lmu#",
                "sh": "http://www.w3.org/ns/shacl#",
            },
            "nodes": [{"name": "top", "sensors": [{"name": "t", "feature": "<urn:room>", "property": "<urn:t>"}]}],
        });
        let mut rule = spec(&url);
        rule["topology"] = "it".into();
        let [topology, rule] = [object("Topology", topology), object("Rule", rule)];
        save("it.yaml", &format!("{topology}\n---\n{rule}\n"));
        let output = Command::new(env!("CARGO_BIN_EXE_leafward"))
            .args("run -f it.yaml -o json --feed readings.csv".split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(
            output.status.success(),
            refusal.is_none(),
            "{rule}\n{stderr}"
        );
        match refusal {
            Some(refusal) => assert!(stderr.contains(refusal), "{rule}\n{stderr}"),
            None => assert!(stdout.contains("urn:Seen"), "{rule}\n{stdout}{stderr}"),
        }
        assert!(!stdout.contains("urn:outside"), "{stdout}");
        assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    }
}

/// Checks that a rule is refused when `clause` replaces `WHERE {` in any one of its queries.
#[track_caller]
fn check_everywhere(clause: &str, refusal: &str) {
    let edit = |query: &str, url: &str| query.replace("WHERE {", &clause.replace("URL", url));
    check(|url| json!({"construct": edit(QUERY, url)}), Some(refusal));
    check(
        |url| json!({"shacl": shacl(&edit(QUERY, url))}),
        Some(refusal),
    );
    for index in 0..3 {
        let spec = |url: &str| {
            let mut queries = [QUERY, TRANSFER, ACTIVATION];
            let edited = edit(queries[index], url);
            queries[index] = &edited;
            json!({"shacl": envelope(queries)})
        };
        check(spec, Some(refusal));
    }
}

#[test]
fn service_is_refused() {
    for clause in [
        "WHERE { SERVICE <URL> { ?s ?p ?o }",
        "WHERE { FILTER NOT EXISTS { SERVICE SILENT <URL> { ?s ?p ?o } }",
    ] {
        check_everywhere(clause, "SERVICE is");
    }
}

#[test]
fn from_is_refused() {
    for clause in ["FROM <URL> WHERE {", "FROM NAMED <URL> WHERE {"] {
        check_everywhere(clause, "FROM is");
    }
}

#[test]
fn imports_are_never_fetched() {
    for rule in [shacl(QUERY), envelope([QUERY, TRANSFER, ACTIVATION])] {
        let imports = "<urn:names> <http://www.w3.org/2002/07/owl#imports>";
        check(
            |url| json!({"shacl": format!("{imports} <{url}> .\n{rule}")}),
            None,
        );
    }
}

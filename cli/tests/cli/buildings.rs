//! Tests context files, `bundle`, `entailment` and `sensorsFrom`.

use std::fs;
use std::io::Write;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use leafward_manifest::{Inputs, System, load, validate_topology};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::analysis::Run;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/building");
const ONTOLOGY: &str = "
    f:air rdfs:subPropertyOf f:heat . f:surface rdfs:subPropertyOf f:heat .
    f:Hot rdfs:subClassOf f:Odd . f:Boiling rdfs:subClassOf f:Hot .
    f:near rdfs:subPropertyOf f:sees .
    f:a f:in f:floor . f:b f:in f:floor .";

fn object(kind: &str, name: &str, spec: Value) -> String {
    let object = json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    format!("---\n{object}\n")
}

/// Returns a Topology whose spec has these fields too.
fn topology(fields: Value) -> String {
    let mut spec = json!({
        "prefixes": {"f": "urn:f:", "owl": "http://www.w3.org/2002/07/owl#"},
        "nodes": [{"name": "top"}],
    });
    for (name, value) in fields.as_object().unwrap() {
        spec[name] = value.clone();
    }
    object("Topology", "t", spec)
}

fn rule(name: &str, mut spec: Value) -> String {
    spec["topology"] = json!("t");
    object("Rule", name, spec)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

struct Folder(TempDir);

impl Folder {
    fn new(manifests: &str) -> Folder {
        Folder(TempDir::new().unwrap()).with("m.yaml", manifests)
    }

    fn with(self, name: &str, content: impl AsRef<[u8]>) -> Folder {
        fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    fn run(&self, arguments: &str) -> Run {
        Run::new(self.0.path(), &Vec::from_iter(arguments.split(' ')), "")
    }

    #[track_caller]
    fn system(&self) -> System {
        let mut loaded = load(&Inputs::new(vec![self.0.path().join("m.yaml")]));
        let system = loaded.systems.pop();
        system
            .unwrap_or_else(|| panic!("{:#?}", loaded.diagnostics))
            .1
    }

    fn triples(&self) -> Vec<String> {
        let system = self.system();
        let triples = system.topology.nodes[0].context.triples([None, None, None]);
        let short = |term: &leafward_engine::Value| match term.as_iri() {
            Some(iri) => iri.rsplit([':', '#']).next().unwrap().to_owned(),
            None => json!(term)
                .as_str()
                .unwrap()
                .split("context")
                .next()
                .unwrap()
                .to_owned(),
        };
        let mut lines =
            Vec::from_iter(triples.map(|triple| triple.each_ref().map(short).join(" ")));
        lines.sort();
        lines
    }
}

#[test]
fn the_example_passes_its_tests_without_a_warning_and_runs_on_its_leaves() {
    let run = |arguments: &[&str]| {
        Run::new(Path::new(EXAMPLE), arguments, "")
            .ends(0, "")
            .stdout
    };
    assert!(run(&["check", "--strict", "-f", "."]).contains("22 sensors"));
    run(&["test", "-f", "."]);
    let explained = run(&["explain", "-f", "."]);
    let tree = explained.split("\n\n").next().unwrap();
    assert!(
        include_str!("../../../docs/guides/buildings.md").contains(tree),
        "{tree}"
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "f:a f:b \"\"\"é\nx\"\"\" .\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    let latin = Vec::from_iter(text.chars().map(|c| c as u8));
    for bytes in [text.into(), windows.into_bytes(), wide, latin, gzip(text)] {
        let folder = Folder::new(&topology(json!({"contextFrom": [{"file": "a.ttl"}]})));
        assert_eq!(folder.with("a.ttl", bytes).triples(), ["a b é\nx"]);
    }
}

#[test]
fn an_error_in_a_file_names_the_file_and_the_cause() {
    let cut = gzip(&"f:a f:b f:c .\n".repeat(100));
    for (source, content, expected) in [
        (
            json!({"file": "a.ttl"}),
            &b"\nf:a g:b f:c ."[..],
            "a.ttl:2:5: error: invalid Turtle",
        ),
        (
            json!({"file": "a.ttl"}),
            b"<?xml version='1.0'?>",
            "`a.ttl`: it looks like XML",
        ),
        (json!({"file": "a.ttl"}), b"", "`a.ttl`: it is empty"),
        (
            json!({"file": "a.ttl"}),
            &cut[..cut.len() - 8],
            "`a.ttl`: the gzip data is cut short",
        ),
        (json!({"file": "b.ttl"}), b"", "`b.ttl`: cannot read it"),
        (json!({"file": "."}), b"", "not a regular file"),
        (
            json!({"file": "a.ttl", "name": "a"}),
            b"#",
            "`file` cannot go with `name`",
        ),
        (
            json!({"key": "a.ttl"}),
            b"",
            "one of `name`, `file` is needed",
        ),
    ] {
        let folder = Folder::new(&topology(json!({"contextFrom": [source]})));
        folder
            .with("a.ttl", content)
            .run("check -f m.yaml")
            .ends(2, expected);
    }
}

#[test]
fn a_cluster_is_told_to_use_bundle() {
    let manifest = topology(json!({"contextFrom": [{"file": "Cargo.toml"}]}));
    let errors =
        validate_topology(&serde_json::from_str(&manifest[4..]).unwrap(), &[]).unwrap_err();
    let message = errors[0].to_string();
    assert!(message.starts_with("spec.contextFrom[0].file: a cluster cannot read files; apply the output of `leafward bundle"));
}

#[test]
fn a_bundle_means_the_same_in_objects_that_kubectl_applies() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise = String::from_iter((0..300_000).map(|_| random.alphanumeric()));
    let model = format!("_:x f:noise \"{noise}\" . f:a f:b _:x .");
    let flow = topology(json!({"contextFrom": [{"file": "small.ttl"}, {"file": "large.ttl"}]}));
    let block = "tests: []
---
# A comment stays.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: t, namespace: site}
spec:
  prefixes: {f: 'urn:f:'}
  contextFrom:
    - file: 'small.ttl'
    - file: large.ttl # So does this one.
  nodes: [{name: top, sensors: [{name: s, feature: 'f:a', property: 'f:p'}]}]
---
tests: []
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: day, namespace: site}
spec:
  topology: t
  duration: 1s
  workload:
    - recording: day.csv";
    for (manifest, config_map_count) in [(&*flow, 3), (block, 4)] {
        let folder = Folder::new(manifest)
            .with("small.ttl", gzip("f:c f:d f:e ."))
            .with("large.ttl", &model)
            .with("day.csv", "time,s\n2026-01-01T00:00:00Z,1\n");
        let bundle = folder.run("bundle -f m.yaml").ends(0, "").stdout;
        assert_eq!(bundle.matches("kind: ConfigMap").count(), config_map_count);
        assert_eq!(
            bundle.matches(" # ").count(),
            manifest.matches(" # ").count()
        );
        assert!(!bundle.contains("tests: "));
        assert!(
            bundle
                .split("---\n")
                .all(|document| document.len() < 256 << 10)
        );
        let alone = Folder::new(&bundle);
        assert!(alone.system() == folder.system());
        alone.run("check -f m.yaml").ends(0, "");

        let lacking = Folder::new(&bundle.replace(r#"["t-context-1-1"]"#, "[]"));
        lacking.run("check -f m.yaml").ends(
            2,
            "ConfigMap `t-context-1-0`, key `context.ttl.gz`: cannot read it",
        );
    }
}

#[test]
fn each_level_of_entailment_adds_its_own_triples() {
    let context = "f:x a f:A ; f:in [ f:in f:z ] ; f:name 'n' .
        f:A rdfs:subClassOf f:B . f:B owl:equivalentClass f:C . f:name rdfs:range f:Text .
        f:in a owl:TransitiveProperty ; owl:inverseOf f:has .
        f:A <http://www.w3.org/ns/shacl#rule> [ f:step [ f:tag f:t ] ] .";
    let [stated, rdfs, owl] = ["none", "rdfs", "owl-rl"].map(|level| {
        Folder::new(&topology(json!({"context": context, "entailment": level}))).triples()
    });
    let added = |more: &[String], less: &[String]| {
        Vec::from_iter(more.iter().filter(|it| !less.contains(it)).cloned()).join(", ")
    };
    assert_eq!(added(&rdfs, &stated), "x type B");
    assert_eq!(added(&stated, &rdfs), "A rule _:, _: step _:, _: tag t");
    assert_eq!(
        added(&owl, &rdfs),
        "A subClassOf C, B subClassOf B, B subClassOf C, C subClassOf B, C subClassOf C, \
         _: has x, x in z, x type C, z has _:, z has x"
    );
}

#[test]
fn entailment_keeps_every_term_as_it_is() {
    let context = r#"f:a f:b <urn:f:x.>, <urn:f:-y>, <urn:f:>, <urn:f:a%20b>, <urn:f:a~b/c>, <urn:f:1é>, f:c ,
        1, -1.50, 1e3, "NaN"^^xsd:double, 2.0, true, "q\"\\\n"@en, "P1D"^^xsd:duration, "x"^^f:type, "x"^^xsd:integer ."#;
    let [stated, entailed] = ["none", "rdfs"].map(|level| {
        let system =
            Folder::new(&topology(json!({"context": context, "entailment": level}))).system();
        let triples = system.topology.nodes[0].context.triples([None, None, None]);
        triples.cloned().collect::<std::collections::BTreeSet<_>>()
    });
    assert_eq!((stated.len(), &stated), (17, &entailed));
}

/// Returns a tree with three sensors whose properties are below `f:heat`, and these rules.
fn heated(rules: &[String]) -> Folder {
    let sensor = |feature: &str, property: &str| json!({"name": format!("{feature}-{property}"), "feature": format!("f:{feature}"), "property": format!("f:{property}")});
    let nodes = json!([
        {"name": "top"},
        {"name": "left", "parent": "top", "sensors": [sensor("a", "air"), sensor("a", "surface")]},
        {"name": "right", "parent": "top", "sensors": [sensor("b", "air")]},
    ]);
    let tree = topology(json!({"context": ONTOLOGY, "entailment": "rdfs", "nodes": nodes}));
    let readings = "time,a-air,a-surface,b-air\n2026-01-01T00:00:00Z,40,40,40\n2026-01-01T00:01:00Z,20,20,10\n";
    Folder::new(&(tree + &rules.concat())).with("r.csv", readings)
}

/// Returns the minute, the kind and the values of each event of a rule.
fn events_of(events: &[Value], name: &str) -> String {
    let own = events.iter().filter(|event| event["rule"] == name);
    let mut lines = Vec::from_iter(own.map(|event| {
        let values = event["values"].as_object().unwrap().values();
        let values = String::from_iter(values.map(|value| format!(" {value}")));
        let (time, kind) = (
            event["time"].as_str().unwrap(),
            event["event"].as_str().unwrap(),
        );
        format!("{} {kind}{values}", &time[15..16])
            .replace("urn:f:", "")
            .replace('"', "")
    }));
    lines.sort();
    lines.join(", ")
}

#[test]
fn entailment_carries_over_to_readings_and_conclusions() {
    let both = "0 raised a, 0 raised b, 1 cleared a, 1 cleared b";
    let cases = [
        ("?x f:heat ?t FILTER(?t > 30)", both),
        ("?x f:heat 40", both),
        ("?x<urn:f:heat>?t;f:in[].FILTER(?t>30)", both),
        ("?t ^g:heat ?x FILTER(?t > 30)", both),
        (
            "?x f:in _:f ; f:heat ?t . f:a f:in _:f FILTER(?t > 30)",
            both,
        ),
        ("?x (f:heat|f:other) ?t FILTER(?t > 30)", both),
        ("?x a f:Odd", both),
        ("?x f:in f:floor ; a f:Hot, f:Odd", both),
        ("?x f:sees f:fire", both),
        ("VALUES ?x { f:a } ?x f:in/^f:in/f:heat 10", "1 raised a"),
        (
            "?x f:air ?t FILTER NOT EXISTS { ?x a f:Odd }",
            "1 raised a, 1 raised b",
        ),
        (
            "?x f:air ?t OPTIONAL { ?x f:sees ?y } FILTER(!BOUND(?y))",
            "1 raised a, 1 raised b",
        ),
        (
            "[] sosa:observedProperty f:heat ; sosa:hasFeatureOfInterest ?x ; sosa:hasSimpleResult ?t FILTER(?t > 30)",
            both,
        ),
        // The two sensors of `a` entail one triple, and `b` has another.
        (
            "{ SELECT (SUM(?t) AS ?x) { f:floor ^f:in/f:heat ?t } }",
            "0 raised 80.0, 1 cleared 80.0, 1 raised 30.0",
        ),
        (
            "{ SELECT (COUNT(*) AS ?x) { ?y a f:Odd } }",
            "0 raised 2, 1 cleared 2, 1 raised 0",
        ),
    ];
    let construct = |index: usize, body: &str| {
        format!("PREFIX g: <urn:f:> CONSTRUCT {{ f:it f:case{index} ?x }} WHERE {{ {body} }}")
    };
    let mut rules = Vec::from_iter(cases.iter().enumerate().map(|(index, (body, _))| {
        rule(
            &format!("r{index}"),
            json!({"construct": construct(index, body)}),
        )
    }));
    let hot =
        "CONSTRUCT { ?x a f:Boiling, f:Hot ; f:near f:fire } WHERE { ?x f:air ?t FILTER(?t > 30) }";
    rules.push(rule("hot", json!({"construct": hot})));
    let latched = json!({"construct": construct(99, cases[0].0), "clearWhen": "?x g:heat ?u FILTER(?u < 15)"});
    rules.push(rule("latched", latched));
    let folder = heated(&rules);
    let events = folder
        .run("replay -f m.yaml r.csv -o json")
        .ends(0, "")
        .lines();
    for (index, (body, expected)) in cases.iter().enumerate() {
        assert_eq!(
            events_of(&events, &format!("r{index}")),
            *expected,
            "{body}"
        );
    }
    assert_eq!(
        events_of(&events, "latched"),
        "0 raised a, 0 raised b, 1 cleared b"
    );
    for answer in folder.run("explain -f m.yaml -o json").ends(0, "").lines() {
        assert_eq!(answer["incremental"], true, "{answer}");
    }
}

#[test]
fn a_widened_rule_stays_on_the_leaves_and_keeps_its_warnings() {
    let plain = "CONSTRUCT { ?x a f:Hot } WHERE { ?x f:heat ?t FILTER(?t > 30) FILTER NOT EXISTS { ?x a f:Odd } }";
    let observed = "CONSTRUCT { ?x f:mean ?mean } WHERE { SELECT ?x (AVG(?t) AS ?mean) {
        ?o sosa:observedProperty f:heat ; sosa:hasFeatureOfInterest ?x ; sosa:hasSimpleResult ?t } GROUP BY ?x }";
    let rules = [
        rule("plain", json!({"construct": plain})),
        rule("mean", json!({"construct": observed, "window": "5m"})),
    ];
    let folder = heated(&rules);
    folder.run("check --strict -f m.yaml").ends(0, "");
    let explained = folder.run("explain -f m.yaml").stdout;
    assert!(explained.starts_with("top\n"), "{explained}");

    let wrong = "---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: wrong}
spec:
  topology: t
  construct: |
    CONSTRUCT { ?x a ?floor } WHERE { ?x f:in ?floor ;
        f:heat ?t
      FILTER(?t > '30') }
";
    let checked = heated(&[wrong.into(), rules[1].clone()]).run("check -f m.yaml");
    checked
        .ends(0, "m.yaml:12:17: warning: `>` between")
        .ends(0, "a variable as a class");
}

const POINTS: &str = "f:p1 f:on f:edge ; f:topic 'site/1' ; f:gone -200 . f:p2 f:on 'top' .";

fn with_sensors_from(selected: &str) -> Folder {
    let nodes = json!([{"name": "top"}, {"name": "edge", "parent": "top", "broker": {"url": "mqtt://broker"}}]);
    let query = format!(
        "SELECT {selected} {{ ?feature f:on ?node OPTIONAL {{ ?feature f:topic ?topic ; f:gone ?missing }} }}"
    );
    Folder::new(&topology(
        json!({"context": POINTS, "sensorsFrom": query, "nodes": nodes}),
    ))
}

#[test]
fn a_row_is_the_same_as_a_listed_sensor() {
    let common = json!({"property": "f:v", "type": "integer", "maxAge": "5m", "offset": 2, "unit": "K", "where": {"id": 7}});
    let [mut first, mut second] = [common.clone(), common];
    (first["name"], first["feature"], first["missing"]) =
        (json!("p1"), json!("f:p1"), json!([-200]));
    first["mqtt"] = json!({"topic": "site/1", "value": "/v"});
    (second["name"], second["feature"]) = (json!("p2"), json!("f:p2"));
    let nodes = json!([
        {"name": "top", "sensors": [second]},
        {"name": "edge", "parent": "top", "broker": {"url": "mqtt://broker"}, "sensors": [first]},
    ]);
    let listed = Folder::new(&topology(json!({"context": POINTS, "nodes": nodes})));
    let queried = with_sensors_from(
        "(?feature AS ?name) ?feature (f:v AS ?property) ?node ?topic ?missing ('integer' AS ?type) \
         ('5m' AS ?maxAge) ('2' AS ?offset) ('K' AS ?unit) (7 AS ?where_id) \
         (IF(BOUND(?topic), '/v', ?none) AS ?mqtt_value)",
    );
    assert_eq!(queried.system(), listed.system());
}

#[test]
fn an_error_of_a_row_names_the_row() {
    let usual = "(?feature AS ?name) ?feature (f:v AS ?property) ?node";
    for (selected, expected) in [
        (format!("{usual} ?topik"), "did you mean `topic`?"),
        (usual.replace(" ?node", ""), "does not select ?node"),
        (
            usual.replace("?feature AS", "?topic AS"),
            "in the row whose ?feature is `urn:f:p2`, ?name has no value",
        ),
        (
            usual.replace("?feature AS", "'same' AS"),
            "sensor `same`, name: node `top` already has",
        ),
        (
            format!("{usual} ('soon' AS ?maxAge)"),
            "sensor `p1`, maxAge: ",
        ),
        (
            format!("{usual} ('real' AS ?type)"),
            "`urn:f:p1`, a value does not fit its field: unknown variant `real`",
        ),
        (
            format!("{usual} (STRUUID() AS ?recordedAs)"),
            "the same sensors each time",
        ),
        (format!("{usual} (g:x AS ?type)"), "unknown prefix `g:`"),
    ] {
        let run = with_sensors_from(&selected).run("check -f m.yaml");
        run.ends(2, expected).ends(2, "spec.sensorsFrom");
    }
    let select = |query: &str| {
        Folder::new(&topology(json!({"context": POINTS, "sensorsFrom": query})))
            .run("check -f m.yaml")
    };
    select(&format!("SELECT {usual} {{ ?feature f:on ?node }}")).ends(2, "there is no node `edge`");
    select(&format!("SELECT {usual} {{ ?feature f:of ?node }}")).ends(2, "the query has no row");
}

#[test]
fn a_rule_is_widened_for_the_properties_that_discovery_may_bring() {
    let entry = json!({"zigbee2mqtt": {}, "feature": "f:{device}", "property": "f:a{field}"});
    let nodes = json!([{"name": "top", "broker": {"url": "mqtt://broker"}, "discover": [entry]}]);
    let tree = topology(json!({"context": ONTOLOGY, "entailment": "rdfs", "nodes": nodes}));
    let construct = "CONSTRUCT { ?x a f:Warm } WHERE { ?x f:heat ?t }";
    let system = Folder::new(&(tree + &rule("warm", json!({"construct": construct})))).system();
    let text = &system.rules[0].source.text;
    assert!(text.contains("?x (f:heat|<urn:f:air>) ?t"), "{text}");
}

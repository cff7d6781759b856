//! Coverage-guided fuzzing of the parsers. No input may cause a panic, a hang or a huge allocation.
//!
//! `LEAFWARD_FUZZ_TARGET` chooses the parser. The targets share one binary so that it is linked once.

use std::io::Cursor;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use leafward_analysis::temporal::{self, GraphBuilder};
use leafward_engine::{Language, Rule, RuleSource, Sensor, Time, Value, ValueType};
use leafward_recording::{Format, Reader, RecordedSensor, Warnings};
use leafward_shacl::{Options, Shapes};

pub static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("LEAFWARD_FUZZ_TARGET").as_deref() {
        Ok("manifest") => manifest,
        Ok("recording") => recording,
        Ok("sparql") => sparql,
        Ok("shacl") => shacl,
        Ok("formula") => formula,
        Ok("trace") => trace,
        other => panic!("LEAFWARD_FUZZ_TARGET names no target: {other:?}"),
    });

fn manifest(bytes: &[u8]) {
    let file = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
    std::fs::write(&file, bytes).unwrap();
    let inputs = leafward_manifest::Inputs::new(vec![file.path().into()]);
    for diagnostic in leafward_manifest::load(&inputs).diagnostics {
        let is_printable = |c: char| c == '\n' || !c.is_control();
        assert!(diagnostic.to_string().chars().all(is_printable));
    }
}

fn recording(bytes: &[u8]) {
    let sensor = |(name, value_type): (&str, _)| RecordedSensor {
        sensor: Arc::new(Sensor {
            name: name.into(),
            feature: Value::iri(format!("urn:{name}")),
            property: Value::iri("urn:property"),
            value_type,
            max_age: None,
            missing: Vec::new(),
            confined_to: None,
            facts: Vec::new(),
            decoding: None,
        }),
        recorded_as: None,
    };
    let sensors = [("temp", ValueType::Number), ("door", ValueType::Boolean)].map(sensor);
    let reader = Reader::new(&sensors, Default::default());
    let now = Time::from_seconds(1_800_000_000);
    drop(reader.read_body(bytes, Format::of_body(bytes), "temp", now));
    drop(reader.read_bytes("temp.csv", bytes.into(), &mut Warnings::default()));
}

fn sparql(bytes: &[u8]) {
    drop(Rule::parse(RuleSource {
        name: "rule".into(),
        version: 1,
        language: Language::Sparql,
        text: String::from_utf8_lossy(bytes).into(),
        prefixes: Default::default(),
        hold_for: Default::default(),
        alarm: Default::default(),
        window: None,
    }));
}

fn shacl(bytes: &[u8]) {
    if let Ok(shapes) = Shapes::parse(&String::from_utf8_lossy(bytes), &Default::default()) {
        let options = Options {
            steps_max: 20_000,
            ..Options::default()
        };
        let infer = || shapes.infer(shapes.graph(), &options);
        assert_eq!(infer(), infer());
    }
}

fn formula(bytes: &[u8]) {
    let mut graph = GraphBuilder::default();
    let turtle = "@prefix : <urn:> . :a :p :b, 1 . :b a :C ; :p :a .";
    graph.add("graph.ttl", Cursor::new(turtle)).unwrap();
    let graph = graph.finish();
    for language in [temporal::Language::Ctl, temporal::Language::Ltl] {
        let spec = temporal::Spec {
            steps_max: 100_000,
            ..temporal::Spec::new(language, String::from_utf8_lossy(bytes))
        };
        drop(temporal::run(&graph, &spec, (0, 1), &mut |_| {
            ControlFlow::Continue(())
        }));
    }
}

/// The trace file's own reader, and the reader of every format that a temporal analysis takes.
fn trace(bytes: &[u8]) {
    for span in leafward_trace::Reader::new(bytes).flatten() {
        assert!(span.start_ns >= 0 && span.duration_ns() >= 0);
    }
    drop(GraphBuilder::default().add("input", Cursor::new(bytes.to_vec())));
}

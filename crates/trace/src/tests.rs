use std::io::BufReader;
use std::sync::Arc;

use crate::names::{attribute, span};
use crate::*;

fn sample() -> Vec<Span> {
    let resource = |node: &str| {
        let resource = Attributes::default().with(attribute::NODE, node);
        Arc::new(resource.with(attribute::FORMAT_VERSION, FORMAT_VERSION))
    };
    let attributes = Attributes::default()
        .with("text", "a \"}\\\n{ é")
        .with("integer", i64::MIN)
        .with("number", 0.1)
        .with("infinite", f64::NEG_INFINITY)
        .with("boolean", false)
        .with("list", Value::from_iter(["a", "b"]));
    let first = Span {
        trace_id: u128::MAX - 1,
        span_id: 7,
        name: span::STEP.into(),
        start_ns: 1_800_000_000_000_000_001,
        end_ns: 1_800_000_000_000_000_003,
        resource: resource("hall"),
        ..Span::default()
    };
    let second = Span {
        span_id: u64::MAX,
        parent_id: Some(7),
        kind: SpanKind::Consumer,
        attributes,
        resource: resource("cloud"),
        ..first.clone()
    };
    vec![first, second]
}

fn written(spans: &[Span]) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new());
    writer.write(spans).unwrap();
    writer.finish().unwrap()
}

/// Describes each span's ids, parent, kind and times, followed by any error.
#[track_caller]
fn check(text: &str, expected: &[&str]) {
    let describe = |outcome: Result<Span, ReadError>| match outcome {
        Ok(span) => format!(
            "{:x}/{:x} {:?} {:?} {}..{}",
            span.trace_id, span.span_id, span.parent_id, span.kind, span.start_ns, span.end_ns
        ),
        Err(error) => error.to_string(),
    };
    let found: Vec<String> = Reader::new(text.as_bytes()).map(describe).collect();
    assert_eq!(found, expected);
}

fn request(span: &str) -> String {
    format!(r#"{{"resourceSpans":[{{"scopeSpans":[{{"spans":[{span}]}}]}}]}}"#)
}

#[test]
fn what_is_written_is_read_back_whatever_the_buffer() {
    let spans: Vec<Span> = sample().into_iter().cycle().take(600).collect();
    let text = written(&spans);
    assert_eq!(text.iter().filter(|byte| **byte == b'\n').count(), 2);
    for capacity in [1, 8192] {
        let reader = Reader::new(BufReader::with_capacity(capacity, &text[..]));
        let read: Vec<Span> = reader.map(Result::unwrap).collect();
        assert_eq!(read, spans);
        assert!(Arc::ptr_eq(&read[0].resource, &read[598].resource));
    }
}

#[test]
fn the_first_format_stays_as_it_is() {
    let line = concat!(
        r#"{"resourceSpans":[{"resource":{"attributes":[{"key":"leafward.node","value":{"stringValue":"hall"}},"#,
        r#"{"key":"leafward.format_version","value":{"intValue":"1"}}]},"scopeSpans":[{"scope":{"name":"leafward"},"#,
        r#""spans":[{"traceId":"fffffffffffffffffffffffffffffffe","spanId":"0000000000000007","name":"step","kind":1,"#,
        r#""startTimeUnixNano":"1800000000000000001","endTimeUnixNano":"1800000000000000003"}]}]}]}"#,
        "\n"
    );
    assert_eq!(written(&sample()[..1]), line.as_bytes());
    check(
        &line.replace(r#""intValue":"1""#, r#""intValue":"2""#),
        &["line 1: the trace has format 2, and this Leafward reads up to 1; upgrade it"],
    );
}

#[test]
fn other_exporters_spellings_read_alike() {
    let hex = request(
        r#"{"traceId":"000000000000000000000000000000FF","spanId":"0000000000000001","parentSpanId":"",
        "kind":2,"startTimeUnixNano":5,"endTimeUnixNano":"9"}"#,
    );
    let base64 = request(
        r#"{"trace_id":"AAAAAAAAAAAAAAAAAAAA/w==","span_id":"AAAAAAAAAAE=","attributes":null,
        "kind":"SPAN_KIND_SERVER","start_time_unix_nano":"5","end_time_unix_nano":9.0}"#,
    );
    let expected = ["ff/1 None Server 5..9"; 2];
    check(
        &format!("\u{feff}{hex}\r\n\r\n{{\"resourceLogs\":[{{}}]}}\n{base64}"),
        &expected,
    );
    check(&format!("[{hex},{{\"result\":{base64}}}]"), &expected);
}

#[test]
fn an_error_names_its_line_and_earlier_spans_are_kept() {
    let good = request(r#"{"traceId":"01","spanId":"02","parentSpanId":"03"}"#);
    let with = |rest: &str, error| {
        check(
            &format!("{good}\n{rest}"),
            &["1/2 Some(3) Internal 0..0", error],
        )
    };
    with(
        &good[..30],
        "line 2: the file ends inside the JSON object that starts here",
    );
    with("\nhello", "line 3: expected a JSON object");
    with(
        &request(r#"{"traceId":"?","spanId":"02"}"#),
        "line 2: traceId \"?\" is not 16 bytes in hex or base64",
    );
    with(
        &request(r#"{"traceId":"1","spanId":"2","endTimeUnixNano":1e300}"#),
        "line 2: span 0000000000000002: endTimeUnixNano is not nanoseconds since 1970",
    );
    let deep = r#"{"result":"#.repeat(10_000) + "{}" + &"}".repeat(10_000);
    let error = Reader::new(deep.as_bytes()).next().unwrap().unwrap_err();
    assert!(error.to_string().contains("recursion limit"), "{error}");
}

#[test]
fn a_mutated_file_gives_sound_spans_or_an_error() {
    let inputs = leafward_mutation::damaged(&[written(&sample())], "");
    let accepted = leafward_mutation::check(2000, inputs, |input| {
        let outcomes: Vec<_> = Reader::new(&input.0[..]).collect();
        for span in outcomes.iter().flatten() {
            assert!(span.start_ns >= 0 && span.duration_ns() >= 0);
        }
        outcomes.iter().all(Result::is_ok)
    });
    assert!(0.0 < accepted && accepted <= 0.75, "{accepted}");
}

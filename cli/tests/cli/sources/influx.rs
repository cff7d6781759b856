//! Tests InfluxDB's write routes, on the port of `leafward run`.

use std::process::Command;

use super::*;
use crate::process::post_to;

const WRITER: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/cli/sources/influx_writer.py"
);

fn write_plant() -> TempDir {
    write_manifests(json!({"sensors": [
        {"name": "cold", "recordedAs": "air/temp", "where": {"room": "cold room"}, "scale": 0.1},
        {"name": "hall", "recordedAs": "air/temp", "where": {"room": "hall"}},
        {"name": "temp"},
        {"name": "note", "type": "string"},
    ]}))
}

#[track_caller]
fn check_answer(address: &str, path: &str, body: &str, parts: &[&str]) {
    let answer = post_to(address, path, body);
    assert!(parts.iter().all(|part| answer.contains(part)), "{answer}");
}

#[test]
#[ignore = "needs influxdb-client"]
fn influxdbs_client_writes_in_every_precision_and_reads_an_error() {
    let folder = write_plant();
    let (process, address) = run(&folder);
    let written = Command::new("python3")
        .args([WRITER, &address])
        .output()
        .unwrap();
    assert!(written.status.success(), "{written:?}");
    let printed = String::from_utf8(written.stdout).unwrap();
    assert!(
        printed.starts_with("422 partial write: line 1: sensor hall: \"warm\" is not a number"),
        "{printed}"
    );
    let expected = [
        "cold=20.0",
        "cold=20.1",
        "cold=20.2",
        "cold=20.3",
        r#"note="a \"b\"\nc""#,
        r#"note="d""#,
    ];
    assert_eq!(raised(&process, expected.len()), expected);
    await_text(
        &address,
        "/metrics",
        r#"leafward_influx_fields_unused_total{agent="hub",topology="t"} 4"#,
    );
}

#[test]
fn each_version_answers_as_influxdb_does() {
    let folder = write_plant();
    let (process, address) = run(&folder);
    let (v1, v2) = ("/write?db=d", "/api/v2/write?bucket=b");
    check_answer(
        &address,
        v2,
        "air,room=hall temp=1\r\nwater temp=2i\nair temp=3\n",
        &[" 204 "],
    );
    check(&process, "hall=1.0 temp=2.0");
    check_answer(
        &address,
        v2,
        "m temp=4\nm temp=",
        &[" 400 ", r#""code":"invalid""#, "line 2"],
    );
    check_answer(
        &address,
        v1,
        "m temp=5\nm temp=",
        &[" 400 ", r#"{"error":"partial write: "#],
    );
    check(&process, "temp=5.0");
    let in_seconds = format!("m temp=6 {}", now_seconds());
    check_answer(&address, v2, &in_seconds, &[" 422 ", "precision"]);
    check_answer(
        &address,
        "/api/v2/write?precision=h",
        "m temp=6",
        &[" 400 ", "precision"],
    );
    check_answer(
        &address,
        "/write?precision=h",
        "m temp=6 9223372036854775807",
        &[" 400 ", "future"],
    );

    // This batch has more times than one request to `/v1/readings` may have.
    let start = now_seconds() - 6000;
    let lines = (0..5000)
        .rev()
        .map(|age| format!("m note=\"{}\" {}\n", age / 4999, start + age));
    check_answer(
        &address,
        "/write?precision=s",
        &String::from_iter(lines),
        &[" 204 "],
    );
    assert_eq!(raised(&process, 2), [r#"note="0""#, r#"note="1""#]);
}

//! Requests of readings that are too large, too many or damaged.

use std::io::Write;
use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use flate2::write::GzEncoder;
use futures::{FutureExt, StreamExt, stream};
use leafward_mutation::{check, damaged};
use serde_json::Value;
use tower::ServiceExt;

use super::*;
use crate::{MemoryBudget, Options, samples};

const READING: &str = r#"{"sensor": "heat", "value": 35}"#;

fn oven() -> (Router, Arc<NodeDriver>) {
    let memory = MemoryBudget::of_bytes(512 << 20);
    let options = Options {
        memory,
        ..Options::default()
    };
    let driver = Arc::new(NodeDriver::new("oven", String::new(), &options));
    samples::configure(&driver, vec![samples::rule("hot", Duration::ZERO)]);
    let nodes = watch::channel(Arc::new(Intake::of(driver.clone()))).1;
    (routes(nodes, Scope::Node), driver)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

async fn send(routes: &Router, encoding: &str, body: impl Into<Body>) -> (u16, Value) {
    let request = Request::post("/v1/readings").header("content-encoding", encoding);
    let answer = routes.clone().oneshot(request.body(body.into()).unwrap());
    let (head, body) = answer.await.unwrap().into_parts();
    assert_eq!(head.headers.contains_key("retry-after"), head.status == 429);
    let body = to_bytes(body, 64 << 10).await.unwrap();
    (head.status.as_u16(), serde_json::from_slice(&body).unwrap())
}

#[tokio::test]
async fn gzip_is_unpacked_and_each_limit_is_named() {
    let (routes, packed) = (oven().0, gzip(READING.as_bytes()));
    let full = READING.to_owned() + &" ".repeat((4 << 20) - READING.len());
    let cases = [
        ("gzip", packed.clone(), 200, r#""taken":1"#),
        ("", packed.clone(), 200, r#""taken":1"#),
        ("UTF-8", full.clone().into(), 200, r#""taken":1"#),
        (
            "",
            (full + " ").into(),
            413,
            "body is over the limit of 4 MiB",
        ),
        (
            "gzip",
            gzip(&[b' '; 1 << 20]).repeat(300),
            413,
            "unpacked body is over the limit of 4 MiB",
        ),
        ("gzip", packed[..20].into(), 400, "damaged gzip"),
        ("br", READING.into(), 415, "send gzip, or none"),
        (
            "",
            "[".repeat(100_000).into(),
            400,
            "the limit of 127 levels",
        ),
    ];
    for (encoding, body, status, words) in cases {
        let (code, answer) = send(&routes, encoding, body).await;
        assert!(
            code == status && answer.to_string().contains(words),
            "{words}: {code} {answer}"
        );
    }
}

#[tokio::test]
async fn requests_under_way_are_bounded_together_and_give_their_room_back() {
    let (routes, mut uploads) = (oven().0, Vec::new());
    let part = Bytes::from(vec![b' '; (4 << 20) - (16 << 10)]);
    for _ in 0..16 {
        assert_eq!(send(&routes, "", READING).await.0, 200);
        let endless = stream::iter([std::io::Result::Ok(part.clone())]).chain(stream::pending());
        let mut upload = Box::pin(send(&routes, "", Body::from_stream(endless)));
        assert_eq!(upload.as_mut().now_or_never(), None);
        uploads.push(upload);
    }
    let (code, answer) = send(&routes, "", READING).await;
    assert!(
        code == 429 && answer.to_string().contains("limit of 64 MiB"),
        "{answer}"
    );
    uploads.pop();
    assert_eq!(send(&routes, "", READING).await.0, 200);
}

#[test]
fn a_damaged_body_is_taken_or_else_refused_whole_with_a_cause() {
    let observation = "@prefix s: <http://www.w3.org/ns/sosa/> . [] a s:Observation ; s:madeBySensor <urn:x/heat> ; \
        s:hasSimpleResult 35 ; s:resultTime \"2020-03-09T00:51:30Z\" .";
    let bodies = [
        r#"[{"sensor":"heat","value":"21.5"},{"sensor":"heat","value":35,"time":1583715090.5}]"#
            .into(),
        r#"{"sensor":"heat","value":35,"time":"2020-03-09T00:51:30+01:00"}"#.into(),
        r#"[{"bn":"he","bt":1583715090,"n":"at","v":1},{"n":"at","t":2,"v":35}]"#.into(),
        "time;heat\n2020-03-09 00:51:30;21,5\n2020-03-09 00:51:31;35\n".into(),
        observation.into(),
        gzip(READING.as_bytes()),
    ];
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let ((routes, driver), mut taken_count) = (runtime.block_on(async { oven() }), 0);
    let accepted = check(600, damaged(&bodies, "-1e300"), |input| {
        let (code, answer) = runtime.block_on(send(&routes, "", input.0));
        let is_explained = answer["error"]
            .as_str()
            .is_some_and(|error| error.len() < 2000);
        assert!(
            code == 200 || (code == 400 && is_explained),
            "{code} {answer}"
        );
        taken_count += answer["taken"].as_u64().unwrap();
        assert_eq!(driver.lock().telemetry.metrics.reading_count, taken_count,);
        code == 200
    });
    assert!(
        accepted > 0.01 && taken_count > 5,
        "{accepted}, {taken_count}"
    );
}

//! Tests readings that are posted over HTTP as SenML, CSV and Turtle.

use leafward_node_agent::Agent;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixture::*;

const CURL: &str = "application/x-www-form-urlencoded";

async fn check(agent: &Agent, query: &str, media_type: &str, body: &str, expected: (u16, &str)) {
    let mut stream = TcpStream::connect(agent.address()).await.unwrap();
    let field = match media_type {
        "" => String::new(),
        _ => format!("Content-Type: {media_type}\r\n"),
    };
    let length = body.len();
    let request = format!(
        "POST /v1/readings{query} HTTP/1.0\r\n{field}Content-Length: {length}\r\n\r\n{body}"
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    soon(stream.read_to_string(&mut answer)).await.unwrap();
    let code: u16 = answer.split(' ').nth(1).unwrap().parse().unwrap();
    assert!(
        code == expected.0 && answer.contains(expected.1),
        "{body}\n{answer}"
    );
}

/// Each body has a low temperature, followed by a high one with an earlier time. If the agent
/// applied both readings in a single step, they would cause no event.
#[tokio::test]
async fn each_time_in_a_request_is_a_step_in_every_format() {
    let chain = Chain::start(&[hot()]).await;
    let mut events = Events::of(&chain.cloud).await;
    let mut seconds = 1_700_000_000;
    for (media_type, template) in [
        ("application/json", r#"[{"sensor": "temperature", "value": 20, "time": LATE}, {"sensor": "temperature", "value": 35, "time": EARLY}]"#),
        ("application/senml+json", r#"[{"bn": "temperature", "bt": LATE, "v": 20}, {"t": -1, "v": 35}]"#),
        ("text/csv; charset=utf-8", "chrono,name,value\nLATE,temperature,20\nEARLY,temperature,35"),
        ("Text/CSV", "time;temperature\r\nLATE;20,5\r\nEARLY;35,5\r\n"),
        (
            "text/turtle",
            "[] sosa:madeBySensor <urn:leafward:sensor:temperature> ; sosa:hasSimpleResult 20 ; sosa:resultTime 'late' .
             [] sosa:hasFeatureOfInterest <urn:hall> ; sosa:observedProperty <urn:temperature> ;
                sosa:hasSimpleResult 35 ; sosa:resultTime 'early' .",
        ),
    ] {
        for media_type in [media_type, "", CURL] {
            seconds += 2;
            let date = |seconds| leafward_engine::Time::from_seconds(seconds).to_string();
            let body = template.replace("EARLY", &seconds.to_string())
                .replace("LATE", &(seconds + 1).to_string())
                .replace("early", &date(seconds))
                .replace("late", &date(seconds + 1));
            check(&chain.leaf, "", media_type, &body, (200, r#"{"taken":2,"empty":0}"#)).await;
            events.check(&["raised hot on leaf", "cleared hot on leaf"]).await;
        }
    }
    let relative = r#"[{"n": "temperature", "v": 20}, {"n": "temperature", "t": -5, "v": 35}]"#;
    check(
        &chain.leaf,
        "",
        "application/json",
        relative,
        (200, r#""taken":2"#),
    )
    .await;
    events
        .check(&["raised hot on leaf", "cleared hot on leaf"])
        .await;
}

#[tokio::test]
async fn a_body_with_an_error_is_explained_and_changes_nothing() {
    let chain = Chain::start(&[hot()]).await;
    let leaf = &chain.leaf;
    let start = "time,name,value\n1700000000,temperature,35\n";
    let many: String = (1..=4096)
        .map(|row| format!("{},temperature,1\n", 1_700_000_000 + row))
        .collect();
    for (rest, cause) in [
        (
            "1700000001,temperature,warm",
            r#"body:3: \"warm\" is not a number"#,
        ),
        (
            "1700000001,limit,1",
            r#"body:3: no sensor here matches \"limit\""#,
        ),
        ("2999-01-01T00:00:00Z,temperature,1", "2999-01-01"),
        (&many, "4096 different times"),
    ] {
        check(
            leaf,
            "",
            "text/csv",
            &format!("{start}{rest}"),
            (400, cause),
        )
        .await;
    }
    check(
        leaf,
        "",
        CURL,
        &start.replace('\n', ""),
        (400, "--data-binary"),
    )
    .await;
    check(
        leaf,
        "",
        "text/turtle",
        start,
        (400, "is not Turtle: line 1"),
    )
    .await;
    check(
        leaf,
        "",
        "application/senml+cbor",
        "x",
        (415, "SenML in JSON"),
    )
    .await;
    check(leaf, "?zone=UTC", "", start, (400, "unknown field `zone`")).await;

    let series = "03/04/2020 10:00,35\n03/04/2020 10:01,\n";
    check(
        leaf,
        "?name=temperature",
        "",
        series,
        (400, "give ?date-order=dmy or ?date-order=mdy"),
    )
    .await;
    // This reading is older than those in the refused requests above, so it raises `hot` only if
    // the agent accepted none of them.
    let mut events = Events::of(leaf).await;
    let query = "?name=temperature&date-order=dmy&time-zone=+01:00";
    check(leaf, query, "", series, (200, r#"{"taken":1,"empty":1}"#)).await;
    events.check(&["raised hot on leaf"]).await;
    check(
        leaf,
        query,
        "",
        "03/04/2020 10:02,20\n",
        (200, r#""taken":1"#),
    )
    .await;
    events.check(&["cleared hot on leaf"]).await;
}

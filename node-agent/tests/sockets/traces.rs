//! Spans on their way to a collector, in ordinary use.

use std::sync::Arc;

use futures::StreamExt;
use leafward_client::Upstream;
use leafward_engine::{Delivery, Sensor};
use leafward_node_agent::{Agent, Options};
use leafward_protocol::{NodeConfig, RuleSpec};
use leafward_trace::Span;
use leafward_trace::names::{attribute, span};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::collector::{Collector, export};
use crate::fixture::*;
use crate::hook::sink;
use crate::observe::{metric, outline, scrape};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

/// Returns the chain of spans that leads to the first delivery, as far back as its spans have
/// arrived.
fn chain(spans: &[Span]) -> Vec<Span> {
    let delivery = spans.iter().find(|span| span.name == span::DELIVERY);
    let parent = |child: &&Span| {
        spans
            .iter()
            .find(|span| Some(span.span_id) == child.parent_id)
    };
    let mut chain: Vec<_> = std::iter::successors(delivery, parent).cloned().collect();
    chain.reverse();
    chain
}

async fn post_reading(agent: &Agent, value: &str, flags: &str) {
    let body = format!(r#"{{"sensor": "temperature", "value": {value}}}"#);
    let request = format!(
        "POST /v1/readings HTTP/1.0\r\nTraceparent: 00-{TRACE}-00000000000000aa-{flags}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let (mut stream, mut answer) = (
        TcpStream::connect(agent.address()).await.unwrap(),
        String::new(),
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    soon(stream.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.contains(" 200 "), "{answer}");
}

/// The leaf as a tree of its own.
async fn alone(rule: RuleSpec, options: Options) -> Agent {
    let agent = start_with("leaf", options).await;
    let config = NodeConfig {
        parent: None,
        root: "leaf".into(),
        ..config("leaf")
    };
    agent.configure(config, &Upstream::default()).unwrap();
    agent.set_rules(vec![rule]).unwrap();
    agent
}

#[tokio::test]
async fn one_trace_crosses_three_agents_and_three_protocols_to_a_webhook() {
    let collector = Collector::start().await;
    let (mut agents, mut parent_url) = (Vec::new(), None);
    for (name, protocol) in NAMES
        .into_iter()
        .zip(["grpc", "http/protobuf", "http/json"])
    {
        let variables = [
            ("EXPORTER_OTLP_PROTOCOL", protocol),
            ("EXPORTER_OTLP_HEADERS", "api-key=a%3Db"),
            ("RESOURCE_ATTRIBUTES", "site=north"),
        ];
        let agent = start_with(
            name,
            Options {
                export: export(&collector.url, &variables),
                ..Options::default()
            },
        )
        .await;
        let mut config = config(name);
        for sensor in &mut config.sensors {
            *sensor = Arc::new(Sensor {
                confined_to: Some(name.into()),
                ..(**sensor).clone()
            });
        }
        agent
            .configure(
                config,
                &Upstream {
                    parent_url: parent_url.replace(agent.url()),
                    root_url: None,
                },
            )
            .unwrap();
        agents.push(agent);
    }
    let sinks = vec![sink(
        &format!("{}/hook?key=hush", collector.url),
        &[("token", "hush")],
    )];
    // This rule's event has a value that reveals the confined reading.
    let mut telling = RuleSpec {
        delivery: Delivery::HopByHop,
        sinks,
        ..hot()
    };
    telling.source.text = "CONSTRUCT { ?room <urn:twice> ?twice } \
        WHERE { ?room <urn:temperature> ?t BIND(2 * ?t AS ?twice) }"
        .into();
    agents[0].set_rules(vec![telling]).unwrap();
    settled(&agents[0], 1).await;
    post_reading(&agents[2], "41.375", "01").await;

    let received = collector
        .when(|so_far| {
            chain(&so_far.spans)
                .first()
                .is_some_and(|first| first.name == span::READING)
        })
        .await;
    let chain = chain(&received.spans);
    let expected = "leaf: reading step queue; hub: transfer queue step queue; cloud: transfer queue step queue transfer delivery";
    assert_eq!(outline(&chain), expected);
    assert_eq!(chain[0].parent_id, Some(0xaa));
    assert!(chain[0].texts(attribute::SENSORS).eq(["temperature"]));
    assert_eq!(
        chain[0].text(attribute::SERVICE_NAME),
        Some("leafward-leaf")
    );
    assert_eq!(chain[12].text(attribute::RECEIVER), Some("webhook"));
    for span in &chain {
        assert_eq!(
            (&*format!("{:032x}", span.trace_id), span.text("site")),
            (TRACE, Some("north"))
        );
    }
    assert_eq!(
        received.traceparents,
        [format!("00-{TRACE}-{:016x}-01", chain[9].span_id)]
    );
    let kinds = ["grpc", "json", "x-protobuf"].map(|kind| format!("application/{kind} a=b"));
    assert!(
        received.bodies.keys().eq(&kinds),
        "{:?}",
        received.bodies.keys()
    );
    for agent in agents.into_iter().rev() {
        assert!(!scrape(agent.address()).await.contains("hush"));
        soon(agent.stop()).await;
    }
    for body in collector.now().bodies.values() {
        for private in ["hush", "/hook", "41.375", "4.1375", "82.75", "8.275"] {
            assert!(!body.contains(private), "{private} is in {body}");
        }
    }
}

#[tokio::test]
async fn a_trace_passes_through_an_agent_that_exports_nothing() {
    let collector = Collector::start().await;
    let sinks = vec![sink(&format!("{}/hook", collector.url), &[])];
    let agent = alone(RuleSpec { sinks, ..hot() }, Options::default()).await;
    post_reading(&agent, "40", "00").await;
    let received = collector
        .when(|so_far| !so_far.traceparents.is_empty())
        .await;
    assert_eq!(
        received.traceparents,
        [format!("00-{TRACE}-00000000000000aa-00")]
    );
}

#[tokio::test]
async fn work_drains_first_and_then_spans_are_flushed() {
    let collector = Collector::start().await;
    let sinks = vec![sink(&format!("{}/hook", collector.url), &[])];
    let export = export(&collector.url, &[("BSP_SCHEDULE_DELAY", "3600000")]);
    let agent = alone(
        RuleSpec { sinks, ..hot() },
        Options {
            export,
            ..Options::default()
        },
    )
    .await;
    let mut subscriber = client(&agent).watch_deliveries("hot", false).await.unwrap();
    // The first reading has no outcome, so the default sampler leaves it out.
    send(&agent, "temperature", &[20.0, 40.0]).await;
    assert!(collector.now().spans.is_empty());
    soon(agent.stop()).await;
    subscriber.next().await.unwrap().unwrap();
    let spans = collector.now().spans;
    let mut receivers: Vec<_> = spans
        .iter()
        .filter_map(|span| span.text(attribute::RECEIVER))
        .collect();
    receivers.sort();
    assert_eq!(receivers, ["subscriber", "webhook"]);
    assert_eq!(
        spans
            .iter()
            .filter(|span| span.name == span::READING)
            .count(),
        1
    );
    let is_farewell =
        |span: &Span| span.name == span::PRESENCE && span.boolean(attribute::ACTIVE) == Some(false);
    assert!(spans.iter().any(is_farewell));
}

#[tokio::test]
async fn a_silent_collector_holds_up_neither_the_rules_nor_the_stop() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let variables = [
        ("EXPORTER_OTLP_TIMEOUT", "3600000"),
        ("BSP_MAX_QUEUE_SIZE", "8"),
        ("TRACES_SAMPLER", "always_on"),
    ];
    let export = export(
        &format!("http://{}", silent.local_addr().unwrap()),
        &variables,
    );
    let agent = alone(
        hot(),
        Options {
            export,
            ..Options::default()
        },
    )
    .await;
    let mut events = Events::of(&agent).await;
    for _ in 0..10 {
        send(&agent, "temperature", &[40.0, 20.0]).await;
        events
            .check(&["raised hot on leaf", "cleared hot on leaf"])
            .await;
    }
    let metrics = scrape(agent.address()).await;
    assert!(metric(&metrics, r#"queue_depth{agent="leaf",queue="spans"}"#) <= 8.0);
    assert!(metric(&metrics, r#"spans_dropped_total{agent="leaf"}"#) >= 80.0);
    soon(agent.stop()).await;
}

#[tokio::test]
async fn spans_wait_for_a_collector_that_is_down_and_the_stop_does_not() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    let start = async |protocol| {
        let export = export(&url, &[("EXPORTER_OTLP_PROTOCOL", protocol)]);
        let agent = alone(
            hot(),
            Options {
                export,
                ..Options::default()
            },
        )
        .await;
        send(&agent, "temperature", &[40.0]).await;
        agent
    };
    for protocol in ["grpc", "http/protobuf"] {
        soon(start(protocol).await.stop()).await;
    }
    let _agent = start("grpc").await;
    let collector = Collector::on(socket.listen(8).unwrap());
    collector
        .when(|so_far| outline(&chain(&so_far.spans)) == "leaf: reading step queue delivery")
        .await;
}

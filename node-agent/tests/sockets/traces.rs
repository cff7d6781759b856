//! Tests the export of spans to a collector, and what happens when the collector fails.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use leafward_client::Upstream;
use leafward_engine::{Delivery, Sensor};
use leafward_node_agent::{Agent, Options};
use leafward_protocol::{NodeConfig, RuleSpec};
use leafward_trace::Span;
use leafward_trace::names::{attribute, span};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::collector::{Answer, Collector, export};
use crate::fixture::*;
use crate::hook::sink;
use crate::observe::{metric, outline, scrape, until};

const PROTOCOLS: [&str; 3] = ["grpc", "http/protobuf", "http/json"];
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

/// Returns the chain of spans that leads to the first delivery. The chain is incomplete if an
/// ancestor span has not arrived yet.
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

/// Starts the leaf as the root of a tree that has no other node.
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
    for (name, protocol) in NAMES.into_iter().zip(PROTOCOLS) {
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
                    ancestor_urls: Vec::new(),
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
    let collector = Collector::on(socket.listen(8).unwrap(), Answer::Success);
    collector
        .when(|so_far| outline(&chain(&so_far.spans)) == "leaf: reading step queue delivery")
        .await;
}

/// Starts an unconfigured agent, which exports only the span that announces its presence.
async fn with_one_span(url: &str, variables: &[(&str, &str)]) -> Agent {
    let options = Options {
        export: export(url, variables),
        ..Options::default()
    };
    start_with("leaf", options).await
}

async fn until_dropped(agent: &Agent, count: u64) {
    let line = format!("spans_dropped_total{{agent=\"leaf\"}} {count}\n");
    until(async || scrape(agent.address()).await, &line).await;
}

#[tokio::test]
async fn a_bad_request_and_a_rejected_span_are_counted_and_not_retried() {
    for answer in [Answer::BadRequest, Answer::Reject(1)] {
        for protocol in PROTOCOLS {
            let collector = Collector::answering(answer).await;
            let variables = [("EXPORTER_OTLP_PROTOCOL", protocol)];
            let agent = with_one_span(&collector.url, &variables).await;
            until_dropped(&agent, 1).await;
            soon(agent.stop()).await;
            let spans = collector.now().spans;
            let presence = spans.iter().map(|span| span.boolean(attribute::ACTIVE));
            assert!(
                presence.eq([Some(true), Some(false)]),
                "{protocol}: {spans:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_retry_waits_as_long_as_the_collector_asks() {
    // The pause is longer than the agent's own first backoff of 1 s, so the test can tell them
    // apart.
    let pause = Duration::from_secs(2);
    join_all(PROTOCOLS.map(async |protocol| {
        let collector = Collector::answering(Answer::RetryAfter(pause)).await;
        let variables = [("EXPORTER_OTLP_PROTOCOL", protocol)];
        let agent = with_one_span(&collector.url, &variables).await;
        let received = collector.when(|so_far| so_far.requests.len() == 2).await;
        assert!(
            received.requests[1].0 - received.requests[0].0 >= pause,
            "{protocol}"
        );
        assert_eq!(received.spans[0].span_id, received.spans[1].span_id);
        until_dropped(&agent, 0).await;
    }))
    .await;
}

#[tokio::test]
async fn spans_are_exported_with_no_delay_and_with_the_exporter_in_capitals() {
    for variable in [("BSP_SCHEDULE_DELAY", "0"), ("TRACES_EXPORTER", "OTLP")] {
        let collector = Collector::start().await;
        let _agent = with_one_span(&collector.url, &[variable]).await;
        let received = collector.when(|so_far| !so_far.spans.is_empty()).await;
        assert_eq!(received.spans[0].name, span::PRESENCE);
    }
}

#[tokio::test]
async fn a_login_in_the_endpoint_is_sent_as_basic_authentication() {
    let collector = Collector::start().await;
    let _agent = with_one_span(&collector.url.replace("//", "//me:a%2Fb@"), &[]).await;
    let received = collector.when(|so_far| !so_far.spans.is_empty()).await;
    assert_eq!(received.requests[0].1, "Basic bWU6YS9i");
}

#[tokio::test]
#[allow(deprecated, reason = "ring lacks post-quantum key exchange")]
async fn each_protocol_trusts_a_private_authority_and_presents_a_client_certificate() {
    let [server, client] = ["127.0.0.1", "agent"]
        .map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap());
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut clients = RootCertStore::empty();
    clients.add(client.cert.der().clone()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(clients.into(), provider.clone());
    let key = server.signing_key.serialize_der().try_into().unwrap();
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![server.cert.der().clone()], key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let acceptor = TlsAcceptor::from(Arc::new(config));

    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, pem: String| {
        let path = folder.path().join(name);
        std::fs::write(&path, pem).unwrap();
        path.display().to_string()
    };
    let authority = save("ca.crt", server.cert.pem());
    let certificate = save("tls.crt", client.cert.pem());
    let key = save("tls.key", client.signing_key.serialize_pem());
    for protocol in PROTOCOLS {
        let collector = Collector::start().await;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let variables = [
            ("EXPORTER_OTLP_PROTOCOL", protocol),
            ("EXPORTER_OTLP_CERTIFICATE", &authority),
            ("EXPORTER_OTLP_CLIENT_CERTIFICATE", &certificate),
            ("EXPORTER_OTLP_CLIENT_KEY", &key),
        ];
        let url = format!("https://{}", listener.local_addr().unwrap());
        let _agent = with_one_span(&url, &variables).await;
        let (socket, _) = soon(listener.accept()).await.unwrap();
        let mut outer = soon(acceptor.accept(socket)).await.unwrap();
        let offers_h2 = outer.get_ref().1.alpn_protocol() == Some(b"h2");
        assert_eq!(offers_h2, protocol == "grpc");
        let address = collector.url.trim_start_matches("http://");
        let mut inner = TcpStream::connect(address).await.unwrap();
        tokio::spawn(async move { copy_bidirectional(&mut outer, &mut inner).await });
        let received = collector.when(|so_far| !so_far.spans.is_empty()).await;
        assert_eq!(received.spans[0].name, span::PRESENCE);
    }
}

//! Tests authentication and authorization on an agent that uses TLS.

use std::time::{Duration, SystemTime};

use futures::StreamExt;
use hyper_util::rt::TokioIo;
use leafward_client::access::{Authority, Credentials, file};
use leafward_client::{Client, ClientError, Upstream, with_call_timeout};
use leafward_engine::{Delivery, RawValue};
use leafward_node_agent::access::CertificateFolder;
use leafward_proto::v1alpha1 as wire;
use leafward_proto::v1alpha1::link_client::LinkClient;
use leafward_protocol::{RuleSpec, UpFrame};
use tokio::net::TcpStream;
use tonic::Code;
use tonic::transport::Endpoint;

use crate::fixture::*;
use crate::secured::*;

#[track_caller]
fn check(answer: String, expected: &str) {
    assert!(answer.contains(expected), "no {expected:?} in {answer}");
    assert!(!answer.contains("token-of-"), "{answer}");
}

fn code<T>(outcome: Result<T, ClientError>) -> Code {
    match outcome {
        Ok(_) => Code::Ok,
        Err(ClientError::Call(status)) => status.code(),
        Err(other) => panic!("{other}"),
    }
}

fn node(authority: &Authority, name: &str) -> Credentials {
    Credentials::new(&node_files(authority, name, SystemTime::now())).unwrap()
}

#[tokio::test]
async fn a_reading_becomes_an_event_over_both_kinds_of_link() {
    let authority = authority();
    let rule = RuleSpec {
        delivery: Delivery::ViaRoot,
        ..hot()
    };
    let [cloud, _hub, leaf] = chain(&authority, rule).await;
    let reader = cloud.client(&application(&authority, READER_TOKEN));
    let records = reader.watch_events(true).await.unwrap();
    let deliveries = reader.watch_deliveries("hot", true).await.unwrap();
    let sender = leaf.client(&application(&authority, SENDER_TOKEN));
    let reading = [("temperature", RawValue::Number(40.0), None)];
    sender.send_readings(&reading).await.unwrap();
    sender.flush().await.unwrap();
    for mut events in [records, deliveries] {
        assert_eq!(&*soon(events.next()).await.unwrap().unwrap().node, "leaf");
    }
}

#[tokio::test]
async fn each_caller_may_make_its_own_calls_alone() {
    const YES: Code = Code::Ok;
    const NO: Code = Code::PermissionDenied;
    const WHO: Code = Code::Unauthenticated;
    let authority = authority();
    let [cloud, ..] = &chain(&authority, hot()).await;
    let secure = |credentials| cloud.client(&credentials);
    let holder = |token| secure(application(&authority, token));
    let plain = Client::connect_lazy(&format!("http://{}", cloud.agent.address())).unwrap();
    // Only the operator is authorized to call an extension's service. The mock service answers
    // `FailedPrecondition`, which shows that a call has reached it.
    let call_extension = async |client: Client| {
        code(with_call_timeout(client.experiment().get_links(wire::GetLinksRequest {})).await)
    };
    let past_the_gate = Code::FailedPrecondition;
    assert_eq!(
        call_extension(secure(operator(&authority))).await,
        past_the_gate
    );
    for client in [
        secure(node(&authority, "hub")),
        holder(SENDER_TOKEN),
        holder(READER_TOKEN),
    ] {
        assert_eq!(call_extension(client).await, NO);
    }
    // The columns are the calls for rules, configuration, readings, events and status.
    for (who, client, expected) in [
        (
            "operator",
            secure(operator(&authority)),
            [YES, YES, NO, NO, YES],
        ),
        ("node", secure(node(&authority, "hub")), [NO; 5]),
        ("sender", holder(SENDER_TOKEN), [NO, NO, YES, NO, NO]),
        ("reader", holder(READER_TOKEN), [NO, NO, NO, YES, YES]),
        ("wrong token", holder("token-of-nobody"), [WHO; 5]),
        ("no certificate", holder(""), [WHO; 5]),
        ("no TLS", plain, [WHO; 5]),
    ] {
        let rules = if who == "operator" {
            vec![hot()]
        } else {
            vec![]
        };
        let codes = [
            code(client.set_rules(&rules).await),
            code(
                client
                    .configure(&config("cloud"), &Upstream::default())
                    .await,
            ),
            code(client.send_readings(&[]).await),
            code(client.watch_events(false).await),
            code(client.status().await),
        ];
        assert_eq!(codes, expected, "{who}");
    }
    assert_eq!(cloud.agent.report().unwrap().rules.unwrap().len(), 1);
}

#[tokio::test]
async fn http_needs_the_right_token_but_for_probes() {
    let authority = authority();
    let [.., leaf] = &chain(&authority, hot()).await;
    let trust = application(&authority, "");
    // A caller that never starts its handshake must not delay the others.
    let _silent = leaf.tcp().await;
    for (route, right, wrong) in [
        ("POST /v1/readings", SENDER_TOKEN, READER_TOKEN),
        ("GET /metrics", READER_TOKEN, SENDER_TOKEN),
        ("GET /v1/status", READER_TOKEN, SENDER_TOKEN),
        ("GET /v1/knowledge", READER_TOKEN, SENDER_TOKEN),
        ("GET /v1/rules", READER_TOKEN, SENDER_TOKEN),
        ("GET /v1/sparql?query=ASK%7B%7D", READER_TOKEN, SENDER_TOKEN),
    ] {
        check(leaf.https(&trust, route, right).await, " 200 OK");
        check(leaf.https(&trust, route, wrong).await, " 403 ");
        check(leaf.https(&trust, route, "").await, " 401 ");
        check(leaf.https(&trust, route, "token-of-x").await, " 401 ");
    }
    // The second is the sender's token as the password of the user `me`.
    let logins = [
        format!("Token {SENDER_TOKEN}"),
        "Basic bWU6dG9rZW4tb2YtYS1kZXZpY2U=".into(),
    ];
    for (route, refusal) in [
        ("POST /write", r#"{"error":"#),
        ("POST /api/v2/write", r#""code":"unauthorized""#),
    ] {
        for login in &logins {
            check(leaf.https(&trust, route, login).await, " 204 ");
            check(
                leaf.https(&trust, "POST /v1/readings", login).await,
                " 401 ",
            );
        }
        check(
            leaf.https(&trust, route, &format!("Token {READER_TOKEN}"))
                .await,
            " 403 ",
        );
        check(leaf.https(&trust, route, "Token wrong").await, " 401 ");
        check(leaf.https(&trust, route, "").await, refusal);
    }
    for route in ["GET /v1/events", "GET /v1/rules/hot/events"] {
        check(leaf.https(&trust, route, SENDER_TOKEN).await, " 403 ");
        check(leaf.https(&trust, route, "").await, " 401 ");
        let plain = http(leaf.tcp().await, route, READER_TOKEN).await;
        check(plain, "needs TLS");
    }
    for route in ["GET /healthz", "GET /readyz"] {
        check(http(leaf.tcp().await, route, "").await, " 200 OK");
        check(leaf.https(&trust, route, "").await, " 200 OK");
    }
}

#[tokio::test]
async fn another_topology_is_refused_at_the_handshake() {
    let (ours, theirs) = (authority(), authority());
    let cloud = Secured::start(&ours, "cloud").await;
    let answer = cloud.https(&operator(&theirs), "GET /healthz", "").await;
    check(answer, "not from this Topology's CA");

    // This caller trusts the agent, so it is the agent that refuses the handshake.
    let mut files = node_files(&theirs, "hub", SystemTime::now());
    files.insert(file::AUTHORITY.into(), ours.certificate_pem().into());
    let stranger = Credentials::new(&files).unwrap();
    let answer = cloud.https(&stranger, "GET /healthz", "").await;
    check(answer, "does not trust the CA");
}

/// Opens both kinds of link to the root with a `Hello` that claims the node name `claimed`, and
/// returns the status code of each.
async fn greet(cloud: &Secured, credentials: Credentials, claimed: &str) -> [Code; 2] {
    let address = cloud.agent.address();
    let connector = tower::service_fn(move |_| {
        let credentials = credentials.clone();
        async move {
            let tcp = TcpStream::connect(address).await?;
            credentials.secure("cloud", tcp).await.map(TokioIo::new)
        }
    });
    let channel = Endpoint::from_static("http://cloud").connect_with_connector_lazy(connector);
    let hello = || {
        let frame = UpFrame::Hello(leafward_protocol::Hello {
            node: claimed.into(),
            session: Default::default(),
            received: Default::default(),
            has_failover: false,
        });
        let frames = vec![(&frame).into()];
        futures::stream::iter([wire::UpBatch {
            frames,
            ..Default::default()
        }])
        .chain(futures::stream::pending())
    };
    let mut link = LinkClient::new(channel);
    [
        link.exchange(hello()).await,
        link.exchange_with_root(hello()).await,
    ]
    .map(|outcome| outcome.map_or_else(|status| status.code(), |_| Code::Ok))
}

#[tokio::test]
async fn a_node_links_under_its_own_name_alone() {
    let authority = authority();
    let cloud = Secured::start(&authority, "cloud").await;
    cloud
        .agent
        .configure(config("cloud"), &Upstream::default())
        .unwrap();
    for (credentials, expected) in [
        (node(&authority, "leaf"), Code::PermissionDenied),
        (operator(&authority), Code::PermissionDenied),
        (application(&authority, ""), Code::Unauthenticated),
        (node(&authority, "hub"), Code::Ok),
    ] {
        assert_eq!(greet(&cloud, credentials, "hub").await, [expected; 2]);
    }
}

#[tokio::test]
async fn a_child_takes_no_other_node_for_its_parent() {
    let authority = authority();
    let cloud = Secured::start(&authority, "cloud").await;
    let leaf = Secured::start(&authority, "leaf").await;
    let downgraded = leaf
        .agent
        .configure(config("leaf"), &below("http://127.0.0.1:1"));
    check(downgraded.unwrap_err().to_string(), "https://HOST");
    leaf.agent
        .configure(config("leaf"), &below(&cloud.agent.url()))
        .unwrap();
    let trust = application(&authority, "");
    let status = async || leaf.https(&trust, "GET /v1/status", READER_TOKEN).await;
    until(status, "another node answers at that address").await;
}

#[tokio::test]
async fn a_clock_may_be_months_behind_and_is_named_beyond_that() {
    let (authority, now) = (authority(), SystemTime::now());
    let days = |count: u64| Duration::from_secs(count * 86_400);
    for (issued, expected) in [
        (now + days(300), " 200 OK"),
        (now + days(400), "this machine's clock is behind"),
        (now - days(100), "set the clock, or renew the certificate"),
    ] {
        let cloud = Secured::start_with("cloud", &node_files(&authority, "cloud", issued)).await;
        let answer = cloud.https(&operator(&authority), "GET /healthz", "").await;
        check(answer, expected);
    }
}

#[test]
fn a_bad_folder_is_named_and_never_quoted() {
    let (authority, now) = (authority(), SystemTime::now());
    let (own, other) = (
        node_files(&authority, "hub", now),
        node_files(&authority, "leaf", now),
    );
    let open = |files| {
        let folder = tempfile::tempdir().unwrap();
        save(&folder, &files);
        let outcome = CertificateFolder::open(folder.path(), "hub");
        outcome.map_or_else(|error| error.to_string(), |_| "opened".into())
    };
    let with = |name: &str, text: &str| {
        let mut files = own.clone();
        files.insert(name.into(), text.into());
        open(files)
    };
    let from_windows = format!("\u{feff}{}", own[file::KEY].replace('\n', "\r\n"));
    check(with(file::KEY, &from_windows), "opened");
    check(
        with(file::KEY, "token-of-x"),
        "tls.key holds no private key",
    );
    check(with(file::KEY, &other[file::KEY]), "is not that of tls.crt");
    check(with(file::AUTHORITY, ""), "ca.crt holds no certificate");
    check(with(file::TOKEN_DIGESTS, "\nsender token-of-x"), "line 2");
    check(open(other), "tls.crt is for node leaf");
    check(open(Default::default()), "cannot read ca.crt");
}

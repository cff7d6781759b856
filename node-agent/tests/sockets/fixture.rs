//! Starts a chain of three agents, cloud, hub and leaf, with a proxy on the leaf's uplink.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use leafward_client::{Client, ClientError, Upstream};
use leafward_engine::{Delivery, Event, Language, RawValue, RuleSource, Sensor, Value, ValueType};
use leafward_node_agent::{Agent, Options};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig, Report, RuleSpec, Strategy};
use tokio::net::TcpListener;

use crate::proxy::Proxy;

/// The nodes, from the root down.
pub const NAMES: [&str; 3] = ["cloud", "hub", "leaf"];

/// Awaits the future, and fails the test if it hangs. The timeout is generous, because it is not
/// meant to measure speed.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("it did not happen")
}

pub fn sensor(name: &str, feature: &str) -> Arc<Sensor> {
    Arc::new(Sensor {
        name: name.into(),
        feature: Value::iri(format!("urn:{feature}")),
        property: Value::iri(format!("urn:{name}")),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    })
}

pub fn config(name: &str) -> NodeConfig {
    let (parent, child, sensors) = match name {
        "cloud" => (None, Some("hub"), vec![]),
        "hub" => (Some("cloud"), Some("leaf"), vec![sensor("limit", "hall")]),
        _ => (Some("hub"), None, vec![sensor("temperature", "hall")]),
    };
    NodeConfig {
        name: name.into(),
        parent: parent.map(Into::into),
        children: child.into_iter().map(Into::into).collect(),
        root: "cloud".into(),
        max_rules: None,
        revision: 1,
        context: Arc::default(),
        sensors,
        recorded_as: Default::default(),
        discoverable: Vec::new(),
        link_timeout: DEFAULT_LINK_TIMEOUT,
        failover: None,
        max_load_percent: None,
        sources: Vec::new(),
        exported_sensors: Default::default(),
    }
}

pub fn rule(name: &str, body: &str) -> RuleSpec {
    let source = RuleSource {
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ ?room a <urn:{name}> }} WHERE {{ {body} }}"),
        prefixes: Arc::default(),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    };
    RuleSpec {
        source,
        strategy: Strategy::Complete,
        delivery: Delivery::Direct,
        sinks: Vec::new(),
    }
}

/// Returns a rule that runs on the leaf.
pub fn hot() -> RuleSpec {
    rule("hot", "?room <urn:temperature> ?t FILTER(?t > 30)")
}

/// Returns a rule that runs on the hub.
pub fn over() -> RuleSpec {
    rule(
        "over",
        "?room <urn:temperature> ?t ; <urn:limit> ?limit FILTER(?t > ?limit)",
    )
}

pub async fn start(name: &str, address: Option<SocketAddr>) -> Agent {
    let listener = TcpListener::bind(address.unwrap_or(([127, 0, 0, 1], 0).into()))
        .await
        .unwrap();
    Agent::start_with_options(name, listener, Options::default()).unwrap()
}

pub async fn start_with(name: &str, options: Options) -> Agent {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    Agent::start_with_options(name, listener, options).unwrap()
}

pub fn below(parent_url: &str) -> Upstream {
    Upstream {
        parent_url: Some(parent_url.into()),
        root_url: None,
        ancestor_urls: Vec::new(),
    }
}

pub fn client(agent: &Agent) -> Client {
    Client::connect_lazy(&agent.url()).unwrap()
}

pub async fn send(agent: &Agent, sensor: &str, values: &[f64]) {
    let client = client(agent);
    for &value in values {
        client
            .send_readings(&[(sensor, RawValue::Number(value), None)])
            .await
            .unwrap();
    }
}

pub async fn settled(root: &Agent, rule_count: usize) -> Report {
    let is_settled = |report: &Report| {
        report.is_settled
            && report.nodes.iter().filter(|node| node.is_reachable).count() == 3
            && report
                .nodes
                .iter()
                .map(|node| node.rules.len())
                .sum::<usize>()
                == rule_count
    };
    soon(root.report_when(is_settled)).await
}

pub struct Events(BoxStream<'static, Result<Event, ClientError>>);

impl Events {
    pub async fn of(agent: &Agent) -> Self {
        Events(client(agent).watch_events(true).await.unwrap())
    }

    /// Checks that the next events are exactly these.
    pub async fn check(&mut self, expected: &[&str]) {
        for expected in expected {
            let event = soon(self.0.next()).await.unwrap().unwrap();
            assert_eq!(
                format!(
                    "{} {} on {}",
                    event.kind.as_str(),
                    event.conclusion.rule,
                    event.node
                ),
                *expected
            );
        }
    }
}

pub struct Chain {
    pub cloud: Agent,
    pub hub: Agent,
    pub leaf: Agent,
    pub proxy: Proxy,
}

impl Chain {
    pub async fn start(rules: &[RuleSpec]) -> Chain {
        Chain::start_with(rules, config).await
    }

    /// Starts the chain. Children are configured before their parents, so that each child finds its
    /// parent not ready and has to reconnect.
    pub async fn start_with(rules: &[RuleSpec], config: impl Fn(&str) -> NodeConfig) -> Chain {
        let (cloud, hub, leaf) = (
            start("cloud", None).await,
            start("hub", None).await,
            start("leaf", None).await,
        );
        let proxy = Proxy::to(hub.address()).await;
        client(&leaf)
            .configure(
                &config("leaf"),
                &Upstream {
                    root_url: Some(cloud.url()),
                    ..below(&proxy.url)
                },
            )
            .await
            .unwrap();
        client(&hub)
            .configure(&config("hub"), &below(&cloud.url()))
            .await
            .unwrap();
        client(&cloud)
            .configure(&config("cloud"), &Upstream::default())
            .await
            .unwrap();
        client(&cloud).set_rules(rules).await.unwrap();
        settled(&cloud, rules.len()).await;
        Chain {
            cloud,
            hub,
            leaf,
            proxy,
        }
    }
}

//! Starts a chain of cloud, hub and leaf with emulated links, and reads its events and spans as a
//! Scenario's runner does.

use std::collections::BTreeMap;

use futures::stream::{self, BoxStream, SelectAll};
use futures::{StreamExt, TryStreamExt};
use leafward_client::{Client, ClientError, Upstream, encode_reading};
use leafward_engine::RawValue;
use leafward_experiment::emulator::{Arrival, EmulatorClient, Setup, Site, SpanBatch, plug_in};
use leafward_node_agent::{Agent, Options};
use leafward_proto::v1alpha1::TimedStep;
use leafward_protocol::RuleSpec;
use leafward_trace::Span;
use leafward_trace::names::attribute;

use crate::fixture::*;

pub const MS: i64 = 1_000_000;

pub struct Member {
    pub agent: Agent,
    pub client: Client,
    pub emulator: EmulatorClient,
}

type Gathered<T> = SelectAll<BoxStream<'static, Result<T, ClientError>>>;

pub struct Lab {
    pub members: BTreeMap<&'static str, Member>,
    pub setup: Setup,
    pub spans: Vec<Span>,
    batches: Gathered<SpanBatch>,
    arrivals: Gathered<Arrival>,
}

pub fn site<'a>(setup: &'a mut Setup, name: &str) -> &'a mut Site {
    setup
        .nodes
        .iter_mut()
        .find(|site| site.name == name)
        .unwrap()
}

/// Gives the leaf's uplink a latency of 20 ms and the hub's uplink 10 ms, and sets the hub's clock
/// 300 ms ahead.
pub fn far_and_skewed(setup: &mut Setup) {
    site(setup, "leaf").latency_ns = 20 * MS as u64;
    site(setup, "hub").latency_ns = 10 * MS as u64;
    site(setup, "hub").clock_skew_ns = 300 * MS;
}

impl Lab {
    pub async fn start(rules: &[RuleSpec], edit: impl FnOnce(&mut Setup)) -> Lab {
        let (mut agents, mut setup) = (
            Vec::new(),
            Setup {
                variant: "v".into(),
                ..Setup::default()
            },
        );
        for name in NAMES {
            let agent = start_with(name, plug_in(Options::default(), true)).await;
            let parent = config(name).parent.as_deref().map(Into::into);
            setup.nodes.push(Site {
                name: name.into(),
                parent,
                url: agent.url(),
                ..Site::default()
            });
            agents.push(agent);
        }
        edit(&mut setup);
        let mut lab = Lab {
            members: BTreeMap::new(),
            setup,
            spans: Vec::new(),
            batches: SelectAll::new(),
            arrivals: SelectAll::new(),
        };
        let (root_url, mut parent_url) = (Some(agents[0].url()), None);
        for (name, agent) in NAMES.into_iter().zip(agents) {
            let client = client(&agent);
            let emulator = EmulatorClient::connect(&client, &lab.setup).await.unwrap();
            lab.batches.push(emulator.record_spans().await.unwrap());
            lab.arrivals
                .push(emulator.watch_application().await.unwrap());
            let upstream = Upstream {
                parent_url: parent_url.replace(agent.url()),
                root_url: root_url.clone(),
                ancestor_urls: Vec::new(),
            };
            agent.configure(config(name), &upstream).unwrap();
            lab.members.insert(
                name,
                Member {
                    agent,
                    client,
                    emulator,
                },
            );
        }
        lab.set_rules(rules).await;
        lab
    }

    pub async fn set_rules(&self, rules: &[RuleSpec]) {
        let root = &self.members["cloud"].agent;
        root.set_rules(rules.to_vec()).unwrap();
        settled(root, rules.len()).await;
    }

    pub async fn edit(&mut self, edit: impl FnOnce(&mut Setup)) {
        edit(&mut self.setup);
        for member in self.members.values() {
            member.emulator.set_up(&self.setup).await.unwrap();
        }
    }

    /// Sends each temperature to the leaf, as a step of its own.
    pub async fn send(&self, temperatures: &[f64], due_ns: Option<i64>) {
        let step = |value: &f64| TimedStep {
            readings: vec![encode_reading(
                "temperature",
                RawValue::Number(*value),
                None,
            )],
            due_ns,
        };
        let (leaf, steps) = (
            &self.members["leaf"],
            Vec::from_iter(temperatures.iter().map(step)),
        );
        let answers = leaf.emulator.stream_steps(stream::iter(steps)).await;
        let answers: Vec<()> = answers.unwrap().try_collect().await.unwrap();
        assert_eq!(answers.len(), temperatures.len());
    }

    pub async fn arrival(&mut self) -> Arrival {
        let arrival = soon(self.arrivals.next()).await.unwrap().unwrap();
        self.spans.extend(arrival.spans.clone());
        arrival
    }

    /// Reads spans until one satisfies `is_wanted`.
    pub async fn span(&mut self, is_wanted: impl Fn(&Span) -> bool) -> Span {
        loop {
            if let Some(span) = self.spans.iter().find(|span| is_wanted(span)) {
                return span.clone();
            }
            let batch = soon(self.batches.next()).await.unwrap().unwrap();
            assert_eq!(batch.dropped_count, 0);
            self.spans.extend(batch.spans);
        }
    }

    pub async fn end_recording(&mut self) {
        for member in self.members.values() {
            member.emulator.end_recording().await.unwrap();
        }
        while let Some(batch) = soon(self.batches.next()).await {
            self.spans.extend(batch.unwrap().spans);
        }
    }

    /// Returns the uncertainty of the clock offset between the runner and the span's node, which
    /// bounds the error in the span's times.
    pub fn uncertainty_ns(&self, span: &Span) -> i64 {
        self.members[span.node().unwrap()]
            .emulator
            .clock_offset()
            .uncertainty_ns
    }

    /// Returns an event's spans, from its origin to its delivery. Checks that each span starts
    /// where its parent ends, to within the clocks' uncertainty.
    pub async fn chain(&mut self, arrival: &Arrival) -> Vec<Span> {
        let mut chain = vec![arrival.spans.last().unwrap().clone()];
        while let Some(parent_id) = chain[0].parent_id {
            let parent = self.span(|span| span.span_id == parent_id).await;
            let child = &chain[0];
            let slack_ns = child
                .integer(attribute::UNCERTAINTY_NS)
                .map_or(0, |link_ns| {
                    link_ns + self.uncertainty_ns(child) + self.uncertainty_ns(&parent) + 2
                });
            // The hub's clock may be skewed, and the estimate of its offset may change between two
            // batches of spans.
            let revision_ns = if [child, &parent]
                .iter()
                .any(|span| span.node() == Some("hub"))
            {
                100 * MS
            } else {
                0
            };
            assert!(
                (child.start_ns - parent.end_ns).abs() <= slack_ns + revision_ns,
                "{parent:?} {child:?}"
            );
            assert_eq!(
                (parent.trace_id, parent.text(attribute::VARIANT)),
                (child.trace_id, Some("v"))
            );
            chain.insert(0, parent);
        }
        chain
    }
}

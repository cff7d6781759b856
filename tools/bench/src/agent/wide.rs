//! Measures what one child costs a parent that has many.
//!
//! The parent is a real agent. Its children are nodes in this process, each with a gRPC stream.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use futures::channel::mpsc::{UnboundedSender, unbounded};
use leafward_engine::{RawValue, Time};
use leafward_proto::v1alpha1::{DownBatch, UpBatch, link_client::LinkClient};
use leafward_protocol::{Change, Node, NodeConfig, Record, RecordKey};
use serde_json::json;
use tonic::Streaming;
use tonic::transport::Channel;

use super::process::{Agent, LIMIT, WAIT_TIMEOUT, channel_to, temperature};
use crate::measure::{ROUND_COUNT, median, micros_each};
use crate::row::{Row, Target};

/// A Topology has at most 10,000 nodes, of which one is the parent.
const CHILD_COUNTS: [usize; 2] = [9_999, 10];
const EVENT_COUNT: usize = 2000;
const RECONNECTION_COUNT: usize = 200;
const STREAMS_PER_CONNECTION: usize = 500;

/// The children share one thread. They take turns, so that their connections can answer the parent's
/// pings while thousands of them start their rules.
static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

pub async fn wide(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut costs = Vec::new();
    for count in CHILD_COUNTS {
        costs.push(costs_micros(binary, count).await?);
    }
    let works = ["an event", "a child's reconnection", "a child's restart"].into_iter();
    let row = |(index, work)| {
        let work = format!("A parent's processor time for {work}: 9,999 children, beside 10");
        Row::ratio(
            &work,
            [0, 1].map(|side| costs[side][index]),
            "µs",
            Target::AtMost(3.0),
        )
    };
    Ok((0_usize..).zip(works).map(row).collect())
}

fn manifests(child_count: usize) -> String {
    let child = |number| {
        let sensor = json!({"name": format!("n{number}"), "feature": format!("urn:room{number}"), "property": "urn:heat"});
        json!({"name": format!("n{number}"), "parent": "root", "sensors": [sensor]})
    };
    let mut nodes = vec![json!({"name": "root"})];
    nodes.extend((0..child_count).map(child));
    let object = |kind, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": "hot"}, "spec": spec});
    let construct =
        format!("CONSTRUCT {{ ?r a <urn:Hot> }} WHERE {{ ?r <urn:heat> ?t FILTER(?t > {LIMIT}) }}");
    let rule = object("Rule", json!({"topology": "hot", "construct": construct}));
    format!(
        "{}\n---\n{rule}\n",
        object("Topology", json!({"nodes": nodes}))
    )
}

async fn costs_micros(binary: &Path, child_count: usize) -> anyhow::Result<[f64; 3]> {
    let (text, file) = (
        manifests(child_count),
        tempfile::NamedTempFile::with_suffix(".yaml")?,
    );
    std::fs::write(&file, &text)?;
    let mut loaded =
        leafward_manifest::load(&leafward_manifest::Inputs::new(vec![file.path().into()]));
    let (_, system) = loaded.systems.pop().context("the manifests are invalid")?;
    let mut agent = Agent::start(binary, &text, "root", |command| command)?;
    while agent.watch().await.is_err() {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let mut others = tokio::task::JoinSet::new();
    for configs in system.topology.nodes[2..].chunks(STREAMS_PER_CONNECTION) {
        let channel = channel_to(agent.port)?;
        for config in configs {
            let started = Child::start(config.clone(), channel.clone());
            others.spawn(async move { started.await?.serve_until(|_| false).await });
        }
    }
    let mut child = Child::start(system.topology.nodes[1].clone(), channel_to(agent.port)?).await?;
    tokio::select! {
        settled = agent.await_rule_on("n0") => settled?,
        ended = child.serve_until(|_| false) => ended?,
    }
    let (mut events, mut rounds) = (agent.watch().await?, [const { Vec::new() }; 3]);
    for _ in 0..ROUND_COUNT {
        let before = agent.process.cpu_time()?;
        for number in 0..EVENT_COUNT {
            let value = RawValue::Number(temperature(number, 1));
            child.node.handle_reading("n0", value, None, now())?;
            child.work()?;
            events.take(1).await?;
        }
        child.serve_until(Node::is_drained).await?;
        rounds[0].push(micros_each(agent.process.cpu_time()? - before, EVENT_COUNT));
        for (restarts, round) in [false, true].into_iter().zip(&mut rounds[1..]) {
            let before = agent.process.cpu_time()?;
            for _ in 0..RECONNECTION_COUNT {
                child = child.reconnect(restarts).await?;
            }
            round.push(micros_each(
                agent.process.cpu_time()? - before,
                RECONNECTION_COUNT,
            ));
        }
    }
    ensure!(
        others.try_join_next().is_none(),
        "a child has lost its link"
    );
    Ok(rounds.map(median))
}

fn now() -> Time {
    Time::from_micros(
        SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_micros() as i64,
    )
}

struct Child {
    node: Node,
    disk: BTreeMap<RecordKey, Record>,
    channel: Channel,
    up: UnboundedSender<UpBatch>,
    down: Streaming<DownBatch>,
}

impl Child {
    async fn start(config: NodeConfig, channel: Channel) -> anyhow::Result<Child> {
        let mut node = Node::new(config, fastrand::u64(..), now());
        node.start_saving();
        Child::connect(node, BTreeMap::new(), channel).await
    }

    async fn connect(
        mut node: Node,
        mut disk: BTreeMap<RecordKey, Record>,
        channel: Channel,
    ) -> anyhow::Result<Child> {
        let (up, batches) = unbounded();
        node.handle_parent_connected();
        work(&mut node, &mut disk, &up)?;
        let down = LinkClient::new(channel.clone())
            .exchange(batches)
            .await?
            .into_inner();
        Ok(Child {
            node,
            disk,
            channel,
            up,
            down,
        })
    }

    /// Returns once the parent has all that the child had to say.
    async fn reconnect(mut self, restarts: bool) -> anyhow::Result<Child> {
        self.up.close_channel();
        while self.down.message().await.is_ok_and(|batch| batch.is_some()) {}
        self.node.handle_parent_disconnected();
        if restarts {
            self.node = Node::restore(
                self.disk.values().cloned().collect(),
                fastrand::u64(..),
                now(),
            )?;
        }
        let mut child = Child::connect(self.node, self.disk, self.channel).await?;
        child.receive().await?;
        child.serve_until(Node::is_drained).await?;
        Ok(child)
    }

    fn work(&mut self) -> anyhow::Result<()> {
        work(&mut self.node, &mut self.disk, &self.up)
    }

    async fn receive(&mut self) -> anyhow::Result<()> {
        let batch = tokio::time::timeout(WAIT_TIMEOUT, self.down.message()).await??;
        let _turn = TURN.lock().await;
        tokio::task::yield_now().await;
        for frame in batch.context("the parent has closed the link")?.frames {
            self.node.handle_from_parent(frame.try_into()?)?;
        }
        self.work()
    }

    async fn serve_until(&mut self, is_done: fn(&Node) -> bool) -> anyhow::Result<()> {
        while !is_done(&self.node) {
            self.receive().await?;
        }
        Ok(())
    }
}

/// Steps a node, saves its changes, and sends its frames.
fn work(
    node: &mut Node,
    disk: &mut BTreeMap<RecordKey, Record>,
    up: &UnboundedSender<UpBatch>,
) -> anyhow::Result<()> {
    node.step(now());
    for change in node.begin_commit().unwrap_or_default().changes {
        match change {
            Change::Put(record) => disk.insert(record.key(), record),
            Change::Delete(key) => disk.remove(&key),
        };
    }
    node.handle_committed();
    while node.poll_event().or_else(|| node.poll_delivery()).is_some() {}
    let frames = Vec::from_iter(std::iter::from_fn(|| {
        Some((&node.poll_to_parent()?).into())
    }));
    if !frames.is_empty() {
        up.unbounded_send(UpBatch {
            frames,
            ..UpBatch::default()
        })?;
    }
    Ok(())
}

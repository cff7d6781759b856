//! The runner's streams from one agent, for as long as that agent lives.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use leafward_client::{Client, ClientError};
use leafward_node_agent::experiment::ExperimentClient;
use leafward_node_agent::experiment::{AgentClock, LinkBytes, Setup, Site, now_ns};
use rustc_hash::FxHashMap;
use tokio::task::JoinSet;

use super::tally::{SharedTally, Tally};

const LAST_SPANS_WAIT_MAX: Duration = Duration::from_secs(10);

/// The way for readings to an agent.
#[derive(Clone)]
pub struct Inlet {
    pub client: Client,
    pub clock: AgentClock,
}

pub struct Session {
    pub inlet: Inlet,
    node: Arc<str>,
    tally: SharedTally,
    watchers: JoinSet<()>,
    recorder: JoinSet<()>,
    /// Set before the agent is ended, so that its broken streams are no news.
    is_ending: Arc<AtomicBool>,
    /// Upwards, by the node whose uplink it is.
    counted_bytes: FxHashMap<String, u64>,
}

impl Session {
    pub async fn open(
        node: &Arc<str>,
        client: &Client,
        setup: &Setup,
        tally: &SharedTally,
    ) -> Result<Session, ClientError> {
        ExperimentClient(&client).set_up(setup).await?;
        let clock = AgentClock::follow(&client).await?;
        let spans = ExperimentClient(&client).record_spans(&clock).await?;
        let made = ExperimentClient(&client).watch_own_events().await?;
        let arrivals = ExperimentClient(&client).watch_application(&clock).await?;
        let mut session = Session {
            inlet: Inlet {
                client: client.clone(),
                clock,
            },
            node: node.clone(),
            tally: tally.clone(),
            watchers: JoinSet::new(),
            recorder: JoinSet::new(),
            is_ending: Arc::default(),
            counted_bytes: FxHashMap::default(),
        };
        let spans = session.follow(spans, |tally, batch| {
            tally.dropped_span_count += batch.dropped_count;
            tally.note_spans(batch.spans);
        });
        let made = session.follow(made, |tally, event| tally.ledger.note_made(event));
        let arrivals = session.follow(arrivals, |tally, arrival| {
            tally.note_arrival(&arrival.event, arrival.delay, now_ns());
            tally.note_spans(arrival.spans);
        });
        session.recorder.spawn(spans);
        session.watchers.spawn(made);
        session.watchers.spawn(arrivals);
        let is_root = |site: &Site| *site.name == **node && site.parent.is_none();
        if setup.nodes.iter().any(is_root) {
            let reports = session.follow(client.watch_status().await?, |tally, status| {
                tally.settler.note_report(status.report, now_ns())
            });
            session.watchers.spawn(reports);
        }
        Ok(session)
    }

    fn follow<T: Send + 'static>(
        &self,
        mut stream: BoxStream<'static, Result<T, ClientError>>,
        take: fn(&mut Tally, T),
    ) -> impl Future<Output = ()> + use<T> {
        let (node, tally) = (self.node.clone(), self.tally.clone());
        let is_ending = self.is_ending.clone();
        async move {
            while let Some(item) = stream.next().await {
                match item {
                    Ok(item) => take(&mut tally.lock(), item),
                    Err(ClientError::EventsLost(_)) => tally.lock().warn(format!(
                        "node {node} made events faster than the runner could count them, so `lost` is not exact"
                    )),
                    Err(_) if is_ending.load(Ordering::Relaxed) => break,
                    Err(cause) => {
                        return tally.lock().warn(format!(
                            "the runner lost touch with node {node}, so some figures are missing: {cause}"
                        ));
                    }
                }
            }
        }
    }

    /// What this agent has sent up each link since the last call.
    pub async fn take_bytes(&mut self) -> Result<Vec<(String, u64)>, ClientError> {
        let links = ExperimentClient(&self.inlet.client).links().await?;
        let news = |LinkBytes { node, up_bytes, .. }| {
            let before = self.counted_bytes.insert(node.clone(), up_bytes);
            (node, up_bytes.saturating_sub(before.unwrap_or(0)))
        };
        Ok(links.bytes.into_iter().map(news).collect())
    }

    pub fn expect_end(&self) {
        self.is_ending.store(true, Ordering::Relaxed);
    }

    /// After a kill: takes in what the agent had already sent.
    pub async fn run_dry(mut self) {
        let dry = async {
            while self.watchers.join_next().await.is_some() {}
            self.recorder.join_next().await;
        };
        drop(tokio::time::timeout(LAST_SPANS_WAIT_MAX, dry).await);
    }

    /// Takes in the last spans, and no more events.
    pub async fn close(mut self) {
        self.expect_end();
        self.watchers.shutdown().await;
        let last_spans = async {
            if ExperimentClient(&self.inlet.client)
                .end_recording()
                .await
                .is_ok()
            {
                self.recorder.join_next().await;
            }
        };
        drop(tokio::time::timeout(LAST_SPANS_WAIT_MAX, last_spans).await);
    }
}

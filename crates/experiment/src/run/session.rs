//! The runner's streams from one agent, for as long as that agent lives.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use leafward_client::{Client, ClientError};
use tokio::task::JoinSet;

use super::observations::{Observations, SharedObservations};
use crate::emulator::{EmulatorClient, Setup, Site, now_ns};

const LAST_SPANS_WAIT_MAX: Duration = Duration::from_secs(10);

pub struct Session {
    pub emulator: EmulatorClient,
    node: Arc<str>,
    observations: SharedObservations,
    watchers: JoinSet<()>,
    recorder: JoinSet<()>,
    /// Set before the agent is ended, so that its broken streams cause no warning.
    is_ending: Arc<AtomicBool>,
}

impl Session {
    pub async fn open(
        node: &Arc<str>,
        client: &Client,
        setup: &Setup,
        observations: &SharedObservations,
    ) -> Result<Session, ClientError> {
        let emulator = EmulatorClient::connect(client, setup).await?;
        let spans = emulator.record_spans().await?;
        let made = emulator.watch_own_events().await?;
        let arrivals = emulator.watch_application().await?;
        let mut session = Session {
            emulator,
            node: node.clone(),
            observations: observations.clone(),
            watchers: JoinSet::new(),
            recorder: JoinSet::new(),
            is_ending: Arc::default(),
        };
        let spans = session.follow(spans, |observations, batch| {
            observations.dropped_span_count += batch.dropped_count;
            observations.record_spans(batch.spans);
        });
        let made = session.follow(made, |observations, event| {
            observations.deliveries.record_made(event)
        });
        let arrivals = session.follow(arrivals, |observations, arrival| {
            observations.record_arrival(&arrival.event, arrival.delay, now_ns());
            observations.record_spans(arrival.spans);
        });
        session.recorder.spawn(spans);
        session.watchers.spawn(made);
        session.watchers.spawn(arrivals);
        let is_root = |site: &Site| *site.name == **node && site.parent.is_none();
        if setup.nodes.iter().any(is_root) {
            let reports = session.follow(client.watch_status().await?, |observations, status| {
                observations.settler.record_report(status.report, now_ns())
            });
            session.watchers.spawn(reports);
        }
        Ok(session)
    }

    /// Returns a task that passes each item of the stream to `take`.
    fn follow<T: Send + 'static>(
        &self,
        mut stream: BoxStream<'static, Result<T, ClientError>>,
        take: fn(&mut Observations, T),
    ) -> impl Future<Output = ()> + use<T> {
        let (node, observations) = (self.node.clone(), self.observations.clone());
        let is_ending = self.is_ending.clone();
        async move {
            while let Some(item) = stream.next().await {
                match item {
                    Ok(item) => take(&mut observations.lock(), item),
                    Err(ClientError::EventsLost(_)) => observations.lock().warn(format!(
                        "node {node} made events faster than the runner could count them, so `lost` is not exact"
                    )),
                    Err(_) if is_ending.load(Ordering::Relaxed) => break,
                    Err(cause) => {
                        return observations.lock().warn(format!(
                            "the runner lost its connection to node {node}, so some results are missing: {cause}"
                        ));
                    }
                }
            }
        }
    }

    pub fn expect_end(&self) {
        self.is_ending.store(true, Ordering::Relaxed);
    }

    /// After a kill, reads what the agent had already sent.
    pub async fn drain(mut self) {
        let dry = async {
            while self.watchers.join_next().await.is_some() {}
            self.recorder.join_next().await;
        };
        drop(tokio::time::timeout(LAST_SPANS_WAIT_MAX, dry).await);
    }

    /// Stops reading events, and reads the last spans.
    pub async fn close(mut self) {
        self.expect_end();
        self.watchers.shutdown().await;
        let last_spans = async {
            if self.emulator.end_recording().await.is_ok() {
                self.recorder.join_next().await;
            }
        };
        drop(tokio::time::timeout(LAST_SPANS_WAIT_MAX, last_spans).await);
    }
}

//! Streams an agent's spans to a Scenario's runner.

use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, stream};
use leafward_node_agent::extension::{AgentHandle, SpanQueue, otlp};
use leafward_proto::v1alpha1::RecordSpansResponse;
use prost::Message;
use tokio::sync::Notify;

const QUEUE_MAX_SPANS: usize = 262_144;
/// Encoding a batch delays the rules that share its thread, so batches are small.
const BATCH_MAX_SPANS: usize = 512;
/// The longest that spans wait for a batch to fill. A kill loses the spans that wait.
const BATCH_WAIT_MAX: Duration = Duration::from_millis(50);

/// The stream ends when the recording is ended or replaced, or when the agent stops.
pub fn start(agent: AgentHandle) -> impl Stream<Item = RecordSpansResponse> {
    let queue = SpanQueue::new(QUEUE_MAX_SPANS, BATCH_MAX_SPANS);
    let has_grown = queue.has_grown.clone();
    agent.record_spans(queue);
    stream::unfold(Recording { agent, has_grown }, async |recording| {
        Some((recording.next().await?, recording))
    })
}

struct Recording {
    agent: AgentHandle,
    /// The signal of this recording's queue, which also tells that queue from a later one.
    has_grown: Arc<Notify>,
}

impl Recording {
    fn owns(&self, queue: &SpanQueue) -> bool {
        Arc::ptr_eq(&queue.has_grown, &self.has_grown)
    }

    /// Returns `None` once another recording has replaced this one.
    fn with_queue<T>(&self, access: impl FnOnce(&mut SpanQueue) -> T) -> Option<T> {
        self.agent.with_tracer(|tracer| {
            let queue = tracer.recording.as_mut().filter(|queue| self.owns(queue));
            queue.map(access)
        })
    }

    async fn wait_until(&self, is_ready: fn(&SpanQueue) -> bool) {
        while self.with_queue(|queue| queue.is_closed || is_ready(queue)) == Some(false) {
            self.has_grown.notified().await;
        }
    }

    async fn next(&self) -> Option<RecordSpansResponse> {
        drop(tokio::time::timeout(BATCH_WAIT_MAX, self.wait_until(SpanQueue::has_batch)).await);
        self.wait_until(|queue| !queue.is_empty()).await;
        let (spans, dropped_count) = self
            .with_queue(|queue| (queue.take_batch(), std::mem::take(&mut queue.dropped_count)))
            .filter(|(spans, _)| !spans.is_empty())?;
        let resource = self.agent.with_tracer(|tracer| tracer.resource().clone());
        let spans = otlp::encode(&resource, spans, self.agent.clock_skew_ns()).encode_to_vec();
        tokio::task::yield_now().await;
        Some(RecordSpansResponse {
            spans,
            dropped_count,
        })
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        // The agent's lock may be poisoned, and a second panic would abort.
        if !std::thread::panicking() {
            self.agent
                .with_tracer(|tracer| tracer.recording.take_if(|queue| self.owns(queue)));
        }
    }
}

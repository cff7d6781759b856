//! Streams an agent's spans to a Scenario's runner.

use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, stream};
use leafward_proto::v1alpha1 as wire;
use prost::Message;

use crate::driver::{NodeDriver, State};
use crate::link::Route;
use crate::telemetry::{Changes, SpanQueue, otlp};

const QUEUE_MAX_SPANS: usize = 262_144;
/// Encoding one batch holds up the rules on its thread, so batches are small.
const BATCH_MAX_SPANS: usize = 512;
/// What a kill can take along.
const PAUSE: Duration = Duration::from_millis(50);

struct Recording {
    driver: Arc<NodeDriver>,
    id: u64,
}

/// It begins with the agent's presence, its link and its rules as they are.
pub fn start(driver: Arc<NodeDriver>) -> impl Stream<Item = wire::RecordSpansResponse> {
    let id = {
        let state = &mut *driver.lock();
        let telemetry = &mut state.telemetry;
        telemetry.tracer.recording = Some(SpanQueue::new(QUEUE_MAX_SPANS, BATCH_MAX_SPANS));
        telemetry.changes = Changes::default();
        telemetry.note_presence(true);
        telemetry.note_link(state.links.linked_peer(Route::Parent));
        state
            .node
            .iter()
            .for_each(|node| telemetry.note_rules(node));
        let journal = state.disk.journal.clone();
        let experiment = state
            .experiment
            .get_or_insert_with(|| super::Experiment::new(journal));
        experiment.is_recording_over = false;
        experiment.recording_id += 1;
        experiment.recording_id
    };
    stream::unfold(Recording { driver, id }, async |recording| {
        Some((recording.next().await?, recording))
    })
}

impl State {
    pub fn end_recording(&mut self) {
        if let Some(experiment) = &mut self.experiment {
            experiment.is_recording_over = true;
        }
        if let Some(queue) = &self.telemetry.tracer.recording {
            queue.has_grown.notify_one();
        }
    }
}

impl Recording {
    /// With whether it was told to end; `None` once another has replaced it.
    fn queue<'a>(&self, state: &'a mut State) -> Option<(&'a mut SpanQueue, bool)> {
        let experiment = state
            .experiment
            .as_ref()
            .filter(|experiment| experiment.recording_id == self.id)?;
        Some((
            state.telemetry.tracer.recording.as_mut()?,
            experiment.is_recording_over,
        ))
    }

    async fn next(&self) -> Option<wire::RecordSpansResponse> {
        let has_grown = self.queue(&mut self.driver.lock())?.0.has_grown.clone();
        let mut pause = std::pin::pin!(tokio::time::sleep(PAUSE));
        loop {
            if let Some(response) = self.take(pause.is_elapsed())? {
                tokio::task::yield_now().await;
                return Some(response);
            }
            tokio::select! {
                () = has_grown.notified() => {}
                () = &mut pause, if !pause.is_elapsed() => {}
            }
        }
    }

    /// The inner `None` is "not yet".
    fn take(&self, has_paused: bool) -> Option<Option<wire::RecordSpansResponse>> {
        let mut state = self.driver.lock();
        let (skew_ns, resource) = (state.clock.skew_ns, state.telemetry.tracer.resource.clone());
        let (queue, is_over) = self.queue(&mut state)?;
        if queue.len() == 0 || !(has_paused || is_over || queue.has_batch()) {
            return (!is_over).then_some(None);
        }
        let (mut spans, dropped_count) =
            (queue.take_batch(), std::mem::take(&mut queue.dropped_count));
        drop(state);
        otlp::shift(&mut spans, skew_ns);
        let spans = otlp::encode(&resource, &spans).encode_to_vec();
        Some(Some(wire::RecordSpansResponse {
            spans,
            dropped_count,
        }))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Some(state) = self.driver.lock_unless_panicked().as_deref_mut()
            && self.queue(state).is_some()
        {
            state.telemetry.tracer.recording = None;
        }
    }
}

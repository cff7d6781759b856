//! Takes an agent's deliveries over the emulated links to a Scenario's application.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::{Stream, StreamExt, future, stream};
use leafward_client::transport::{BATCH_BYTES, wire_bytes};
use leafward_proto::v1alpha1 as wire;
use leafward_trace::Part;
use prost::Message;

use super::{Flow, Path};
use crate::clock::steady_ns;
use crate::driver::{NodeDriver, State};
use crate::store::{Journal, SavedQueue};
use crate::telemetry::{Outbound, delay_of, otlp};

/// Past this, the oldest deliveries are dropped, and the Scenario counts them as lost.
const OUTBOX_MAX_EVENTS: usize = 262_144;

/// An event stays here until it is across, so that a cut or a kill loses none.
pub struct Outbox {
    pub queue: SavedQueue,
    /// How many of them are under way.
    sent_count: usize,
    /// Of the one call that is served.
    watcher_id: u64,
    waker: Option<Waker>,
    pub dropped_count: u64,
    pub sent_bytes: u64,
}

impl Outbox {
    pub fn new(journal: Journal) -> Self {
        Outbox {
            queue: SavedQueue::new(SavedQueue::APPLICATION, journal, OUTBOX_MAX_EVENTS),
            sent_count: 0,
            watcher_id: 0,
            waker: None,
            dropped_count: 0,
            sent_bytes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, outbound: Outbound) {
        self.queue.push(outbound);
        self.dropped_count += self.queue.trim(self.sent_count).len() as u64;
        self.wake();
    }

    pub fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

type Batch = wire::WatchApplicationResponse;

#[derive(Clone)]
struct Watcher {
    driver: Arc<NodeDriver>,
    id: u64,
}

/// It ends at the stop, or when a newer call replaces it.
pub fn watch(driver: Arc<NodeDriver>) -> impl Stream<Item = Batch> {
    let (id, resource) = {
        let state = &mut *driver.lock();
        let new = || super::Experiment::new(state.disk.journal.clone());
        let outbox = &mut state.experiment.get_or_insert_with(new).outbox;
        outbox.watcher_id += 1;
        outbox.wake();
        (
            outbox.watcher_id,
            otlp::encode_resource(&state.telemetry.tracer.resource),
        )
    };
    let greeting = Batch {
        resource: resource.encode_to_vec(),
        application_at: driver.network.borrow().application_at.clone(),
        ..Batch::default()
    };
    let crossings = stream::unfold(Watcher { driver, id }, async |watcher| {
        let path = watcher
            .driver
            .uncut_path(|network| &network.to_application)
            .await;
        watcher
            .outbox(&mut watcher.driver.lock().experiment)?
            .sent_count = 0;
        let is_stopping = watcher.driver.lock().is_stopping;
        (!is_stopping).then(|| (watcher.clone().cross(path), watcher))
    });
    stream::iter([greeting]).chain(crossings.flatten())
}

impl Watcher {
    fn outbox<'a>(&self, experiment: &'a mut Option<super::Experiment>) -> Option<&'a mut Outbox> {
        Some(&mut experiment.as_mut()?.outbox).filter(|outbox| outbox.watcher_id == self.id)
    }

    /// Until the path changes.
    fn cross(self, path: Path) -> impl Stream<Item = Batch> {
        let (sender, driver) = (self.clone(), self.driver.clone());
        let batches =
            stream::poll_fn(move |context| sender.poll_batch(&mut sender.driver.lock(), context));
        let flow = Flow::new(&path, batches, |(batch, _)| wire_bytes(batch));
        flow.take_until(async move {
            driver
                .path_changed(&path, |network| &network.to_application)
                .await
        })
        .filter_map(move |(batch, sent_ns)| future::ready(self.confirm(batch, sent_ns)))
    }

    fn poll_batch(&self, state: &mut State, context: &Context<'_>) -> Poll<Option<(Batch, i64)>> {
        let Some(outbox) = self.outbox(&mut state.experiment) else {
            return Poll::Ready(None);
        };
        let (sent_ns, mut deliveries, mut size_bytes) = (steady_ns(), Vec::new(), 0);
        while size_bytes < BATCH_BYTES
            && let Some(Outbound { event, mut cause }) =
                outbox.queue.sendable(outbox.sent_count).next().cloned()
        {
            outbox.sent_count += 1;
            state.telemetry.tracer.wait(&mut cause, sent_ns);
            cause.until_ns = 0;
            let delivery = wire::TracedEvent {
                event: Some((&event).into()),
                cause: Some((&cause).into()),
            };
            size_bytes += delivery.encoded_len();
            deliveries.push(delivery);
        }
        if deliveries.is_empty() {
            outbox.waker = Some(context.waker().clone());
            return if state.is_stopping {
                Poll::Ready(None)
            } else {
                Poll::Pending
            };
        }
        let batch = Batch {
            sent_ns: sent_ns + state.clock.skew_ns,
            deliveries,
            ..Batch::default()
        };
        Poll::Ready(Some((batch, sent_ns)))
    }

    /// The batch is across the emulated links. The agent's metrics cannot see the real hop that is left.
    fn confirm(&self, batch: Batch, sent_ns: i64) -> Option<Batch> {
        let (now_ns, state) = (steady_ns(), &mut *self.driver.lock());
        let outbox = self.outbox(&mut state.experiment)?;
        outbox.sent_count -= batch.deliveries.len();
        outbox.sent_bytes += wire_bytes(&batch);
        for Outbound { event, cause } in outbox.queue.pop(batch.deliveries.len()) {
            let mut delay = delay_of(&cause);
            delay.add(Part::Idle, sent_ns - cause.until_ns);
            delay.add(Part::Transfer, now_ns - sent_ns);
            state
                .telemetry
                .figures
                .observe(&event.conclusion.rule, delay);
        }
        Some(batch)
    }
}

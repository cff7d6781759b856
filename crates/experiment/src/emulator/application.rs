//! Takes an agent's deliveries over the emulated links to a Scenario's application.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::{Stream, StreamExt, future, stream};
use leafward_client::transport::{BATCH_BYTES, wire_bytes};
use leafward_node_agent::extension::{OutboxReader, otlp};
use leafward_proto::v1alpha1::{TracedEvent, WatchApplicationResponse as Batch};
use prost::Message;

use super::flow::Flow;
use super::service::Emulator;
use super::usage::Load;

/// Streams a greeting, and then the deliveries. The stream ends when the agent stops, or when a
/// newer call replaces it.
pub fn watch(emulator: Arc<Emulator>) -> impl Stream<Item = Batch> {
    let resource = emulator
        .agent
        .with_tracer(|tracer| tracer.resource().clone());
    let greeting = Batch {
        resource: otlp::encode_resource(&resource).encode_to_vec(),
        application_at: emulator.network.borrow().application_at.clone(),
        ..Batch::default()
    };
    let outbox = emulator.agent.read_outbox();
    let by_path = stream::unfold((emulator, outbox), async |(emulator, outbox)| {
        let batches = send_over_next_path(&emulator, outbox.clone()).await?;
        Some((batches, (emulator, outbox)))
    });
    stream::iter([greeting]).chain(by_path.flatten())
}

/// Waits until the path to the application is not cut, and sends over it until it changes. A batch
/// leaves the outbox only once it has crossed the path, so a cut or a kill loses no event.
async fn send_over_next_path(
    emulator: &Emulator,
    outbox: OutboxReader,
) -> Option<impl Stream<Item = Batch> + use<>> {
    let mut networks = emulator.network.subscribe();
    let uncut = networks.wait_for(|network| !network.to_application.is_cut());
    let path = uncut.await.ok()?.to_application.clone();
    outbox.rewind()?;
    let reader = outbox.clone();
    let batches = stream::poll_fn(move |context| poll_batch(&reader, context));
    let flow = Flow::new(&path, batches.boxed(), |(batch, _)| Load {
        size_bytes: wire_bytes(batch),
        message_count: batch.deliveries.len() as u64,
    });
    let changed = async move { drop(networks.wait_for(|new| new.to_application != path).await) };
    Some(
        flow.take_until(changed)
            .filter_map(move |(batch, sent_ns)| {
                let confirmed = outbox.confirm(batch.deliveries.len(), wire_bytes(&batch), sent_ns);
                future::ready(confirmed.map(|()| batch))
            }),
    )
}

/// Also returns when the batch left, without the clock's skew.
fn poll_batch(outbox: &OutboxReader, context: &Context<'_>) -> Poll<Option<(Batch, i64)>> {
    let (mut batch, mut size_bytes) = (Batch::default(), 0);
    let departure = outbox.poll_batch(context, |event, trace| {
        let delivery = TracedEvent {
            event: Some(event.into()),
            cause: Some((&trace).into()),
        };
        size_bytes += delivery.encoded_len();
        batch.deliveries.push(delivery);
        size_bytes < BATCH_BYTES
    });
    Poll::Ready(std::task::ready!(departure).map(|(sent_ns, skew_ns)| {
        batch.sent_ns = sent_ns + skew_ns;
        (batch, sent_ns)
    }))
}

//! The runner's side of the `Experiment` service.

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use leafward_client::{Client, ClientError, decode_events, with_call_timeout};
use leafward_engine::Event;
use leafward_node_agent::extension::{
    ClockOffset, SpanQueue, Tracer, delay_of, delivery_message, otlp,
};
use leafward_proto::{DecodeError, required, v1alpha1 as wire};
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, receiver};
use leafward_trace::{Delay, Span};
use prost::Message;

use super::clock::AgentClock;
use super::{Setup, now_ns};

type Answer<T> = Result<T, ClientError>;
type Answers<T> = Answer<BoxStream<'static, Answer<T>>>;

#[derive(Debug)]
pub struct SpanBatch {
    pub spans: Vec<Span>,
    /// How many spans were dropped since the last batch, because the stream was read too slowly.
    pub dropped_count: u64,
}

/// An event that has reached the application.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub event: Event,
    pub delay: Delay,
    /// The last `transfer` and the `delivery`, which no agent can see. Empty if the trace is not
    /// sampled.
    pub spans: Vec<Span>,
}

/// Controls one agent's emulator. It follows the agent's clock, so that all times that go in or
/// come out are on the runner's own clock, [`now_ns`].
#[derive(Clone)]
pub struct EmulatorClient {
    client: Client,
    clock: AgentClock,
}

impl EmulatorClient {
    /// Sends the first setup, and then measures the clock, which that setup may have skewed.
    pub async fn connect(client: &Client, setup: &Setup) -> Answer<Self> {
        let first = Setup {
            measured: None,
            ..setup.clone()
        };
        with_call_timeout(client.experiment().set_up(first)).await?;
        let (client, clock) = (client.clone(), AgentClock::follow(client).await?);
        let emulator = EmulatorClient { client, clock };
        if setup.measured.is_some() {
            emulator.set_up(setup).await?;
        }
        Ok(emulator)
    }

    /// Returns the agent's clock minus the runner's.
    pub fn clock_offset(&self) -> ClockOffset {
        self.clock.offset()
    }

    /// Replaces the emulated network. A connection whose path has changed is closed.
    pub async fn set_up(&self, setup: &Setup) -> Answer<()> {
        let (mut setup, offset_ns) = (setup.clone(), self.clock.offset().offset_ns);
        if let Some(wire::Period { start_ns, end_ns }) = &mut setup.measured {
            [*start_ns, *end_ns] = [*start_ns, *end_ns].map(|ns| ns.saturating_add(offset_ns));
        }
        with_call_timeout(self.client.experiment().set_up(setup)).await?;
        Ok(())
    }

    /// The stream ends after [`Self::end_recording`], or when the agent stops.
    pub async fn record_spans(&self) -> Answers<SpanBatch> {
        let (request, clock) = (wire::RecordSpansRequest {}, self.clock.clone());
        let batches = with_call_timeout(self.client.experiment().record_spans(request)).await?;
        let batches = batches.map(move |batch| {
            let batch = batch.map_err(ClientError::Call)?;
            let spans = otlp::decode(
                decode(&batch.spans, "RecordSpansResponse.spans")?,
                clock.offset().offset_ns.saturating_neg(),
            );
            Ok(SpanBatch {
                spans,
                dropped_count: batch.dropped_count,
            })
        });
        Ok(batches.boxed())
    }

    pub async fn end_recording(&self) -> Answer<()> {
        let request = wire::EndRecordingRequest {};
        with_call_timeout(self.client.experiment().end_recording(request)).await?;
        Ok(())
    }

    /// Streams what this agent delivers. An event counts as arrived when the stream is polled for
    /// it.
    pub async fn watch_application(&self) -> Answers<Arrival> {
        let request = wire::WatchApplicationRequest {};
        let mut batches =
            with_call_timeout(self.client.experiment().watch_application(request)).await?;
        let greeting = batches.message().await.map_err(ClientError::Call)?;
        let mut application = Application::new(greeting.unwrap_or_default(), self.clock.clone())?;
        let arrivals = batches.flat_map(move |batch| match batch {
            Ok(batch) => stream::iter(application.receive(batch)),
            Err(status) => stream::iter(vec![Err(ClientError::Call(status))]),
        });
        Ok(arrivals.boxed())
    }

    /// Streams the events that the node itself makes. A loss of events is an error item.
    pub async fn watch_own_events(&self) -> Answers<Event> {
        let request = wire::WatchOwnEventsRequest {};
        let batches = with_call_timeout(self.client.experiment().watch_own_events(request)).await?;
        Ok(batches.map(decode_events).flat_map(stream::iter).boxed())
    }

    /// Sends steps of readings, and streams one answer for each step that the agent has taken.
    pub async fn stream_steps(
        &self,
        steps: impl Stream<Item = wire::TimedStep> + Send + 'static,
    ) -> Answers<()> {
        let clock = self.clock.clone();
        let steps = steps.map(move |mut step| {
            let offset_ns = clock.offset().offset_ns;
            step.due_ns = step.due_ns.map(|due_ns| due_ns.saturating_add(offset_ns));
            step
        });
        let answers = with_call_timeout(self.client.experiment().stream_steps(steps)).await?;
        Ok(answers.map_ok(drop).map_err(ClientError::Call).boxed())
    }

    /// Returns the bytes that this agent has put on each link of its paths, and its uplinks'
    /// clocks.
    pub async fn links(&self) -> Answer<wire::GetLinksResponse> {
        with_call_timeout(self.client.experiment().get_links(wire::GetLinksRequest {})).await
    }

    /// Returns what the agent has done so far in the setup's `measured` period.
    pub async fn usage(&self) -> Answer<wire::GetUsageResponse> {
        with_call_timeout(self.client.experiment().get_usage(wire::GetUsageRequest {})).await
    }
}

fn decode<M: Message + Default>(bytes: &[u8], field: &'static str) -> Answer<M> {
    M::decode(bytes).map_err(|error| {
        let cause = error.to_string();
        ClientError::Decode(DecodeError::Invalid { field, cause })
    })
}

/// Receives one agent's deliveries, and completes their traces.
struct Application {
    sender: Option<leafward_trace::Value>,
    tracer: Tracer,
    clock: AgentClock,
}

impl Application {
    fn new(greeting: wire::WatchApplicationResponse, clock: AgentClock) -> Answer<Self> {
        let resource = decode(&greeting.resource, "WatchApplicationResponse.resource")?;
        let mut resource = otlp::decode_resource(resource);
        let sender = resource.get(attribute::NODE).cloned();
        resource.0.retain(|(key, _)| key.starts_with("leafward."));
        resource.set(attribute::SERVICE_NAME, "leafward-application");
        resource.set(attribute::NODE, greeting.application_at.as_str());
        let mut tracer = Tracer::new(greeting.application_at.into(), resource);
        // The queue needs no bound, because it is emptied after each event.
        tracer.recording = Some(SpanQueue::new(usize::MAX, usize::MAX));
        Ok(Application {
            sender,
            tracer,
            clock,
        })
    }

    fn receive(&mut self, batch: wire::WatchApplicationResponse) -> Vec<Answer<Arrival>> {
        let (received_ns, clocks) = (now_ns(), self.clock.offset());
        let lag_ns = received_ns.saturating_sub(batch.sent_ns);
        let length_ns = lag_ns.saturating_add(clocks.offset_ns);
        let (here, tracer) = (self.tracer.node.clone(), &mut self.tracer);
        let arrivals = batch.deliveries.into_iter().map(|delivery| {
            let event: Event =
                required(delivery.event, "TracedEvent.event").map_err(ClientError::Decode)?;
            let mut trace = TraceContext::from(delivery.cause.unwrap_or_default());
            tracer.transfer(&mut trace, length_ns, received_ns, || {
                let mut attributes = delivery_message(&event);
                if let Some(sender) = &self.sender {
                    attributes.set(attribute::FROM, sender.clone());
                }
                attributes.set(attribute::TO, here.clone());
                attributes.with(attribute::UNCERTAINTY_NS, clocks.uncertainty_ns)
            });
            tracer.delivery(&trace, &event, receiver::APPLICATION);
            let spans = tracer.recording.as_mut().map(SpanQueue::take_batch);
            Ok(Arrival {
                event,
                delay: delay_of(&trace),
                spans: spans.unwrap_or_default(),
            })
        });
        arrivals.collect()
    }
}

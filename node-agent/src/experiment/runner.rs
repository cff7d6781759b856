//! The calls that a Scenario's runner makes. All times that go in or out are on its own clock.

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use leafward_client::{Client, ClientError, answer, encode_reading, unpack};
use leafward_engine::{Event, Reading};
use leafward_proto::{DecodeError, required, v1alpha1 as wire};
use leafward_protocol::TraceContext;
use leafward_trace::names::{attribute, receiver};
use leafward_trace::{Delay, Span};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::ResourceSpans;
use prost::Message;

use super::{AgentClock, ClockOffset, Setup, now_ns};
use crate::telemetry::{SpanQueue, Tracer, delay_of, delivery_message, otlp};

type Answers<T> = BoxStream<'static, Result<T, ClientError>>;

#[derive(Debug, Default)]
pub struct SpanBatch {
    pub spans: Vec<Span>,
    /// Since the last batch, because the stream was read too slowly.
    pub dropped_count: u64,
}

/// An event that has reached the application.
#[derive(Clone, Debug)]
pub struct Arrival {
    pub event: Event,
    pub delay: Delay,
    /// The last `transfer` and the `delivery`, which no agent can see; none if it is not sampled.
    pub spans: Vec<Span>,
}

#[derive(Clone, Debug, Default)]
pub struct TimedStep {
    /// The agent dates them anew.
    pub readings: Vec<Reading>,
    /// Where their delay starts; `None` for their arrival.
    pub due_ns: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkFigures {
    /// What this agent's connections have put on each link of their paths. Sum it over the agents.
    pub bytes: Vec<LinkBytes>,
    /// Of the links upwards that are up.
    pub clocks: Vec<LinkClock>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkBytes {
    /// Whose uplink it is.
    pub node: String,
    pub up_bytes: u64,
    pub down_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LinkClock {
    pub peer: String,
    /// The agent's clock less its peer's.
    pub offset: ClockOffset,
}

/// The calls of an agent's `Experiment` service.
pub struct ExperimentClient<'a>(pub &'a Client);

impl ExperimentClient<'_> {
    /// Replaces the emulated network. A connection whose path has changed is closed.
    pub async fn set_up(&self, setup: &Setup) -> Result<(), ClientError> {
        answer(self.0.experiment().set_up(wire::SetUpRequest::from(setup)))
            .await
            .map(drop)
    }

    /// It ends after [`Self::end_recording`], or at the agent's stop.
    pub async fn record_spans(
        &self,
        clock: &AgentClock,
    ) -> Result<Answers<SpanBatch>, ClientError> {
        let batches = answer(
            self.0
                .experiment()
                .record_spans(wire::RecordSpansRequest {}),
        )
        .await?;
        let clock = clock.clone();
        let batches = batches.map(move |batch| {
            let batch = batch.map_err(ClientError::Call)?;
            let mut spans = otlp::decode(decode::<ResourceSpans>(
                &batch.spans,
                "RecordSpansResponse.spans",
            )?);
            otlp::shift(&mut spans, clock.offset().offset_ns.saturating_neg());
            Ok(SpanBatch {
                spans,
                dropped_count: batch.dropped_count,
            })
        });
        Ok(batches.boxed())
    }

    pub async fn end_recording(&self) -> Result<(), ClientError> {
        answer(
            self.0
                .experiment()
                .end_recording(wire::EndRecordingRequest {}),
        )
        .await
        .map(drop)
    }

    /// What this agent delivers. An event has arrived when the stream is polled for it.
    pub async fn watch_application(
        &self,
        clock: &AgentClock,
    ) -> Result<Answers<Arrival>, ClientError> {
        let mut batches = answer(
            self.0
                .experiment()
                .watch_application(wire::WatchApplicationRequest {}),
        )
        .await?;
        let greeting = batches.message().await.map_err(ClientError::Call)?;
        let mut application = Application::new(greeting.unwrap_or_default(), clock.clone())?;
        let arrivals = batches.flat_map(move |batch| match batch {
            Ok(batch) => stream::iter(application.receive(batch)),
            Err(status) => stream::iter(vec![Err(ClientError::Call(status))]),
        });
        Ok(arrivals.boxed())
    }

    /// The events that the node itself makes. As with [`Client::watch_events`], a loss is an item.
    pub async fn watch_own_events(&self) -> Result<Answers<Event>, ClientError> {
        let batches = answer(
            self.0
                .experiment()
                .watch_own_events(wire::WatchOwnEventsRequest {}),
        )
        .await?;
        Ok(batches
            .flat_map(|batch| stream::iter(unpack(batch)))
            .boxed())
    }

    /// Gives one answer for each step, once it is done.
    pub async fn stream_timed_steps(
        &self,
        clock: &AgentClock,
        steps: impl Stream<Item = TimedStep> + Send + 'static,
    ) -> Result<Answers<()>, ClientError> {
        let clock = clock.clone();
        let steps = steps.map(move |step| wire::TimedStep {
            readings: step
                .readings
                .iter()
                .map(|reading| encode_reading(&reading.sensor, (&reading.value).into(), None))
                .collect(),
            due_ns: step
                .due_ns
                .map(|due_ns| due_ns.saturating_add(clock.offset().offset_ns)),
        });
        let answers = answer(self.0.experiment().stream_steps(steps)).await?;
        Ok(answers.map_ok(drop).map_err(ClientError::Call).boxed())
    }

    /// Returns once all the steps are done, with their number.
    pub async fn send_timed_steps(
        &self,
        clock: &AgentClock,
        steps: impl Stream<Item = TimedStep> + Send + 'static,
    ) -> Result<u64, ClientError> {
        let answers = self.stream_timed_steps(clock, steps).await?;
        answers
            .try_fold(0, |count, ()| std::future::ready(Ok(count + 1)))
            .await
    }

    pub async fn links(&self) -> Result<LinkFigures, ClientError> {
        let links = answer(self.0.experiment().get_links(wire::GetLinksRequest {})).await?;
        let bytes = links.bytes.into_iter().map(|link| LinkBytes {
            node: link.node,
            up_bytes: link.up_bytes,
            down_bytes: link.down_bytes,
        });
        let clocks = links.clocks.into_iter().map(|link| LinkClock {
            peer: link.peer,
            offset: ClockOffset {
                offset_ns: link.offset_ns,
                uncertainty_ns: link.uncertainty_ns,
            },
        });
        Ok(LinkFigures {
            bytes: bytes.collect(),
            clocks: clocks.collect(),
        })
    }
}

fn decode<M: Message + Default>(bytes: &[u8], field: &'static str) -> Result<M, ClientError> {
    M::decode(bytes).map_err(|error| {
        ClientError::Decode(DecodeError::Invalid {
            field,
            cause: error.to_string(),
        })
    })
}

/// The receiving end of one agent's deliveries.
struct Application {
    sender: Option<leafward_trace::Value>,
    tracer: Tracer,
    clock: AgentClock,
}

impl Application {
    fn new(
        greeting: wire::WatchApplicationResponse,
        clock: AgentClock,
    ) -> Result<Self, ClientError> {
        let mut resource = otlp::decode_resource(decode::<Resource>(
            &greeting.resource,
            "WatchApplicationResponse.resource",
        )?);
        let sender = resource.get(attribute::NODE).cloned();
        resource.0.retain(|(key, _)| key.starts_with("leafward."));
        resource.set(attribute::SERVICE_NAME, "leafward-application");
        resource.set(attribute::NODE, greeting.application_at.as_str());
        let mut tracer = Tracer::new(greeting.application_at.into(), resource);
        tracer.recording = Some(SpanQueue::new(usize::MAX, usize::MAX));
        Ok(Application {
            sender,
            tracer,
            clock,
        })
    }

    fn receive(
        &mut self,
        batch: wire::WatchApplicationResponse,
    ) -> Vec<Result<Arrival, ClientError>> {
        let (received_ns, clocks) = (now_ns(), self.clock.offset());
        let length_ns = received_ns
            .saturating_sub(batch.sent_ns)
            .saturating_add(clocks.offset_ns);
        let here = self.tracer.node.clone();
        let arrivals = batch.deliveries.into_iter().map(|delivery| {
            let event: Event =
                required(delivery.event, "TracedEvent.event").map_err(ClientError::Decode)?;
            let mut cause = TraceContext::from(delivery.cause.unwrap_or_default());
            self.tracer
                .transfer(&mut cause, length_ns, received_ns, || {
                    let mut attributes = delivery_message(&event);
                    self.sender
                        .iter()
                        .for_each(|sender| attributes.set(attribute::FROM, sender.clone()));
                    attributes
                        .with(attribute::TO, here.clone())
                        .with(attribute::UNCERTAINTY_NS, clocks.uncertainty_ns)
                });
            self.tracer.delivery(&cause, &event, receiver::APPLICATION);
            let spans = self.tracer.recording.as_mut().map(SpanQueue::take_batch);
            Ok(Arrival {
                event,
                delay: delay_of(&cause),
                spans: spans.unwrap_or_default(),
            })
        });
        arrivals.collect()
    }
}

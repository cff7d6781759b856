//! The `Application`, `Sensors` and `Control` gRPC services.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use leafward_client::Upstream;
use leafward_client::transport::BATCH_BYTES;
use leafward_engine::RawValue;
use leafward_proto::v1alpha1::application_server::Application;
use leafward_proto::v1alpha1::control_server::Control;
use leafward_proto::v1alpha1::sensors_server::Sensors;
use leafward_proto::v1alpha1::{self as wire, reading};
use leafward_proto::{decode_all, decode_time, required};
use leafward_recording::RecordedSensor;
use prost::Message;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use crate::driver::{ControlError, NodeDriver, State};
use crate::extension::AgentHandle;
use crate::http::body::{REQUEST_BYTES, reserve};
use crate::intake::{IntakeError, Item, Receipt};
use crate::link::{ROUTES, upper_end};
use crate::memory::Share;
use crate::pipeline::answer_each;
use crate::subscription::{EventBatch, Feed, Interest, Subscription};
use crate::telemetry::{Origin, TraceParent};

/// How often an unfinished flush checks whether a link that it waits for is down.
const FLUSH_CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// The memory that a decoded reading takes until it is answered, apart from its text.
const READING_BYTES: usize = 256;

/// The result of a gRPC method.
pub type Reply<T> = Result<Response<T>, Status>;
/// The stream that a gRPC method returns.
pub type Replies<T> = BoxStream<'static, Result<T, Status>>;

#[tonic::async_trait]
impl Application for AgentHandle {
    type StreamReadingsStream = Replies<wire::SendReadingsResponse>;
    type WatchEventsStream = Replies<wire::WatchEventsResponse>;
    type WatchDeliveriesStream = Replies<wire::WatchEventsResponse>;
    type WatchStatusStream = Replies<wire::AgentStatus>;

    async fn send_readings(
        &self,
        request: Request<wire::SendReadingsRequest>,
    ) -> Reply<wire::SendReadingsResponse> {
        let step = request.get_ref();
        let mut charge = self.driver.memory.pool(Share::Requests).charge();
        let size_bytes = REQUEST_BYTES + step.encoded_len() + step.readings.len() * READING_BYTES;
        reserve(&mut charge, size_bytes).map_err(Status::unavailable)?;
        let header = request.metadata().get(TraceParent::HEADER);
        let header = header.and_then(|header| header.to_str().ok());
        let origin = Origin::now(header.or(Some(&step.traceparent)));
        answer(self.intake.take(&items(&step.readings), origin).await).map(Response::new)
    }

    async fn stream_readings(
        &self,
        request: Request<Streaming<wire::SendReadingsRequest>>,
    ) -> Reply<Self::StreamReadingsStream> {
        let read =
            |step: wire::SendReadingsRequest| (step.readings, Origin::now(Some(&step.traceparent)));
        let steps = request.into_inner().map(move |step| step.map(read));
        Ok(Response::new(answer_each(self.intake.clone(), steps)))
    }

    async fn flush(&self, _: Request<wire::FlushRequest>) -> Reply<wire::FlushResponse> {
        // A gateway has every parent before its children.
        for driver in self.intake.drivers.iter().rev() {
            flush(driver).await?;
        }
        Ok(Response::new(wire::FlushResponse {}))
    }

    async fn watch_events(
        &self,
        request: Request<wire::WatchEventsRequest>,
    ) -> Reply<Self::WatchEventsStream> {
        watch(&self.driver, Feed::Subtree, request.into_inner())
    }

    async fn watch_deliveries(
        &self,
        request: Request<wire::WatchEventsRequest>,
    ) -> Reply<Self::WatchDeliveriesStream> {
        if request.get_ref().rule.is_empty() {
            return Err(Status::invalid_argument(
                "WatchEventsRequest.rule must name a rule",
            ));
        }
        watch(&self.driver, Feed::Deliveries, request.into_inner())
    }

    async fn get_status(&self, _: Request<wire::GetStatusRequest>) -> Reply<wire::AgentStatus> {
        Ok(Response::new(self.driver.status().into()))
    }

    async fn watch_status(
        &self,
        _: Request<wire::WatchStatusRequest>,
    ) -> Reply<Self::WatchStatusStream> {
        let start = (self.driver.clone(), self.driver.watch_status(), None);
        let statuses = stream::try_unfold(start, async |(driver, mut changes, last)| {
            while !driver.lock().is_stopping() {
                let status = driver.status();
                if last.as_ref() != Some(&status) {
                    let message = status.clone().into();
                    return Ok(Some((message, (driver, changes, Some(status)))));
                }
                drop(changes.changed().await);
            }
            Err(Status::unavailable("the agent has stopped"))
        });
        Ok(Response::new(statuses.boxed()))
    }
}

async fn flush(driver: &NodeDriver) -> Result<(), Status> {
    driver.all_saved().await;
    let drained = |state: &mut State| state.is_drained().then_some(());
    while timeout(FLUSH_CHECK_INTERVAL, driver.wait_for(drained))
        .await
        .is_err()
    {
        for route in ROUTES {
            if let Some(failure) = driver.lock().links.failure(route) {
                let peer = upper_end(route);
                let message = format!("its results wait for the link to its {peer}: {failure}");
                return Err(Status::unavailable(message));
            }
        }
    }
    Ok(())
}

#[tonic::async_trait]
impl Sensors for AgentHandle {
    async fn list(&self, _: Request<wire::ListSensorsRequest>) -> Reply<wire::SensorList> {
        let sensors = self
            .intake
            .sensors()
            .map_err(|error| Status::unavailable(error.to_string()))?;
        let key_of =
            |one: &RecordedSensor| Some((one.sensor.name.to_string(), one.recorded_as.clone()?));
        Ok(Response::new(wire::SensorList {
            sensors: sensors.iter().map(|one| (&*one.sensor).into()).collect(),
            recorded_as: sensors.iter().filter_map(key_of).collect(),
        }))
    }
}

/// Subscribes to a feed of events. The stream never ends without an error, so the caller knows to
/// reconnect.
pub fn watch(
    driver: &Arc<NodeDriver>,
    feed: Feed,
    request: wire::WatchEventsRequest,
) -> Reply<Replies<wire::WatchEventsResponse>> {
    let interest = Interest {
        feed,
        rule: Some(request.rule).filter(|rule| !rule.is_empty()),
        include_raised: request.include_raised,
        is_lossless: false,
    };
    let subscription = Subscription::open(driver.clone(), interest)
        .map_err(|error| Status::resource_exhausted(error.to_string()))?;
    let responses = subscription.flat_map(|batch| stream::iter(cut_by_size(&batch)));
    let end = Status::unavailable("the agent has stopped, or is no longer the root");
    let responses = responses.map(Ok).chain(stream::iter([Err(end)]));
    Ok(Response::new(responses.boxed()))
}

pub fn items(readings: &[wire::Reading]) -> Vec<Item<'_>> {
    let items = readings.iter().map(|reading| Item {
        sensor: &reading.sensor,
        value: match &reading.value {
            None => RawValue::Null,
            Some(reading::Value::Number(value)) => RawValue::Number(*value),
            Some(reading::Value::Integer(value)) => RawValue::Integer(*value),
            Some(reading::Value::Boolean(value)) => RawValue::Boolean(*value),
            Some(reading::Value::Text(text)) => RawValue::Text(text),
        },
        time: reading.time.map(decode_time),
        is_converted: reading.is_converted,
    });
    items.collect()
}

pub fn answer(outcome: Result<Receipt, IntakeError>) -> Result<wire::SendReadingsResponse, Status> {
    match outcome {
        Ok(receipt) => Ok(wire::SendReadingsResponse {
            taken_count: receipt.taken,
            empty_count: receipt.empty,
        }),
        Err(error @ IntakeError::Refused(_)) => Err(Status::invalid_argument(error.to_string())),
        Err(error @ IntakeError::Unavailable { .. }) => Err(Status::unavailable(error.to_string())),
    }
}

/// Splits a batch, because most gRPC clients refuse a message over 4 MiB.
fn cut_by_size(batch: &EventBatch) -> Vec<wire::WatchEventsResponse> {
    let mut responses = Vec::new();
    let mut response = wire::WatchEventsResponse {
        events: Vec::new(),
        lost_count: batch.lost_count,
    };
    let mut size_bytes = 0;
    for event in batch.events.iter().map(wire::Event::with_id) {
        if size_bytes >= BATCH_BYTES {
            responses.push(std::mem::take(&mut response));
            size_bytes = 0;
        }
        size_bytes += event.encoded_len();
        response.events.push(event);
    }
    responses.push(response);
    responses
}

#[tonic::async_trait]
impl Control for AgentHandle {
    async fn configure(
        &self,
        request: Request<wire::ConfigureRequest>,
    ) -> Reply<wire::ConfigureResponse> {
        let request = request.into_inner();
        let config = required(request.config, "ConfigureRequest.config")?;
        let upstream = Upstream {
            parent_url: request.parent_url,
            root_url: request.root_url,
            ancestor_urls: request.ancestor_urls,
        };
        self.driver.configure(config, &upstream)?;
        self.driver.all_saved().await;
        Ok(Response::new(wire::ConfigureResponse {}))
    }

    async fn set_rules(
        &self,
        request: Request<wire::SetRulesRequest>,
    ) -> Reply<wire::SetRulesResponse> {
        self.driver
            .set_rules(decode_all(request.into_inner().rules)?)?;
        self.driver.all_saved().await;
        Ok(Response::new(wire::SetRulesResponse {}))
    }
}

impl From<ControlError> for Status {
    fn from(error: ControlError) -> Self {
        match error {
            ControlError::OtherNode { .. }
            | ControlError::Unconfigured(_)
            | ControlError::NotRoot(_) => Status::failed_precondition(error.to_string()),
            _ => Status::invalid_argument(error.to_string()),
        }
    }
}

//! An agent's gRPC services, in terms of the engine's and the protocol's types.

use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use leafward_engine::{Event, RawValue, Time};
use leafward_proto::v1alpha1::application_client::ApplicationClient;
use leafward_proto::v1alpha1::control_client::ControlClient;
use leafward_proto::v1alpha1::experiment_client::ExperimentClient;
use leafward_proto::v1alpha1::{self as wire, reading};
use leafward_proto::{DecodeError, encode_all, encode_time};
use leafward_protocol::{NodeConfig, Report, RuleSpec};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

use crate::access::Credentials;
use crate::transport::{self, Dialler, MESSAGE_MAX_BYTES, UrlError};

/// For a call's answer, or for a stream to open. An open stream relies on keepalive instead.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the nodes above listen. The root takes no parent's URL, and ignores its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    pub parent_url: Option<String>,
    /// Needed only below the root's children, by rules that are delivered via the root.
    pub root_url: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AgentStatus {
    /// Differs after each start of the agent.
    pub incarnation: u64,
    /// `None` until the agent is configured.
    pub report: Option<Report>,
}

impl From<wire::AgentStatus> for AgentStatus {
    fn from(status: wire::AgentStatus) -> Self {
        AgentStatus {
            incarnation: status.incarnation,
            report: status.report.map(Into::into),
        }
    }
}

impl From<AgentStatus> for wire::AgentStatus {
    fn from(status: AgentStatus) -> Self {
        wire::AgentStatus {
            incarnation: status.incarnation,
            report: status.report.as_ref().map(Into::into),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("{}", transport::describe(.0))]
    Call(Status),
    #[error("the agent gave no answer within {} s", CALL_TIMEOUT.as_secs())]
    Timeout,
    #[error("the agent's answer cannot be read: {0}")]
    Decode(DecodeError),
    /// The stream of events goes on after this one.
    #[error("{0} events were lost, because they were read too slowly")]
    EventsLost(u64),
}

#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    bearer: Bearer,
}

/// Adds the token of the credentials, if they have one, to each call.
#[derive(Clone, Debug)]
pub struct Bearer(Option<Credentials>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = self.0.as_ref().and_then(Credentials::authorization) {
            request.metadata_mut().insert("authorization", value);
        }
        Ok(request)
    }
}

impl Client {
    /// Connects at the first call, and again after a failure. Needs a tokio runtime.
    pub fn connect_lazy(url: &str) -> Result<Client, ClientError> {
        let channel = Dialler::new(url, None)?.connect_lazy();
        Ok(Client::from_channel(channel, None))
    }

    /// The same over TLS, where only `node` can answer.
    pub fn connect_securely(
        url: &str,
        node: &str,
        credentials: &Credentials,
    ) -> Result<Client, ClientError> {
        let channel = Dialler::new(url, Some((credentials, node)))?.connect_lazy();
        Ok(Client::from_channel(channel, Some(credentials)))
    }

    /// Keepalive is then up to the channel, and so is [`Credentials::secure`].
    pub fn from_channel(channel: Channel, credentials: Option<&Credentials>) -> Client {
        let bearer = Bearer(credentials.cloned());
        Client { channel, bearer }
    }

    fn service(&self) -> InterceptedService<Channel, Bearer> {
        InterceptedService::new(self.channel.clone(), self.bearer.clone())
    }

    fn application(&self) -> ApplicationClient<InterceptedService<Channel, Bearer>> {
        ApplicationClient::new(self.service()).max_decoding_message_size(MESSAGE_MAX_BYTES)
    }

    pub fn experiment(&self) -> ExperimentClient<InterceptedService<Channel, Bearer>> {
        ExperimentClient::new(self.service()).max_decoding_message_size(MESSAGE_MAX_BYTES)
    }

    pub async fn configure(
        &self,
        config: &NodeConfig,
        upstream: &Upstream,
    ) -> Result<(), ClientError> {
        let request = wire::ConfigureRequest {
            config: Some(config.into()),
            parent_url: upstream.parent_url.clone(),
            root_url: upstream.root_url.clone(),
        };
        answer(ControlClient::new(self.service()).configure(request))
            .await
            .map(drop)
    }

    pub async fn set_rules(&self, rules: &[RuleSpec]) -> Result<(), ClientError> {
        let request = wire::SetRulesRequest {
            rules: encode_all(rules),
        };
        answer(ControlClient::new(self.service()).set_rules(request))
            .await
            .map(drop)
    }

    pub async fn status(&self) -> Result<AgentStatus, ClientError> {
        answer(self.application().get_status(wire::GetStatusRequest {}))
            .await
            .map(Into::into)
    }

    /// The status at once, and again when it changes.
    pub async fn watch_status(
        &self,
    ) -> Result<BoxStream<'static, Result<AgentStatus, ClientError>>, ClientError> {
        let statuses = answer(self.application().watch_status(wire::WatchStatusRequest {})).await?;
        Ok(statuses
            .map(|status| status.map(Into::into).map_err(ClientError::Call))
            .boxed())
    }

    /// The subtree's events. Every error but [`ClientError::EventsLost`] means that the stream is broken.
    pub async fn watch_events(
        &self,
        include_raised: bool,
    ) -> Result<BoxStream<'static, Result<Event, ClientError>>, ClientError> {
        let request = wire::WatchEventsRequest {
            include_raised,
            rule: String::new(),
        };
        let batches = answer(self.application().watch_events(request)).await?;
        Ok(batches
            .flat_map(|batch| stream::iter(unpack(batch)))
            .boxed())
    }

    /// What this node delivers of one rule. [`crate::RuleSubscriber`] gathers that from a whole tree.
    pub async fn watch_deliveries(
        &self,
        rule: &str,
        include_raised: bool,
    ) -> Result<BoxStream<'static, Result<Event, ClientError>>, ClientError> {
        let request = wire::WatchEventsRequest {
            include_raised,
            rule: rule.into(),
        };
        let batches = answer(self.application().watch_deliveries(request)).await?;
        Ok(batches
            .flat_map(|batch| stream::iter(unpack(batch)))
            .boxed())
    }

    /// Sends one step. A reading with no time is dated by the agent.
    pub async fn send_readings(
        &self,
        readings: &[(&str, RawValue<'_>, Option<Time>)],
    ) -> Result<(), ClientError> {
        let readings = readings
            .iter()
            .map(|&(sensor, value, time)| encode_reading(sensor, value, time))
            .collect();
        answer(self.application().send_readings(wire::SendReadingsRequest {
            readings,
            ..Default::default()
        }))
        .await
        .map(drop)
    }

    pub async fn stream_readings(
        &self,
        steps: impl Stream<Item = wire::SendReadingsRequest> + Send + 'static,
    ) -> Result<Streaming<wire::SendReadingsResponse>, ClientError> {
        answer(self.application().stream_readings(steps)).await
    }

    /// Waits until the agent's parent has all that the agent has queued. It has no deadline,
    /// because a long queue takes long; the agent gives up if its link stays down.
    pub async fn flush(&self) -> Result<(), ClientError> {
        self.application()
            .flush(wire::FlushRequest {})
            .await
            .map(drop)
            .map_err(ClientError::Call)
    }
}

pub async fn answer<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, ClientError> {
    let outcome = tokio::time::timeout(CALL_TIMEOUT, call)
        .await
        .map_err(|_| ClientError::Timeout)?;
    outcome.map(Response::into_inner).map_err(ClientError::Call)
}

pub fn unpack(batch: Result<wire::WatchEventsResponse, Status>) -> Vec<Result<Event, ClientError>> {
    let batch = match batch {
        Ok(batch) => batch,
        Err(status) => return vec![Err(ClientError::Call(status))],
    };
    let loss = (batch.lost_count > 0).then_some(Err(ClientError::EventsLost(batch.lost_count)));
    let events = batch
        .events
        .into_iter()
        .map(|event| event.try_into().map_err(ClientError::Decode));
    loss.into_iter().chain(events).collect()
}

pub fn encode_reading(sensor: &str, value: RawValue<'_>, time: Option<Time>) -> wire::Reading {
    let value = match value {
        RawValue::Null => None,
        RawValue::Boolean(value) => Some(reading::Value::Boolean(value)),
        RawValue::Integer(value) => Some(reading::Value::Integer(value)),
        RawValue::Number(value) => Some(reading::Value::Number(value)),
        RawValue::Text(text) => Some(reading::Value::Text(text.to_owned())),
    };
    wire::Reading {
        sensor: sensor.to_owned(),
        value,
        time: time.map(encode_time),
    }
}

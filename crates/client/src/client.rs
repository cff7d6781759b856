//! The client of an agent's gRPC services, in terms of the engine's and the protocol's types.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use leafward_engine::{Event, RawValue, Sensor, Time};
use leafward_proto::v1alpha1::application_client::ApplicationClient;
use leafward_proto::v1alpha1::control_client::ControlClient;
use leafward_proto::v1alpha1::experiment_client::ExperimentClient;
use leafward_proto::v1alpha1::sensors_client::SensorsClient;
use leafward_proto::v1alpha1::{self as wire, reading};
use leafward_proto::{DecodeError, decode_all, encode_all, encode_time};
use leafward_protocol::{NodeConfig, Report, RuleSpec};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::Questioner;
use crate::access::{Credentials, is_tls_error};
use crate::transport::{self, Connector, MESSAGE_MAX_BYTES, UrlError};

/// The longest wait for an answer, or for a stream to open. An open stream relies on keepalive
/// instead.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

pub type EventStream = BoxStream<'static, Result<Event, ClientError>>;

/// The URLs of the nodes above a node. The root has no parent, and ignores `root_url`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Upstream {
    pub parent_url: Option<String>,
    /// Used only by nodes below the root's children, for rules that are delivered via the root.
    pub root_url: Option<String>,
    /// Under failover: the ancestors above the parent, nearest first.
    pub ancestor_urls: Vec<String>,
}

impl Upstream {
    /// `url` gives the URL of a node by its name.
    pub fn of(config: &NodeConfig, url: impl Fn(&str) -> Option<String>) -> Self {
        let ancestors = config.failover.iter().flat_map(|it| &it.ancestors);
        Upstream {
            parent_url: config.parent.as_deref().and_then(&url),
            root_url: url(&config.root),
            ancestor_urls: ancestors.skip(1).map_while(|name| url(name)).collect(),
        }
    }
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
    /// The stream of events continues after this error.
    #[error("{0} events were lost, because they were read too slowly")]
    EventsLost(u64),
}

impl ClientError {
    /// Whether the call failed because the two ends disagree about TLS: one end does not use it, or
    /// does not accept the other end's credentials.
    pub fn is_tls_failure(&self) -> bool {
        let ClientError::Call(status) = self else {
            return false;
        };
        let mut causes = std::iter::successors(status.source(), |&cause| cause.source());
        status.code() == Code::Unauthenticated
            || causes.any(|cause| cause.downcast_ref().is_some_and(is_tls_error))
    }
}

/// A client of one agent. Clones share the connection.
///
/// A call fails if the agent gives no answer within 30 s. The client retries no call, but it
/// connects again at the next one.
#[derive(Clone, Debug)]
pub struct Client {
    channel: Channel,
    bearer: Bearer,
}

/// Adds the credentials' bearer token, if they have one, to each call.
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
        let channel = Connector::new(url, None)?.connect_lazy();
        Ok(Client::from_channel(channel, None))
    }

    /// Like [`Client::connect_lazy`], but over TLS. The agent must have the certificate of `node`.
    pub fn connect_tls(
        url: &str,
        node: &str,
        credentials: &Credentials,
    ) -> Result<Client, ClientError> {
        let channel = Connector::new(url, Some((credentials, node)))?.connect_lazy();
        Ok(Client::from_channel(channel, Some(credentials)))
    }

    /// Connects to `node` at `address`, over TLS if there are `credentials`.
    pub fn connect_to(
        address: SocketAddr,
        node: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Client, ClientError> {
        match credentials {
            Some(own) => Client::connect_tls(&format!("https://{address}"), node, own),
            None => Client::connect_lazy(&format!("http://{address}")),
        }
    }

    /// Uses a channel that the caller has made. The channel must provide keepalive, and TLS through
    /// [`Credentials::secure`].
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

    /// Returns a client of the agent's HTTP routes, on the same connection.
    pub fn questioner(&self) -> Questioner {
        Questioner::new(self.service())
    }

    /// Returns the sensors whose readings the agent takes, each with its name in recordings.
    pub async fn sensors(&self) -> Result<Vec<(Sensor, Option<String>)>, ClientError> {
        let mut client =
            SensorsClient::new(self.service()).max_decoding_message_size(MESSAGE_MAX_BYTES);
        let mut list = with_call_timeout(client.list(wire::ListSensorsRequest {})).await?;
        let sensors: Vec<Sensor> = decode_all(list.sensors).map_err(ClientError::Decode)?;
        let with_key = |sensor: Sensor| {
            let key = list.recorded_as.remove(&*sensor.name);
            (sensor, key)
        };
        Ok(sensors.into_iter().map(with_key).collect())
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
            ancestor_urls: upstream.ancestor_urls.clone(),
        };
        with_call_timeout(ControlClient::new(self.service()).configure(request))
            .await
            .map(drop)
    }

    pub async fn set_rules(&self, rules: &[RuleSpec]) -> Result<(), ClientError> {
        let request = wire::SetRulesRequest {
            rules: encode_all(rules),
        };
        with_call_timeout(ControlClient::new(self.service()).set_rules(request))
            .await
            .map(drop)
    }

    pub async fn status(&self) -> Result<AgentStatus, ClientError> {
        with_call_timeout(self.application().get_status(wire::GetStatusRequest {}))
            .await
            .map(Into::into)
    }

    /// Yields the current status, and then each change.
    pub async fn watch_status(
        &self,
    ) -> Result<BoxStream<'static, Result<AgentStatus, ClientError>>, ClientError> {
        let statuses =
            with_call_timeout(self.application().watch_status(wire::WatchStatusRequest {})).await?;
        Ok(statuses
            .map(|status| status.map(Into::into).map_err(ClientError::Call))
            .boxed())
    }

    /// Yields the events of the node's subtree. Every error except [`ClientError::EventsLost`]
    /// means that the stream is broken.
    pub async fn watch_events(&self, include_raised: bool) -> Result<EventStream, ClientError> {
        let request = wire::WatchEventsRequest {
            include_raised,
            rule: String::new(),
        };
        with_call_timeout(self.application().watch_events(request))
            .await
            .map(events_of)
    }

    /// Yields the events of one rule that this node delivers. [`crate::RuleSubscriber`] gathers
    /// them from a whole tree.
    pub async fn watch_deliveries(
        &self,
        rule: &str,
        include_raised: bool,
    ) -> Result<EventStream, ClientError> {
        let request = wire::WatchEventsRequest {
            include_raised,
            rule: rule.into(),
        };
        with_call_timeout(self.application().watch_deliveries(request))
            .await
            .map(events_of)
    }

    /// Sends readings that the agent processes as one step. The agent dates any reading that has no
    /// time.
    pub async fn send_readings(
        &self,
        readings: &[(&str, RawValue<'_>, Option<Time>)],
    ) -> Result<(), ClientError> {
        let readings = readings
            .iter()
            .map(|&(sensor, value, time)| encode_reading(sensor, value, time))
            .collect();
        with_call_timeout(self.application().send_readings(wire::SendReadingsRequest {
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
        with_call_timeout(self.application().stream_readings(steps)).await
    }

    /// Waits until the agent's parent has received everything that the agent has queued. The call
    /// has no timeout, because a long queue takes long to send. The agent ends the call if its link
    /// stays down.
    pub async fn flush(&self) -> Result<(), ClientError> {
        self.application()
            .flush(wire::FlushRequest {})
            .await
            .map(drop)
            .map_err(ClientError::Call)
    }
}

pub async fn with_call_timeout<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, ClientError> {
    let outcome = tokio::time::timeout(CALL_TIMEOUT, call)
        .await
        .map_err(|_| ClientError::Timeout)?;
    outcome.map(Response::into_inner).map_err(ClientError::Call)
}

fn events_of(batches: Streaming<wire::WatchEventsResponse>) -> EventStream {
    batches.map(decode_events).flat_map(stream::iter).boxed()
}

pub fn decode_events(
    batch: Result<wire::WatchEventsResponse, Status>,
) -> Vec<Result<Event, ClientError>> {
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
        is_converted: false,
    }
}

/// Encodes a value that is already as the rules are to see it, for the time of its arrival.
pub fn encode_converted_reading(sensor: &str, value: RawValue<'_>) -> wire::Reading {
    wire::Reading {
        is_converted: true,
        ..encode_reading(sensor, value, None)
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use tokio::io::AsyncWriteExt;
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;
    use crate::access::{Authority, Identity, accept, file};

    /// The certificate comes from `issuer`, and its holder trusts `trusted`.
    fn credentials(identity: Identity, issuer: &Authority, trusted: &Authority) -> Credentials {
        let mut files = issuer.issue(&identity, &[], SystemTime::now()).unwrap();
        files.insert(file::AUTHORITY.into(), trusted.certificate_pem().into());
        Credentials::new(&files).unwrap()
    }

    async fn call(address: SocketAddr, node: &str, own: &Credentials) -> ClientError {
        let client = Client::connect_to(address, node, Some(own)).unwrap();
        client.status().await.unwrap_err()
    }

    /// Makes the handshake of the node `hall` with each caller, and serves nothing.
    async fn listen(own: Credentials) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            // A second handle keeps each socket open, so that no reset overtakes the TLS alert.
            let mut sockets = Vec::new();
            while let Ok((tcp, _)) = listener.accept().await {
                let tcp = tcp.into_std().unwrap();
                sockets.push(tcp.try_clone().unwrap());
                if let Ok(mut stream) = accept(tcp.try_into().unwrap(), Some(&own)).await {
                    stream.shutdown().await.unwrap();
                }
            }
        });
        address
    }

    #[tokio::test]
    async fn a_failed_handshake_is_told_from_other_failures() {
        let [ours, other] = [(); 2].map(|()| Authority::generate(SystemTime::now()).unwrap());
        let hall = listen(credentials(Identity::Node("hall".into()), &ours, &ours)).await;
        let operator = |issuer, trusted| credentials(Identity::Operator, issuer, trusted);
        for (node, own, expected) in [
            (
                "hall",
                operator(&ours, &other),
                "the certificate is not from this Topology's CA",
            ),
            (
                "gate",
                operator(&ours, &ours),
                "another node answers at that address, by its certificate",
            ),
            (
                "hall",
                operator(&other, &ours),
                "the other end does not trust the CA of this end's certificate",
            ),
        ] {
            let error = call(hall, node, &own).await;
            assert!(error.is_tls_failure(), "{error:?}");
            assert_eq!(error.to_string(), expected);
        }

        let not_listening = TcpSocket::new_v4().unwrap();
        not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        for address in [hall, not_listening.local_addr().unwrap()] {
            let error = call(address, "hall", &operator(&ours, &ours)).await;
            assert!(!error.is_tls_failure(), "{error:?}");
        }
    }
}

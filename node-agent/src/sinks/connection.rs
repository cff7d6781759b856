//! The interface that each kind of sink implements, and the choice of the kind.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use leafward_endpoint::{EventFilter, Sink, SinkKind};
use leafward_engine::{ConclusionKey, Context, Event, Severity, Time};
use reqwest::header::HeaderMap;

use super::{alertmanager, mqtt, ntfy, slack, webhook};
use crate::telemetry::TraceParent;

/// An open connection to one sink.
///
/// An implementation only encodes and sends. The worker does the batching, the retries and the
/// timeout, and drops the connection after any failure. The cause of a failure is shown in statuses,
/// so it must hold nothing secret. Pass any text from the sink through [`quote`](super::answer::quote).
pub trait SinkConnection: Send {
    /// Turns an event into what the sink receives. It fails only if a template does.
    fn encode(&self, event: &Event, scope: &Scope) -> Result<Message, String>;

    /// Returns whether `send` takes more than one message at a time.
    fn takes_batches(&self) -> bool;

    /// Sends at least one message, and returns once the sink has confirmed them all.
    fn send<'a>(
        &'a mut self,
        messages: &'a [Message],
        parent: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>>;

    /// Describes how the sink has answered the last request that succeeded.
    fn last_answer(&self) -> String;

    /// Returns the pause that the sink asked for when it refused the last request.
    fn requested_pause(&self) -> Option<Duration> {
        None
    }

    /// Returns whether the sink may have taken events of the last request, although that failed.
    fn may_have_taken(&self, failure: &SendFailure) -> bool {
        matches!(failure, SendFailure::NoResponse(_))
    }

    /// Closes an idle connection, for protocols that announce this to the server.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async {})
    }
}

pub async fn open(sink: &Sink) -> Result<Box<dyn SinkConnection>, String> {
    let endpoint = &sink.endpoint()?;
    Ok(match &sink.kind {
        SinkKind::Webhook(settings) => Box::new(webhook::open(endpoint, settings)?),
        SinkKind::Mqtt(settings) => {
            Box::new(mqtt::open(endpoint, settings, sink.filter.expires_after).await?)
        }
        SinkKind::Alertmanager(settings) => Box::new(alertmanager::open(endpoint, settings).await?),
        SinkKind::Ntfy => Box::new(ntfy::open(endpoint)?),
        SinkKind::Slack => Box::new(slack::open(endpoint)?),
    })
}

/// Returns whether the sink gets this event, however old it is.
pub fn takes(filter: &EventFilter, event: &Event) -> bool {
    filter.takes_kind(event.kind.as_str())
        && filter.takes_severity(event.conclusion.severity().map(Severity::as_str))
}

/// What an encoding may depend on, besides the event.
#[derive(Clone, Default)]
pub struct Scope {
    /// Has the labels of the terms.
    pub context: Arc<Context>,
    pub now: Time,
    /// Whether the event was made up by `leafward notify`.
    pub is_test: bool,
}

/// One event in the form that its sink receives.
pub struct Message {
    pub key: ConclusionKey,
    pub body: Vec<u8>,
    /// The headers of an HTTP request. A batch has those of its first message.
    pub headers: HeaderMap,
    /// Empty unless the sink is a broker.
    pub topic: String,
    /// How long a broker may keep the message for a subscriber.
    pub lifetime: Option<Duration>,
}

impl Message {
    pub fn new(event: &Event, body: impl Into<Vec<u8>>) -> Self {
        Message {
            key: event.conclusion.key,
            body: body.into(),
            headers: HeaderMap::new(),
            topic: String::new(),
            lifetime: None,
        }
    }
}

pub enum SendFailure {
    /// The connection could not be made, or broke before the response.
    NoResponse(String),
    /// The sink may take the same events later, so they stay queued.
    Refused(String),
    /// The sink refused the request's content, so it may accept fewer events at a time. An event
    /// that it keeps refusing alone is set aside.
    RefusedBody(String),
}

impl SendFailure {
    pub fn into_cause(self) -> String {
        let (Self::NoResponse(cause) | Self::Refused(cause) | Self::RefusedBody(cause)) = self;
        cause
    }
}

impl From<String> for SendFailure {
    fn from(cause: String) -> Self {
        SendFailure::NoResponse(cause)
    }
}

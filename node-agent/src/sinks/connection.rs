//! The interface that each kind of sink implements, and the choice of the kind.

use std::time::Duration;

use futures::future::BoxFuture;
use leafward_endpoint::Sink;

use super::{mqtt, webhook};
use crate::telemetry::{OutboundEvent, TraceParent};

/// An open connection to one sink.
///
/// An implementation only sends. The worker does the batching, the retries and the timeout, and
/// drops the connection after any failure. The cause of a failure is shown in statuses, so it must
/// hold nothing secret. Pass any text from the sink through [`quote`](super::answer::quote).
pub trait SinkConnection: Send {
    /// Returns the name of this kind of sink in traces.
    fn receiver(&self) -> &'static str;

    /// Sends events, and returns once the sink has confirmed them all. `bodies` has each as JSON.
    fn send<'a>(
        &'a mut self,
        events: &'a [OutboundEvent],
        bodies: &'a [Vec<u8>],
        parent: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>>;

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
    Ok(match sink {
        Sink::Webhook(endpoint) => Box::new(webhook::open(endpoint)?),
        Sink::Mqtt { broker, topic } => Box::new(mqtt::open(broker, topic).await?),
    })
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

impl From<String> for SendFailure {
    fn from(cause: String) -> Self {
        SendFailure::NoResponse(cause)
    }
}

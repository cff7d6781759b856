//! Sends a test event to a sink once, without an agent. `leafward notify` uses this.

use std::sync::Arc;

use leafward_endpoint::{MqttSink, Sink, SinkKind};
use leafward_engine::{Context, Event};
use tokio::time::timeout;

use super::connection::{self, Scope, SendFailure};
use super::http::Format;
use super::mqtt::Encoder;
use super::webhook::Webhook;
use super::worker::SEND_TIMEOUT;

/// A made-up event on its way to one sink.
pub struct SinkTrial {
    sink: Sink,
    event: Event,
    scope: Scope,
}

/// What the templates of a sink make of a test event.
pub struct Rendering {
    /// `None` unless the sink is a broker.
    pub topic: Option<String>,
    pub body: String,
    /// Whether the receiver can tell the message from a real one.
    pub is_marked: bool,
}

impl SinkTrial {
    pub fn new(sink: &Sink, event: Event, context: Arc<Context>) -> Self {
        let mut sink = sink.clone();
        if let SinkKind::Mqtt(settings) = &mut sink.kind {
            // A test must not replace the real message that the broker keeps.
            *settings = Arc::new(MqttSink {
                is_retained: false,
                ..(**settings).clone()
            });
        }
        let scope = Scope {
            context,
            now: event.time,
            is_test: true,
        };
        SinkTrial { sink, event, scope }
    }

    /// Returns `None` for a sink without a `body` or a `payload`, whose message is always marked.
    pub fn render(&self) -> Result<Option<Rendering>, String> {
        let encode = |is_test| {
            let scope = Scope {
                is_test,
                ..self.scope.clone()
            };
            match &self.sink.kind {
                _ if self.sink.kind.body().is_none() => Ok(None),
                SinkKind::Mqtt(own) => Encoder::new(own)?.encode(&self.event, &scope).map(Some),
                SinkKind::Webhook(own) => Webhook::new(own)?
                    .encode(&self.event, &scope, None)
                    .map(Some),
                _ => Ok(None),
            }
        };
        let both = encode(true)?.zip(encode(false)?);
        Ok(both.map(|(test, real)| Rendering {
            is_marked: (&test.topic, &test.body, &test.headers)
                != (&real.topic, &real.body, &real.headers),
            body: String::from_utf8_lossy(&test.body).into_owned(),
            topic: Some(test.topic).filter(|topic| !topic.is_empty()),
        }))
    }

    /// Returns the sink's answer, or the cause of the failure. Neither holds anything secret.
    pub async fn send(&self) -> Result<String, String> {
        let exchange = async {
            let mut connection = connection::open(&self.sink).await?;
            let message = connection.encode(&self.event, &self.scope)?;
            let outcome = connection.send(&[message], None).await;
            outcome.map_err(SendFailure::into_cause)?;
            let answer = connection.last_answer();
            connection.close().await;
            Ok(answer)
        };
        let seconds = SEND_TIMEOUT.as_secs();
        let outcome = timeout(SEND_TIMEOUT, exchange).await;
        outcome.map_err(|_| format!("it has not answered within {seconds} s"))?
    }
}

//! The kinds of sink.

use std::sync::Arc;

use crate::Endpoint;

/// Where a rule's events go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sink {
    Webhook(Endpoint),
    Mqtt { broker: Endpoint, topic: Arc<str> },
}

impl Sink {
    pub fn endpoint(&self) -> &Endpoint {
        let (Sink::Webhook(endpoint)
        | Sink::Mqtt {
            broker: endpoint, ..
        }) = self;
        endpoint
    }

    pub fn endpoint_mut(&mut self) -> &mut Endpoint {
        let (Sink::Webhook(endpoint)
        | Sink::Mqtt {
            broker: endpoint, ..
        }) = self;
        endpoint
    }

    /// Returns the name of the sink in statuses and logs. It holds nothing secret.
    pub fn address(&self) -> String {
        match self {
            Sink::Webhook(endpoint) => endpoint.url.to_string(),
            Sink::Mqtt { broker, topic } => format!("{}/{topic}", broker.url),
        }
    }
}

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

    pub fn topic(&self) -> Option<&str> {
        match self {
            Sink::Webhook(_) => None,
            Sink::Mqtt { topic, .. } => Some(topic),
        }
    }
}

//! Subscribes an application to the events of one rule.
//!
//! Any node may deliver a rule's events, and the node changes as the rule moves. So a subscriber
//! attaches to every node, but only the delivering node has to be reachable.

use std::collections::{HashMap, HashSet};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use leafward_engine::{ConclusionKey, Event, EventKind, Time};
use tokio_stream::StreamMap;

use crate::client::EventStream;
use crate::{Backoff, Client, ClientError};

const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub enum SubscriptionUpdate {
    Event(Event),
    /// The node dropped events, because the subscriber read them too slowly.
    Lost {
        count: u64,
    },
    /// The connection to the node has failed. The subscriber keeps trying to attach.
    Detached {
        cause: String,
    },
    /// The connection is back after `Detached`. The conclusions that are raised on the node follow,
    /// and other events from the gap are missed.
    Reattached,
}

/// A stream of updates, each with the name of its node. Events are ordered only within one node.
pub struct RuleSubscriber {
    rule: Arc<str>,
    nodes: StreamMap<Arc<str>, BoxStream<'static, SubscriptionUpdate>>,
    deduplicator: EventDeduplicator,
}

impl RuleSubscriber {
    /// Tries each node once, and returns the subscriber with the number of nodes that answered.
    pub async fn attach(
        rule: &str,
        nodes: Vec<(Arc<str>, Client)>,
        include_raised: bool,
    ) -> (Self, usize) {
        let rule: Arc<str> = rule.into();
        let tries = nodes.into_iter().map(|(name, client)| {
            let rule = rule.clone();
            async move {
                let outcome = client.watch_deliveries(&rule, include_raised).await;
                (name, Attachment::new(client, rule, Some(outcome)))
            }
        });
        let attachments = futures::future::join_all(tries).await;
        let attached_count = attachments
            .iter()
            .filter(|(_, node)| matches!(node.outcome, Some(Ok(_))))
            .count();
        let nodes = attachments
            .into_iter()
            .map(|(name, node)| (name, node.into_stream()));
        let subscriber = RuleSubscriber {
            rule,
            nodes: nodes.collect(),
            deduplicator: EventDeduplicator::default(),
        };
        (subscriber, attached_count)
    }

    /// Replaces the set of nodes after an edit of the tree. A new node first yields the conclusions
    /// that are raised on it.
    pub fn set_nodes(&mut self, nodes: Vec<(Arc<str>, Client)>) {
        let mut gone: HashSet<Arc<str>> = self.nodes.keys().cloned().collect();
        for (name, client) in nodes {
            if !gone.remove(&name) {
                let attachment = Attachment::new(client, self.rule.clone(), None);
                self.nodes.insert(name, attachment.into_stream());
            }
        }
        gone.iter().for_each(|name| drop(self.nodes.remove(name)));
    }
}

/// The stream ends only if the subscriber has no nodes.
impl Stream for RuleSubscriber {
    type Item = (Arc<str>, SubscriptionUpdate);

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            match ready!(self.nodes.poll_next_unpin(context)) {
                Some((_, SubscriptionUpdate::Event(event)))
                    if !self.deduplicator.is_new(&event) => {}
                next => return Poll::Ready(next),
            }
        }
    }
}

type Outcome = Result<EventStream, ClientError>;

/// The subscription to one node.
struct Attachment {
    client: Client,
    rule: Arc<str>,
    /// The result of the last attempt to attach, or `None` if another attempt is due.
    outcome: Option<Outcome>,
    /// Set from a failure until [`SubscriptionUpdate::Reattached`] is yielded.
    is_detached: bool,
    backoff: Backoff,
}

impl Attachment {
    fn new(client: Client, rule: Arc<str>, outcome: Option<Outcome>) -> Self {
        Attachment {
            client,
            rule,
            outcome,
            is_detached: false,
            backoff: Backoff::new(RETRY_MIN, RETRY_MAX),
        }
    }

    fn into_stream(self) -> BoxStream<'static, SubscriptionUpdate> {
        stream::unfold(self, async |mut node| Some((node.next().await, node))).boxed()
    }

    async fn next(&mut self) -> SubscriptionUpdate {
        loop {
            let cause = match &mut self.outcome {
                None => {
                    if self.is_detached {
                        tokio::time::sleep(self.backoff.next_delay()).await;
                    }
                    self.outcome = Some(self.client.watch_deliveries(&self.rule, true).await);
                    continue;
                }
                Some(Ok(_)) if self.is_detached => {
                    self.is_detached = false;
                    self.backoff.reset();
                    return SubscriptionUpdate::Reattached;
                }
                Some(Ok(events)) => match events.next().await {
                    Some(Ok(event)) => return SubscriptionUpdate::Event(event),
                    Some(Err(ClientError::EventsLost(count))) => {
                        return SubscriptionUpdate::Lost { count };
                    }
                    Some(Err(error)) => error.to_string(),
                    None => "its agent has stopped".to_owned(),
                },
                Some(Err(error)) => error.to_string(),
            };
            self.outcome = None;
            if !std::mem::replace(&mut self.is_detached, true) {
                return SubscriptionUpdate::Detached { cause };
            }
        }
    }
}

/// Remembers the raised conclusions that were passed on and not yet cleared, because a new
/// subscription repeats them. A raise is passed on again if its conclusion has become unknown or
/// known in between, which its `missing` shows.
#[derive(Default)]
pub struct EventDeduplicator(HashMap<ConclusionKey, (Time, bool)>);

impl EventDeduplicator {
    pub fn is_new(&mut self, event: &Event) -> bool {
        let conclusion = &event.conclusion;
        let state = (conclusion.since, conclusion.unknown().is_some());
        if event.kind == EventKind::Cleared {
            self.0.remove(&conclusion.key);
            return true;
        }
        self.0.insert(conclusion.key, state) != Some(state)
    }
}

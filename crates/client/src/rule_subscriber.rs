//! The application's end of a rule's deliveries.
//!
//! Any node may be the one that delivers, and that changes as rules move. So a subscriber attaches
//! to all of them, and needs no node but that one to be reachable.

use std::collections::{HashMap, HashSet};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use leafward_engine::{ConclusionKey, Event, EventId, EventKind};
use tokio_stream::StreamMap;

use crate::{Backoff, Client, ClientError};

const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub enum News {
    Event(Event),
    /// The node dropped events, because they were read too slowly.
    Lost {
        count: u64,
    },
    /// The subscriber keeps trying.
    Detached {
        cause: String,
    },
    /// After `Detached`. What is raised on the node follows; other events of the gap are missed.
    Reattached,
}

/// A stream of news, each with its node's name. Only the events of one node have an order.
pub struct RuleSubscriber {
    rule: Arc<str>,
    nodes: StreamMap<Arc<str>, BoxStream<'static, News>>,
    seen: SeenEvents,
}

impl RuleSubscriber {
    /// Returns once each node has been tried, with the number that answered.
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
            seen: SeenEvents::default(),
        };
        (subscriber, attached_count)
    }

    /// Follows an edit of the tree. A new node begins with what is raised on it.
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

/// It ends only when it has no nodes.
impl Stream for RuleSubscriber {
    type Item = (Arc<str>, News);

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            match ready!(self.nodes.poll_next_unpin(context)) {
                Some((_, News::Event(event))) if !self.seen.is_news(&event) => {}
                next => return Poll::Ready(next),
            }
        }
    }
}

type Outcome = Result<BoxStream<'static, Result<Event, ClientError>>, ClientError>;

/// To one node.
struct Attachment {
    client: Client,
    rule: Arc<str>,
    /// Of the last try; `None` when another is due.
    outcome: Option<Outcome>,
    /// Set from a failure until [`News::Reattached`] is yielded.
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

    fn into_stream(self) -> BoxStream<'static, News> {
        stream::unfold(self, async |mut node| Some((node.next().await, node))).boxed()
    }

    async fn next(&mut self) -> News {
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
                    return News::Reattached;
                }
                Some(Ok(events)) => match events.next().await {
                    Some(Ok(event)) => return News::Event(event),
                    Some(Err(ClientError::EventsLost(count))) => return News::Lost { count },
                    Some(Err(error)) => error.to_string(),
                    None => "its agent has stopped".to_owned(),
                },
                Some(Err(error)) => error.to_string(),
            };
            self.outcome = None;
            if !std::mem::replace(&mut self.is_detached, true) {
                return News::Detached { cause };
            }
        }
    }
}

/// The raises that were passed on and not yet cleared, which a new subscription tells of again.
#[derive(Default)]
pub struct SeenEvents(HashMap<ConclusionKey, EventId>);

impl SeenEvents {
    pub fn is_news(&mut self, event: &Event) -> bool {
        let (key, id) = (event.conclusion.key, event.id());
        let before = match event.kind {
            EventKind::Raised => self.0.insert(key, id),
            EventKind::Cleared => self.0.remove(&key),
        };
        before != Some(id)
    }
}

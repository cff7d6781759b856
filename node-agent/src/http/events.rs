//! Streams events as JSON Lines: those of a subtree, or the deliveries of one rule.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::{Stream, StreamExt, stream};
use leafward_client::{Client, RuleSubscriber, SubscriptionUpdate};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{Refusal, Scope, ServedNodes, top_node};
use crate::subscription::{EventBatch, Feed, Interest, Subscription};

/// The limit is low because each such subscriber has a connection to every node.
const TREE_SUBSCRIBERS_MAX: usize = 32;
/// The HTTP server buffers 16 chunks for each connection, so their size decides what a stalled
/// subscriber costs. A chunk ends with the line that takes it past this size.
const CHUNK_BYTES: usize = 2 << 10;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct SubtreeQuery {
    rule: Option<String>,
    #[serde(default)]
    raised: bool,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct DeliveryQuery {
    #[serde(default)]
    raised: bool,
}

type Parsed<T> = Result<Query<T>, QueryRejection>;
type Reply = Result<Response, Refusal>;

impl From<QueryRejection> for Refusal {
    fn from(rejection: QueryRejection) -> Self {
        Refusal(StatusCode::BAD_REQUEST, rejection.body_text())
    }
}

pub fn routes(scope: Scope) -> Router<ServedNodes> {
    let permits = Arc::new(Semaphore::new(TREE_SUBSCRIBERS_MAX));
    let deliveries =
        async move |State(nodes), Path::<String>(rule), query: Parsed<DeliveryQuery>| {
            let raised = query?.raised;
            match scope {
                Scope::Node => subscribe(&nodes, Feed::Deliveries, Some(rule), raised),
                Scope::Tree => subscribe_to_tree(nodes, &rule, raised, permits).await,
            }
        };
    Router::new()
        .route("/v1/events", get(stream_subtree))
        .route("/v1/rules/{rule}/events", get(deliveries))
}

async fn stream_subtree(State(nodes): State<ServedNodes>, query: Parsed<SubtreeQuery>) -> Reply {
    let Query(SubtreeQuery { rule, raised }) = query?;
    subscribe(
        &nodes,
        Feed::Subtree,
        rule.filter(|rule| !rule.is_empty()),
        raised,
    )
}

fn subscribe(nodes: &ServedNodes, feed: Feed, rule: Option<String>, include_raised: bool) -> Reply {
    let interest = Interest {
        feed,
        rule,
        include_raised,
        is_lossless: false,
    };
    let subscription = Subscription::open(top_node(nodes), interest)
        .map_err(|error| Refusal(StatusCode::TOO_MANY_REQUESTS, error.to_string()))?;
    respond(subscription.flat_map(|batch| stream::iter(chunks(batch))))
}

async fn subscribe_to_tree(
    mut nodes: ServedNodes,
    rule: &str,
    include_raised: bool,
    permits: Arc<Semaphore>,
) -> Reply {
    let Ok(permit) = permits.try_acquire_owned() else {
        let error = format!(
            "the tree already has {TREE_SUBSCRIBERS_MAX} subscribers to its rules, which is the limit"
        );
        return Err(Refusal(StatusCode::TOO_MANY_REQUESTS, error));
    };
    let (subscriber, _) = RuleSubscriber::attach(rule, clients(&mut nodes), include_raised).await;
    respond(stream::unfold(
        (subscriber, nodes, permit),
        async |(mut subscriber, mut nodes, permit)| loop {
            tokio::select! {
                next = subscriber.next() => {
                    let (node, update) = next?;
                    return Some((update_line(&node, &update), (subscriber, nodes, permit)));
                }
                edit = nodes.changed() => {
                    edit.ok()?;
                    subscriber.set_nodes(clients(&mut nodes));
                }
            }
        },
    ))
}

fn clients(nodes: &mut ServedNodes) -> Vec<(Arc<str>, Client)> {
    nodes
        .borrow_and_update()
        .drivers
        .iter()
        .filter_map(|driver| Some((driver.name.clone(), Client::connect_lazy(&driver.url).ok()?)))
        .collect()
}

fn respond(lines: impl Stream<Item = serde_json::Result<Vec<u8>>> + Send + 'static) -> Reply {
    let headers = [(header::CONTENT_TYPE, "application/x-ndjson")];
    Ok((headers, Body::from_stream(lines)).into_response())
}

fn write_line(lines: &mut Vec<u8>, value: &impl serde::Serialize) -> serde_json::Result<()> {
    serde_json::to_writer(&mut *lines, value)?;
    lines.push(b'\n');
    Ok(())
}

/// Encodes each chunk only when it is asked for.
fn chunks(batch: EventBatch) -> impl Iterator<Item = serde_json::Result<Vec<u8>>> {
    let (mut events, mut lost_count) = (batch.events.into_iter(), batch.lost_count);
    let mut next_chunk = move || {
        let (mut lines, count) = (Vec::new(), std::mem::take(&mut lost_count));
        if count > 0 {
            write_line(&mut lines, &json!({"event": "lost", "count": count}))?;
        }
        while lines.len() < CHUNK_BYTES
            && let Some(event) = events.next()
        {
            write_line(&mut lines, &event)?;
        }
        lines.shrink_to_fit();
        Ok((!lines.is_empty()).then_some(lines))
    };
    std::iter::from_fn(move || next_chunk().transpose())
}

fn update_line(node: &str, update: &SubscriptionUpdate) -> serde_json::Result<Vec<u8>> {
    let mut line = Vec::new();
    let notice = match update {
        SubscriptionUpdate::Event(event) => return write_line(&mut line, event).map(|()| line),
        SubscriptionUpdate::Lost { count } => {
            json!({"event": "lost", "node": node, "count": count})
        }
        SubscriptionUpdate::Detached { cause } => {
            json!({"event": "detached", "node": node, "cause": cause})
        }
        SubscriptionUpdate::Reattached => json!({"event": "reattached", "node": node}),
    };
    Ok(format!("{notice}\n").into())
}

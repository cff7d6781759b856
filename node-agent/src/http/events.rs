//! Events as JSON Lines: a subtree's, or what is delivered of one rule.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::{Stream, StreamExt, stream};
use leafward_client::{Client, News, RuleSubscriber};
use serde_json::json;
use tokio::sync::Semaphore;

use super::{Scope, Site, failure, top};
use crate::subscription::{EventBatch, Interest, Source, Subscription};

/// Each has a connection to every node.
const TREE_SUBSCRIBERS_MAX: usize = 32;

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

pub fn routes(scope: Scope) -> Router<Site> {
    let places = Arc::new(Semaphore::new(TREE_SUBSCRIBERS_MAX));
    let deliveries =
        async move |State(site): State<Site>,
                    Path(rule): Path<String>,
                    query: Result<Query<DeliveryQuery>, QueryRejection>| match (
            query, scope,
        ) {
            (Err(rejection), _) => failure(StatusCode::BAD_REQUEST, rejection.body_text()),
            (Ok(query), Scope::Node) => {
                subscribe(&site, Source::Deliveries, Some(rule), query.raised)
            }
            (Ok(query), Scope::Tree) => subscribe_to_tree(site, &rule, query.raised, places).await,
        };
    Router::new()
        .route("/v1/events", get(stream_subtree))
        .route("/v1/rules/{rule}/events", get(deliveries))
}

async fn stream_subtree(
    State(site): State<Site>,
    query: Result<Query<SubtreeQuery>, QueryRejection>,
) -> Response {
    match query {
        Ok(Query(SubtreeQuery { rule, raised })) => subscribe(
            &site,
            Source::Subtree,
            rule.filter(|rule| !rule.is_empty()),
            raised,
        ),
        Err(rejection) => failure(StatusCode::BAD_REQUEST, rejection.body_text()),
    }
}

fn subscribe(site: &Site, source: Source, rule: Option<String>, include_raised: bool) -> Response {
    let interest = Interest {
        source,
        rule,
        include_raised,
        is_lossless: false,
    };
    match Subscription::open(top(site), interest) {
        Ok(subscription) => respond(subscription.map(|batch| batch_lines(&batch))),
        Err(error) => failure(StatusCode::TOO_MANY_REQUESTS, error),
    }
}

async fn subscribe_to_tree(
    mut site: Site,
    rule: &str,
    include_raised: bool,
    places: Arc<Semaphore>,
) -> Response {
    let Ok(place) = places.try_acquire_owned() else {
        let error = format!(
            "the tree already has {TREE_SUBSCRIBERS_MAX} subscribers to its rules, which is the limit"
        );
        return failure(StatusCode::TOO_MANY_REQUESTS, error);
    };
    let (subscriber, _) = RuleSubscriber::attach(rule, clients(&mut site), include_raised).await;
    respond(stream::unfold(
        (subscriber, site, place),
        async |(mut subscriber, mut site, place)| loop {
            tokio::select! {
                next = subscriber.next() => {
                    let (node, news) = next?;
                    return Some((news_line(&node, &news), (subscriber, site, place)));
                }
                edit = site.changed() => {
                    edit.ok()?;
                    subscriber.set_nodes(clients(&mut site));
                }
            }
        },
    ))
}

fn clients(site: &mut Site) -> Vec<(Arc<str>, Client)> {
    site.borrow_and_update()
        .stations
        .iter()
        .filter_map(|driver| Some((driver.name.clone(), Client::connect_lazy(&driver.url).ok()?)))
        .collect()
}

fn respond(lines: impl Stream<Item = serde_json::Result<Vec<u8>>> + Send + 'static) -> Response {
    (
        [(header::CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(lines),
    )
        .into_response()
}

fn batch_lines(batch: &EventBatch) -> serde_json::Result<Vec<u8>> {
    let mut lines = Vec::new();
    if batch.lost_count > 0 {
        serde_json::to_writer(
            &mut lines,
            &json!({"event": "lost", "count": batch.lost_count}),
        )?;
        lines.push(b'\n');
    }
    for event in &batch.events {
        serde_json::to_writer(&mut lines, event)?;
        lines.push(b'\n');
    }
    Ok(lines)
}

fn news_line(node: &str, news: &News) -> serde_json::Result<Vec<u8>> {
    let mut line = match news {
        News::Event(event) => serde_json::to_vec(event),
        News::Lost { count } => {
            serde_json::to_vec(&json!({"event": "lost", "node": node, "count": count}))
        }
        News::Detached { cause } => {
            serde_json::to_vec(&json!({"event": "detached", "node": node, "cause": cause}))
        }
        News::Reattached => serde_json::to_vec(&json!({"event": "reattached", "node": node})),
    }?;
    line.push(b'\n');
    Ok(line)
}

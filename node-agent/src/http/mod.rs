//! The HTTP routes, for one agent or for a whole tree.

mod readings;
mod status;

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::rejection::QueryRejection;
use axum::extract::{DefaultBodyLimit, FromRequest, Query, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::StreamExt;
use serde_json::json;
use tokio::sync::watch;

use crate::intake::{Intake, IntakeError};
use crate::station::Station;
use crate::subscription::{EventBatch, Interest, Subscription};
use crate::transport::READINGS_MAX_BYTES;

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const ROUTES: &str = "POST /v1/readings, and GET /v1/events, /v1/status, /healthz and /readyz";

/// The stations served, which an edit of the tree can change.
type Site = watch::Receiver<Arc<Intake>>;

pub fn routes(site: Site) -> Router {
    Router::new()
        .route(
            "/v1/readings",
            post(take_readings).layer(DefaultBodyLimit::max(READINGS_MAX_BYTES)),
        )
        .route("/v1/events", get(stream_events))
        .route(
            "/v1/status",
            get(async |State(site)| Json(status::describe(&top(&site)))),
        )
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .method_not_allowed_fallback(async || no_route(StatusCode::METHOD_NOT_ALLOWED))
        .fallback(async || no_route(StatusCode::NOT_FOUND))
        .with_state(site)
}

fn top(site: &Site) -> Arc<Station> {
    site.borrow().stations[0].clone()
}

fn failure(code: StatusCode, error: impl ToString) -> Response {
    (code, Json(json!({"error": error.to_string()}))).into_response()
}

fn no_route(code: StatusCode) -> Response {
    failure(code, format_args!("the routes are {ROUTES}"))
}

async fn readiness(State(site): State<Site>) -> (StatusCode, &'static str) {
    match top(&site).lock().is_ready() {
        true => (StatusCode::OK, "ok\n"),
        false => (
            StatusCode::SERVICE_UNAVAILABLE,
            "not configured yet, or stopping\n",
        ),
    }
}

/// The content type is not looked at: `curl -d` and many devices get it wrong.
async fn take_readings(State(site): State<Site>, request: Request) -> Response {
    let document = match read_body(request)
        .await
        .and_then(|body| readings::parse(&body).map_err(bad_request))
    {
        Ok(document) => document,
        Err((code, cause)) => {
            let error = format!("{cause}; nothing in this request was taken");
            return (code, Json(json!({"error": error, "taken": 0}))).into_response();
        }
    };
    let intake = site.borrow().clone();
    let outcome = match readings::items(&document) {
        Ok(items) => intake.take(&items).await,
        Err(refusals) => {
            intake.stations[0].lock().refused_reading_count += refusals.count as u64;
            Err(IntakeError::Refused(refusals))
        }
    };
    match &outcome {
        Ok(receipt) => Json(receipt).into_response(),
        Err(error @ IntakeError::Refused(refusals)) => {
            let body = json!({"error": error.to_string(), "taken": 0, "refused": refusals.shown});
            (StatusCode::BAD_REQUEST, Json(body)).into_response()
        }
        Err(error @ IntakeError::Unavailable { .. }) => {
            let body = json!({"error": error.to_string(), "taken": 0});
            (
                StatusCode::SERVICE_UNAVAILABLE,
                [(header::RETRY_AFTER, "1")],
                Json(body),
            )
                .into_response()
        }
    }
}

fn bad_request(cause: String) -> (StatusCode, String) {
    (StatusCode::BAD_REQUEST, cause)
}

async fn read_body(request: Request) -> Result<Bytes, (StatusCode, String)> {
    match tokio::time::timeout(BODY_TIMEOUT, Bytes::from_request(request, &())).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(rejection)) if rejection.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            let cause = format!(
                "the body is over the limit of {} MiB, so split it",
                READINGS_MAX_BYTES >> 20
            );
            Err((StatusCode::PAYLOAD_TOO_LARGE, cause))
        }
        Ok(Err(rejection)) => Err(bad_request(rejection.body_text())),
        Err(_) => Err((
            StatusCode::REQUEST_TIMEOUT,
            format!("the body took over {} s", BODY_TIMEOUT.as_secs()),
        )),
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct EventQuery {
    rule: Option<String>,
    #[serde(default)]
    raised: bool,
}

async fn stream_events(
    State(site): State<Site>,
    query: Result<Query<EventQuery>, QueryRejection>,
) -> Response {
    let interest = match query {
        Ok(Query(EventQuery { rule, raised })) => Interest {
            rule: rule.filter(|rule| !rule.is_empty()),
            include_raised: raised,
            is_lossless: false,
        },
        Err(rejection) => return failure(StatusCode::BAD_REQUEST, rejection.body_text()),
    };
    match Subscription::open(top(&site), interest) {
        Ok(subscription) => {
            let body = Body::from_stream(subscription.map(|batch| json_lines(&batch)));
            ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
        }
        Err(error) => failure(StatusCode::TOO_MANY_REQUESTS, error),
    }
}

fn json_lines(batch: &EventBatch) -> serde_json::Result<Vec<u8>> {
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

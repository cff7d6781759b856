//! The HTTP routes, for one agent or for a whole tree.

mod body;
mod events;
mod json_readings;
mod knowledge;
mod readings;
pub mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::json;
use tokio::sync::watch;

use crate::driver::NodeDriver;
use crate::intake::Intake;
use crate::telemetry::expose;

const ROUTES: &str = "POST /v1/readings, GET or POST /v1/sparql, and GET /v1/events, \
    /v1/rules/NAME/events, /v1/rules, /v1/knowledge, /v1/status, /metrics, /healthz and /readyz";

/// The stations served, which an edit of the tree can change.
type Site = watch::Receiver<Arc<Intake>>;

#[derive(Clone, Copy)]
pub enum Scope {
    Node,
    Tree,
}

pub fn routes(site: Site, scope: Scope) -> Router {
    let room = Arc::new(body::Room::new());
    let take =
        move |State(site): State<Site>, request: Request| readings::take(site, room, request);
    Router::new()
        .route("/v1/readings", post(take))
        .merge(events::routes(scope))
        .merge(knowledge::routes())
        .route(
            "/v1/status",
            get(async |State(site)| Json(status::describe(&top(&site)))),
        )
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .method_not_allowed_fallback(async || no_route(StatusCode::METHOD_NOT_ALLOWED))
        .fallback(async || no_route(StatusCode::NOT_FOUND))
        .with_state(site)
}

/// For a port that asks for no credential.
pub fn metrics_alone(driver: Arc<NodeDriver>) -> Router {
    Router::new()
        .route("/metrics", get(async move || expose(&[driver])))
        .fallback(async || failure(StatusCode::NOT_FOUND, "this port serves only GET /metrics"))
}

async fn metrics(State(site): State<Site>) -> Response {
    let intake = site.borrow().clone();
    expose(&intake.stations)
}

fn top(site: &Site) -> Arc<NodeDriver> {
    site.borrow().stations[0].clone()
}

fn failure(code: StatusCode, error: impl ToString) -> Response {
    (code, Json(json!({"error": error.to_string()}))).into_response()
}

fn no_route(code: StatusCode) -> Response {
    failure(code, format_args!("the routes are {ROUTES}"))
}

async fn readiness(State(site): State<Site>) -> (StatusCode, &'static str) {
    if top(&site).lock().is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "not configured yet, or stopping\n",
        )
    }
}

//! The HTTP routes, for one agent or for a whole tree.

pub mod body;
mod events;
pub mod influx;
mod inspection;
mod json_readings;
mod knowledge;
mod points;
mod readings;
pub mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::json;
use tokio::sync::watch;

use crate::driver::NodeDriver;
use crate::intake::Intake;
use crate::memory::Share;
use crate::telemetry::expose;

const ROUTES: &str = "POST /v1/readings, /api/v2/write and /write, GET or POST /v1/sparql, and GET \
    /v1/events, /v1/rules/NAME/events, /v1/rules, /v1/knowledge, /v1/status, /v1/alarms, \
    /v1/sensors, /v1/history, /v1/activity, /v1/rules/NAME, /v1/rules/NAME/why, /metrics, /ping, \
    /healthz and /readyz";

/// The nodes that a port serves. An edit of the tree can change them.
pub type ServedNodes = watch::Receiver<Arc<Intake>>;

/// Whether a port belongs to one agent, or to a [`Gateway`](crate::Gateway).
#[derive(Clone, Copy)]
pub enum Scope {
    Node,
    Tree,
}

pub fn routes(nodes: ServedNodes, scope: Scope) -> Router {
    let pool = top_node(&nodes).memory.pool(Share::Requests).clone();
    let budget = Arc::new(body::BodyBudget::new(pool));
    let influx_routes = influx::routes(&budget);
    let take = move |State(nodes): State<ServedNodes>, request: Request| {
        readings::take(nodes, budget, request)
    };
    Router::new()
        .route("/v1/readings", post(take))
        .merge(influx_routes)
        .merge(events::routes(scope))
        .merge(knowledge::routes())
        .merge(inspection::routes())
        .route(
            "/v1/status",
            get(async |State(nodes)| Json(status::describe(&top_node(&nodes)))),
        )
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .method_not_allowed_fallback(async || no_route(StatusCode::METHOD_NOT_ALLOWED))
        .fallback(async || no_route(StatusCode::NOT_FOUND))
        .with_state(nodes)
}

/// Returns the routes of the metrics port, which asks for no credential.
pub fn metrics_alone(driver: Arc<NodeDriver>) -> Router {
    Router::new()
        .route("/metrics", get(async move || expose(&[driver])))
        .fallback(async || {
            Refusal(
                StatusCode::NOT_FOUND,
                "this port serves only GET /metrics".into(),
            )
        })
}

async fn metrics(State(nodes): State<ServedNodes>) -> Response {
    let intake = nodes.borrow().clone();
    expose(&intake.drivers)
}

/// Returns the agent's own node, or a gateway's root.
fn top_node(nodes: &ServedNodes) -> Arc<NodeDriver> {
    nodes.borrow().drivers[0].clone()
}

/// Returns a header's value in lower case, or nothing if it is missing or not ASCII.
fn header_text(request: &Request, name: HeaderName) -> String {
    let text = request
        .headers()
        .get(name)
        .and_then(|value| value.to_str().ok());
    text.unwrap_or_default().to_ascii_lowercase()
}

/// Returns the `Content-Type` without its parameters.
fn media_type(request: &Request) -> String {
    let text = header_text(request, header::CONTENT_TYPE);
    text.split(';').next().unwrap_or_default().trim().into()
}

/// An error response. Its body is `{"error": MESSAGE}`.
struct Refusal(StatusCode, String);

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

fn no_route(code: StatusCode) -> Refusal {
    Refusal(code, format!("the routes are {ROUTES}"))
}

async fn readiness(State(nodes): State<ServedNodes>) -> (StatusCode, &'static str) {
    if top_node(&nodes).is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "not configured yet, or stopping\n",
        )
    }
}

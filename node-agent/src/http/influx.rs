//! Serves InfluxDB's routes for writing, and answers as the two versions of InfluxDB do.
//!
//! Unlike `POST /v1/readings`, these routes take the good readings of a request that also has bad
//! ones. Telegraf drops a batch that is refused, and one bad field would cost it all the others.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use leafward_recording::PointMatcher;
use serde_json::{Value, json};

use super::ServedNodes;
use super::body::BodyBudget;
use super::points::Points;
use super::readings::{ReadingsError, bad_request};
use crate::intake::{Intake, IntakeError, Item, STEPS_MAX};
use crate::telemetry::{Origin, TraceParent};

pub const WRITE_V1: &str = "/write";
pub const WRITE_V2: &str = "/api/v2/write";

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

pub(super) fn routes(budget: &Arc<BodyBudget>) -> Router<ServedNodes> {
    let route = |version| {
        let budget = budget.clone();
        post(move |State(nodes): State<ServedNodes>, request: Request| {
            answer(version, nodes, budget, request)
        })
    };
    Router::new()
        .route(WRITE_V1, route(Version::One))
        .route(WRITE_V2, route(Version::Two))
        .route("/ping", get(async || StatusCode::NO_CONTENT))
}

/// Returns the body of an error of version 2.
pub fn error_body(status: StatusCode, message: &str) -> Value {
    let code = match status.as_u16() {
        401 => "unauthorized",
        403 => "forbidden",
        413 => "request too large",
        415 => "unsupported media type",
        422 => "unprocessable entity",
        429 => "too many requests",
        500 => "internal error",
        503 => "unavailable",
        _ => "invalid",
    };
    json!({"code": code, "message": message})
}

async fn answer(
    version: Version,
    nodes: ServedNodes,
    budget: Arc<BodyBudget>,
    request: Request,
) -> Response {
    let (status, message) = match write(version, nodes, &budget, request).await {
        Ok(None) => return StatusCode::NO_CONTENT.into_response(),
        Ok(Some(partial)) if version == Version::One => (StatusCode::BAD_REQUEST, partial),
        Ok(Some(partial)) => (StatusCode::UNPROCESSABLE_ENTITY, partial),
        Err(error @ ReadingsError::Request(status, _)) => (status, error.to_string()),
        Err(ReadingsError::Intake(IntakeError::Unavailable { node, cause })) => {
            let message = format!("node {node} {cause}, so send the request again");
            (StatusCode::SERVICE_UNAVAILABLE, message)
        }
        // The sensors were edited after the values had been checked.
        Err(ReadingsError::Intake(IntakeError::Refused(refusals))) => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{refusals}; send the request again"),
        ),
    };
    let body = match version {
        Version::One => json!({"error": message}),
        Version::Two => error_body(status, &message),
    };
    let pause = matches!(status.as_u16(), 429 | 503).then_some([(header::RETRY_AFTER, "1")]);
    (status, pause, Json(body)).into_response()
}

/// Returns the message of a partial write, or `None` if the whole request was taken.
async fn write(
    version: Version,
    nodes: ServedNodes,
    budget: &BodyBudget,
    request: Request,
) -> Result<Option<String>, ReadingsError> {
    let uri = request.uri().clone();
    let traceparent = request.headers().get(TraceParent::HEADER).cloned();
    let (body, _reservation) = budget.read(request).await?;
    let unit_ns = unit_ns(version, &uri)?;
    let origin = Origin::now(traceparent.as_ref().and_then(|header| header.to_str().ok()));
    let intake = nodes.borrow().clone();
    let (sensors, now) = (intake.sensors()?, jiff::Timestamp::now().into());
    // Parsing runs on a blocking thread, because a large body would otherwise delay the links.
    let read = move || Points::read(&body, unit_ns, &PointMatcher::new(&sensors), now);
    let points = tokio::task::spawn_blocking(read).await.map_err(|error| {
        ReadingsError::Request(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    })?;
    count(&intake, &points);
    if let (Version::Two, Some(cause)) = (version, &points.malformed.first) {
        return Err(bad_request(cause.clone()));
    }
    let items = Vec::from_iter(points.readings.iter().map(|(sensor, value, time)| Item {
        sensor,
        value: value.into(),
        time: *time,
        is_converted: true,
    }));
    // InfluxDB's clients send up to 5,000 points at once, and would not split a refused batch.
    let mut rest = &items[..];
    while !rest.is_empty() {
        let steps = rest.chunk_by(|a, b| a.time == b.time).take(STEPS_MAX);
        let (part, later) = rest.split_at(steps.map(<[_]>::len).sum());
        intake.take(part, origin).await?;
        rest = later;
    }
    let dropped_count = points.malformed.count + points.refused.count;
    let cause = points
        .malformed
        .first
        .as_ref()
        .or(points.refused.first.as_ref());
    Ok(cause.map(|cause| format!("partial write: {cause} dropped={dropped_count}")))
}

fn unit_ns(version: Version, uri: &Uri) -> Result<i64, ReadingsError> {
    let mut parameters = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let precision = parameters
        .find(|(name, _)| name == "precision")
        .map(|(_, value)| value);
    Ok(match (precision.as_deref().unwrap_or_default(), version) {
        ("" | "ns", _) | ("n", Version::One) => 1,
        ("us", _) | ("u", Version::One) => 1_000,
        ("ms", _) => 1_000_000,
        ("s", _) => 1_000_000_000,
        ("m", Version::One) => 60_000_000_000,
        ("h", Version::One) => 3_600_000_000_000,
        (_, Version::One) => {
            return Err(bad_request(
                "the precision must be ns, u, ms, s, m or h".into(),
            ));
        }
        (_, Version::Two) => {
            return Err(bad_request("the precision must be ns, us, ms or s".into()));
        }
    })
}

fn count(intake: &Intake, points: &Points) {
    let metrics = &mut intake.drivers[0].lock().telemetry.metrics;
    metrics.refused_reading_count += (points.malformed.count + points.refused.count) as u64;
    let unused_count = metrics.unused_field_count.get_or_insert(0);
    if let (0, Some(key)) = (*unused_count, &points.unused.first) {
        tracing::warn!(
            "no sensor takes the field {key:?} with its tags; such fields are passed over, and \
             counted in leafward_influx_fields_unused_total"
        );
    }
    *unused_count += points.unused.count as u64;
}

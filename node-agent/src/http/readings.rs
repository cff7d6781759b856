//! Handles `POST /v1/readings`: detects the format of the body, and builds the response.

use std::str::FromStr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, Request};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use leafward_recording::{Batch, Format, OptionStyle, Options, Reader};
use serde_json::json;

use super::body::BodyBudget;
use super::{ServedNodes, json_readings, media_type};
use crate::intake::{Intake, IntakeError, Item, Receipt};
use crate::telemetry::{Origin, TraceParent};

const CURL_DEFAULT_TYPE: &str = "application/x-www-form-urlencoded";

/// The query parameters, which mirror the flags of the commands that read recordings.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Parameters {
    /// Stands in for the name of a recording's file, without its extension. The name is the key of
    /// a single series, and a sensor recorded as `name/key` takes precedence over one recorded as
    /// `key`.
    #[serde(default)]
    name: String,
    time_zone: Option<String>,
    date_order: Option<String>,
    time_unit: Option<String>,
    decimal_mark: Option<String>,
}

#[derive(serde::Serialize)]
pub struct Answer {
    #[serde(flatten)]
    receipt: Receipt,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Why none of the readings in a request were accepted.
#[derive(Debug, thiserror::Error)]
pub enum ReadingsError {
    #[error("{1}; nothing in this request was taken")]
    Request(StatusCode, String),
    #[error(transparent)]
    Intake(#[from] IntakeError),
}

pub async fn take(
    nodes: ServedNodes,
    budget: Arc<BodyBudget>,
    request: Request,
) -> Result<Json<Answer>, ReadingsError> {
    let media_type = media_type(&request);
    let uri = request.uri().clone();
    let traceparent = request.headers().get(TraceParent::HEADER).cloned();
    let (body, _reservation) = budget.read(request).await?;
    let origin = Origin::now(traceparent.as_ref().and_then(|header| header.to_str().ok()));
    let intake = nodes.borrow().clone();
    let format = format_of(&media_type, &body)?;
    if format == Format::Json && !is_json_lines(&media_type) {
        return take_json(&intake, &body, origin).await.map(Json);
    }
    let may_have_lost_line_ends = media_type == CURL_DEFAULT_TYPE && !body.contains(&b'\n');
    let mut batch = read_batch(&intake, body, format, &uri).await;
    if let Err(ReadingsError::Request(_, cause)) = &mut batch {
        count_refused(&intake, 1);
        if may_have_lost_line_ends && format != Format::Senml {
            *cause += " (`curl -d @FILE` drops line ends, and `--data-binary @FILE` keeps them)";
        }
    }
    let batch = batch?;
    let items: Vec<_> = batch
        .readings
        .iter()
        .map(|(sensor, value, time)| Item {
            sensor,
            value: value.into(),
            time: *time,
            is_converted: true,
        })
        .collect();
    let mut receipt = intake.take(&items, origin).await?;
    receipt.empty = receipt.empty.saturating_add(batch.empty_count);
    let warnings = batch.warnings;
    Ok(Json(Answer { receipt, warnings }))
}

fn is_json_lines(media_type: &str) -> bool {
    media_type.ends_with("ndjson") || media_type.ends_with("jsonl")
}

/// Determines the body's format. The media type decides only if it is one that no client sends by
/// default, because `curl -d` and many devices send the same type for every body. Otherwise the
/// format is detected from the body.
fn format_of(media_type: &str, body: &[u8]) -> Result<Format, ReadingsError> {
    Ok(match media_type {
        _ if body.trim_ascii().is_empty() => Format::Json,
        "application/senml+json" | "application/sensml+json" => Format::Senml,
        "text/turtle" | "application/x-turtle" | "application/n-triples" => Format::Turtle,
        "text/csv" | "text/tab-separated-values" => Format::Table,
        other
            if ["xml", "cbor", "exi", "ld+json", "form-data"]
                .iter()
                .any(|end| other.ends_with(end)) =>
        {
            let cause =
                format!("{other} is not read here, so send JSON, SenML in JSON, CSV or Turtle");
            return Err(ReadingsError::Request(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                cause,
            ));
        }
        _ => Format::of_body(body),
    })
}

async fn take_json(intake: &Intake, body: &[u8], origin: Origin) -> Result<Answer, ReadingsError> {
    let mut document = json_readings::parse(body).map_err(bad_request)?;
    let warnings = Vec::from_iter(document.warning());
    let items = document
        .items()
        .inspect_err(|refusals| count_refused(intake, refusals.count))
        .map_err(IntakeError::Refused)?;
    let receipt = intake.take(&items, origin).await?;
    Ok(Answer { receipt, warnings })
}

async fn read_batch(
    intake: &Intake,
    body: Vec<u8>,
    format: Format,
    uri: &Uri,
) -> Result<Batch, ReadingsError> {
    let Query(given) = Query::<Parameters>::try_from_uri(uri)
        .map_err(|rejection| bad_request(rejection.body_text()))?;
    // URL decoding turns the plus sign of an offset such as `+01:00` into a space, so restore it.
    let time_zone = given.time_zone.map(|zone| zone.replace(' ', "+"));
    let options = Options {
        time_zone: parsed("time-zone", time_zone)?,
        date_order: parsed("date-order", given.date_order)?,
        time_unit: parsed("time-unit", given.time_unit)?,
        decimal_mark: parsed("decimal-mark", given.decimal_mark)?,
        style: OptionStyle::QueryParameters,
    };
    let sensors = intake.sensors()?;
    let now = jiff::Timestamp::now().into();
    // Parsing runs on a blocking thread, because a large body would otherwise delay the links'
    // tasks.
    let read = move || Reader::new(&sensors, options).read_body(&body, format, &given.name, now);
    tokio::task::spawn_blocking(read)
        .await
        .map_err(|error| {
            ReadingsError::Request(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
        })?
        .map_err(|error| bad_request(error.to_string()))
}

fn parsed<T: FromStr<Err = &'static str>>(
    name: &str,
    text: Option<String>,
) -> Result<Option<T>, ReadingsError> {
    text.map(|text| text.parse())
        .transpose()
        .map_err(|cause| bad_request(format!("?{name}: {cause}")))
}

impl IntoResponse for ReadingsError {
    fn into_response(self) -> Response {
        let mut body = json!({"error": self.to_string(), "taken": 0});
        let code = match self {
            ReadingsError::Request(code, _) => code,
            ReadingsError::Intake(IntakeError::Refused(refusals)) => {
                body["refused"] = json!(refusals.shown);
                StatusCode::BAD_REQUEST
            }
            ReadingsError::Intake(IntakeError::Unavailable { .. }) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        };
        let is_temporary = matches!(code.as_u16(), 429 | 503);
        let pause = is_temporary.then_some([(header::RETRY_AFTER, "1")]);
        (code, pause, Json(body)).into_response()
    }
}

fn count_refused(intake: &Intake, count: usize) {
    let metrics = &mut intake.drivers[0].lock().telemetry.metrics;
    metrics.refused_reading_count += count as u64;
}

pub fn bad_request(cause: String) -> ReadingsError {
    ReadingsError::Request(StatusCode::BAD_REQUEST, cause)
}

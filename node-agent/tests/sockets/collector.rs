//! A test server that acts as an OTLP collector, for gRPC, protobuf and JSON, and also as a
//! webhook.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::routing::post;
use leafward_node_agent::Export;
use leafward_trace::{Reader, Span};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use prost::Message;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::fixture::soon;

/// How the collector answers a request. Each protocol encodes the answer in its own way.
#[derive(Clone, Copy, Default)]
pub enum Answer {
    #[default]
    Success,
    BadRequest,
    RetryAfter(Duration),
    /// A partial success that rejects this many spans.
    Reject(i64),
}

#[derive(Clone, Default)]
pub struct Received {
    /// When each request for spans arrived, and its `authorization` header.
    pub requests: Vec<(Instant, String)>,
    /// The spans of all requests, whatever the answer was.
    pub spans: Vec<Span>,
    /// The requests as JSON, concatenated and keyed by their `content-type` and `api-key` headers.
    pub bodies: BTreeMap<String, String>,
    /// The `traceparent` header of each call to the webhook.
    pub traceparents: Vec<String>,
}

#[derive(Clone)]
pub struct Collector {
    pub url: String,
    /// The answer to the first request. Later requests succeed.
    first_answer: Answer,
    received: Arc<watch::Sender<Received>>,
}

fn header(headers: &HeaderMap, name: &str) -> String {
    headers
        .get(name)
        .map_or("", |value| value.to_str().unwrap())
        .to_owned()
}

fn partial_success(rejected_spans: i64) -> ExportTraceServiceResponse {
    ExportTraceServiceResponse {
        partial_success: Some(ExportTracePartialSuccess {
            rejected_spans,
            error_message: "too old".into(),
        }),
    }
}

impl Collector {
    pub async fn start() -> Collector {
        Collector::answering(Answer::Success).await
    }

    pub async fn answering(first_answer: Answer) -> Collector {
        Collector::on(
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
            first_answer,
        )
    }

    pub fn on(listener: TcpListener, first_answer: Answer) -> Collector {
        let collector = Collector {
            url: format!("http://{}", listener.local_addr().unwrap()),
            first_answer,
            received: Arc::default(),
        };
        let traces = async |State(collector): State<Collector>, headers: HeaderMap, body: Bytes| {
            let is_json = header(&headers, "content-type") == "application/json";
            let request = if is_json {
                serde_json::from_slice(&body).unwrap()
            } else {
                ExportTraceServiceRequest::decode(body).unwrap()
            };
            match collector.take(&headers, &request) {
                Answer::Success => StatusCode::OK.into_response(),
                Answer::BadRequest => StatusCode::BAD_REQUEST.into_response(),
                Answer::RetryAfter(pause) => {
                    let headers = [("retry-after", pause.as_secs().to_string())];
                    (StatusCode::TOO_MANY_REQUESTS, headers).into_response()
                }
                // OTLP/JSON writes a 64-bit integer as a string.
                Answer::Reject(count) if is_json => {
                    format!(r#"{{"partialSuccess": {{"rejectedSpans": "{count}"}}}}"#)
                        .into_response()
                }
                Answer::Reject(count) => partial_success(count).encode_to_vec().into_response(),
            }
        };
        let hook = async |State(collector): State<Collector>, headers: HeaderMap| {
            collector.received.send_modify(|received| {
                received.traceparents.push(header(&headers, "traceparent"))
            });
        };
        let routes = Router::new()
            .route("/v1/traces", post(traces))
            .route("/hook", post(hook))
            .fallback_service(TraceServiceServer::new(collector.clone()))
            .with_state(collector.clone());
        tokio::spawn(axum::serve(listener, routes).into_future());
        collector
    }

    /// Records a request, and returns the answer to give. The spans are serialized to
    /// OpenTelemetry's own JSON and read back, which also tests our trace reader.
    fn take(&self, headers: &HeaderMap, request: &ExportTraceServiceRequest) -> Answer {
        let is_first = self.received.borrow().requests.is_empty();
        let json = serde_json::to_string(request).unwrap();
        let key = format!(
            "{} {}",
            header(headers, "content-type"),
            header(headers, "api-key")
        );
        self.received.send_modify(|received| {
            received
                .spans
                .extend(Reader::new(json.as_bytes()).map(Result::unwrap));
            *received.bodies.entry(key).or_default() += &json;
            received
                .requests
                .push((Instant::now(), header(headers, "authorization")));
        });
        if is_first {
            self.first_answer
        } else {
            Answer::Success
        }
    }

    pub fn now(&self) -> Received {
        self.received.borrow().clone()
    }

    pub async fn when(&self, is_enough: impl Fn(&Received) -> bool) -> Received {
        soon(self.received.subscribe().wait_for(is_enough))
            .await
            .unwrap()
            .clone()
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> Result<tonic::Response<ExportTraceServiceResponse>, tonic::Status> {
        let headers = request.metadata().clone().into_headers();
        match self.take(&headers, request.get_ref()) {
            Answer::Success => Ok(tonic::Response::new(Default::default())),
            Answer::BadRequest => Err(Status::invalid_argument("")),
            Answer::RetryAfter(pause) => {
                let details = ErrorDetails::with_retry_info(Some(pause));
                Err(Status::with_error_details(
                    Code::ResourceExhausted,
                    "",
                    details,
                ))
            }
            Answer::Reject(count) => Ok(tonic::Response::new(partial_success(count))),
        }
    }
}

/// Returns the settings for exporting to `url`. The names in `variables` omit the prefix `OTEL_`.
pub fn export(url: &str, variables: &[(&str, &str)]) -> Option<Export> {
    let usual = [
        ("EXPORTER_OTLP_ENDPOINT", url),
        ("BSP_SCHEDULE_DELAY", "10"),
    ];
    let lookup = |name: &str| {
        let found = variables
            .iter()
            .chain(&usual)
            .find(|(short, _)| format!("OTEL_{short}") == name);
        found.map(|(_, value)| (*value).to_owned())
    };
    Export::from_variables(lookup).unwrap()
}

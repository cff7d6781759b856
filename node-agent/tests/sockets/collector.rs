//! An OTLP collector for gRPC, protobuf and JSON, which is also a webhook.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use leafward_node_agent::Export;
use leafward_trace::{Reader, Span};
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use prost::Message;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::fixture::soon;

#[derive(Clone, Default)]
pub struct Received {
    pub spans: Vec<Span>,
    /// The body of each request, by its content type and its `api-key`.
    pub bodies: BTreeMap<String, String>,
    /// The `traceparent` header of each call to the webhook.
    pub traceparents: Vec<String>,
}

#[derive(Clone)]
pub struct Collector {
    pub url: String,
    received: Arc<watch::Sender<Received>>,
}

fn header(headers: &HeaderMap, name: &str) -> String {
    headers
        .get(name)
        .map_or("", |value| value.to_str().unwrap())
        .to_owned()
}

impl Collector {
    pub async fn start() -> Collector {
        Collector::on(TcpListener::bind("127.0.0.1:0").await.unwrap())
    }

    pub fn on(listener: TcpListener) -> Collector {
        let collector = Collector {
            url: format!("http://{}", listener.local_addr().unwrap()),
            received: Arc::default(),
        };
        let traces = async |State(collector): State<Collector>, headers: HeaderMap, body: Bytes| {
            let request = match header(&headers, "content-type").as_str() {
                "application/json" => serde_json::from_slice(&body).unwrap(),
                _ => ExportTraceServiceRequest::decode(body).unwrap(),
            };
            collector.take(&headers, &request);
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

    /// Converts through OpenTelemetry's own types and JSON, so that our writer and reader are
    /// checked too.
    fn take(&self, headers: &HeaderMap, request: &ExportTraceServiceRequest) {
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
        });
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
        self.take(
            &request.metadata().clone().into_headers(),
            request.get_ref(),
        );
        Ok(tonic::Response::new(Default::default()))
    }
}

/// The names in `variables` are given without the prefix `OTEL_`.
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

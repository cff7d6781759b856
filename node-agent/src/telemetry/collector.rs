//! The connection over which OpenTelemetry's exporter reaches the collector.
//!
//! The exporter's own transports hide how many spans a collector rejects, and why a connection
//! failed. Its gRPC transport offers no place to read a response, so gRPC passes through here too.
//! No warning quotes a response, because a response may echo the request's headers.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use http_body_util::{BodyExt, Limited};
use hyper::header::RETRY_AFTER;
use hyper::{HeaderMap, StatusCode};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use leafward_client::http::{self, CONNECT_TIMEOUT};
use leafward_client::transport::root_cause;
use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_otlp::Protocol;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use prost::Message;
use tokio::runtime::Handle;
use tonic::metadata::MetadataMap;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::Export;
use super::export::Counts;
use crate::warning::ThrottledWarning;

const RESPONSE_MAX_BYTES: usize = 64 * 1024;

/// Makes single attempts to export a batch, and logs their failures. The exporter decides from the
/// response whether and when to try again.
#[derive(Debug)]
pub(super) struct CollectorClient {
    transport: Transport,
    export: Export,
    /// The exporter calls from a thread that has no runtime.
    runtime: Handle,
    counts: Arc<Counts>,
    warning: Mutex<ThrottledWarning>,
}

#[derive(Clone, Debug)]
enum Transport {
    Grpc(TraceServiceClient<Channel>),
    Http(reqwest::Client, reqwest::Url),
}

enum Outcome {
    Accepted {
        rejected_count: u64,
    },
    /// The response has the status and `Retry-After`, and the text is for the log.
    Refused(Response<()>, String),
}

impl CollectorClient {
    pub fn new(export: &Export, counts: Arc<Counts>) -> Result<Self, HttpError> {
        let mut tls = export.tls.clone();
        let transport = if export.protocol == Protocol::Grpc {
            tls.alpn_protocols = vec![b"h2".into()];
            let mut tcp = HttpConnector::new();
            tcp.enforce_http(false);
            tcp.set_nodelay(true);
            // Unanswered pings close a connection whose other end has vanished.
            let channel = Endpoint::from_shared(export.url.to_string())?
                .connect_timeout(CONNECT_TIMEOUT)
                .http2_keep_alive_interval(export.timeout)
                .connect_with_connector_lazy(HttpsConnector::from((tcp, tls)));
            Transport::Grpc(TraceServiceClient::new(channel))
        } else {
            let (builder, mut url) = http::prepare(&export.url, tls)?;
            if let Some([name, password]) = export.url.reveal_login() {
                // reqwest turns a URL's login into basic authentication. Both calls succeed for HTTP.
                let _ = (url.set_username(name), url.set_password(Some(password)));
            }
            Transport::Http(builder.build()?, url)
        };
        Ok(CollectorClient {
            transport,
            export: export.clone(),
            runtime: Handle::current(),
            counts,
            warning: Mutex::default(),
        })
    }

    async fn attempt(&self, request: Request<Bytes>) -> Result<Outcome, HttpError> {
        let (mut head, body) = request.into_parts();
        head.headers.extend(self.export.headers.clone());
        let (transport, limit) = (self.transport.clone(), self.export.timeout);
        let attempt = async move {
            match transport {
                Transport::Grpc(client) => call(client, head.headers, body).await,
                Transport::Http(client, url) => {
                    post(client.post(url).headers(head.headers).body(body)).await
                }
            }
        };
        let limited = async move { tokio::time::timeout(limit, attempt).await };
        let outcome = self.runtime.spawn(limited).await?;
        outcome.map_err(|_| "it does not answer")?
    }

    fn note_failure(&self, cause: &str) {
        self.warn(cause);
        self.counts.is_retrying.send_replace(true);
    }

    fn warn(&self, cause: &str) {
        let mut warning = self.warning.lock().unwrap_or_else(PoisonError::into_inner);
        let text = format!("cannot export spans to {}: {cause}", self.export.url);
        if warning.is_due(&text) {
            tracing::warn!("{text}");
        }
    }
}

#[tonic::async_trait]
impl HttpClient for CollectorClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let outcome = self.attempt(request).await;
        let outcome = outcome.inspect_err(|error| self.note_failure(&root_cause(&**error)));
        match outcome? {
            Outcome::Accepted { rejected_count } => {
                if rejected_count > 0 {
                    // The cap keeps a wild claim from overflowing the metric.
                    let count = rejected_count.min(super::settings::BATCH_MAX_SPANS);
                    self.counts.lost.fetch_add(count, Relaxed);
                    self.warn("it rejects some of them");
                }
                Ok(Response::default())
            }
            Outcome::Refused(response, status) => {
                self.note_failure(&format!("it answers {status}"));
                Ok(response.map(|()| Bytes::new()))
            }
        }
    }
}

async fn post(request: reqwest::RequestBuilder) -> Result<Outcome, HttpError> {
    let response = request.send().await.map_err(reqwest::Error::without_url)?;
    let (head, body) = Response::<reqwest::Body>::from(response).into_parts();
    if !head.status.is_success() {
        let status = head.status.to_string();
        return Ok(Outcome::Refused(Response::from_parts(head, ()), status));
    }
    // The collector has taken the batch, so an unreadable body must not cause a retry.
    let body = Limited::new(body, RESPONSE_MAX_BYTES).collect().await;
    let body = body.unwrap_or_default().to_bytes();
    // OTLP/JSON writes this count as a string or a number, and the generated type reads only numbers.
    let Ok(json) = serde_json::from_slice::<serde_json::Value>(&body) else {
        return Ok(accepted(Message::decode(body).unwrap_or_default()));
    };
    let count = &json["partialSuccess"]["rejectedSpans"];
    let count = count.as_u64().or_else(|| count.as_str()?.parse().ok());
    Ok(Outcome::Accepted {
        rejected_count: count.unwrap_or(0),
    })
}

async fn call(
    mut client: TraceServiceClient<Channel>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Outcome, HttpError> {
    let mut request = tonic::Request::new(ExportTraceServiceRequest::decode(body)?);
    *request.metadata_mut() = MetadataMap::from_headers(headers);
    match client.export(request).await {
        Ok(response) => Ok(accepted(response.into_inner())),
        // Only a failure of the connection has a source.
        Err(status) if std::error::Error::source(&status).is_some() => Err(status.into()),
        Err(status) => Ok(refused(&status)),
    }
}

fn accepted(response: ExportTraceServiceResponse) -> Outcome {
    let count = response.partial_success.unwrap_or_default().rejected_spans;
    Outcome::Accepted {
        rejected_count: count.max(0) as u64,
    }
}

/// Translates a gRPC status to an HTTP response that OTLP retries in the same way.
fn refused(status: &Status) -> Outcome {
    use Code::*;
    let delay = status
        .get_details_retry_info()
        .and_then(|info| info.retry_delay);
    let mut response = Response::new(());
    *response.status_mut() = match (status.code(), delay) {
        (Cancelled | DeadlineExceeded | Aborted | OutOfRange | Unavailable | DataLoss, _)
        | (ResourceExhausted, Some(_)) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    let seconds = delay.unwrap_or_default().as_secs_f64().ceil() as u64;
    response.headers_mut().insert(RETRY_AFTER, seconds.into());
    Outcome::Refused(response, format!("{:?}", status.code()))
}

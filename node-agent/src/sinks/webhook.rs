//! A connection that POSTs events to a webhook.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue, USER_AGENT};
use hyper::{HeaderMap, Method, Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use leafward_endpoint::Endpoint;
use tokio::task::JoinSet;

use super::courier::Failure;
use crate::dial::{dial, login, text_entry};
use crate::telemetry::TraceParent;

/// An answer's body is read only so that the connection can be used again.
const ANSWER_MAX_BYTES: usize = 64 << 10;
const ANSWER_BODY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Webhook {
    sender: SendRequest<Full<Bytes>>,
    target: Uri,
    headers: HeaderMap,
    _driver: JoinSet<hyper::Result<()>>,
}

impl Webhook {
    pub async fn open(endpoint: &Endpoint) -> Result<Self, String> {
        let target = endpoint.url.reveal_target();
        let slash = if target.starts_with('/') { "" } else { "/" };
        let target = format!("{slash}{target}")
            .parse()
            .map_err(|_| "the URL's path is not valid")?;
        let headers = headers(endpoint)?;
        let stream = TokioIo::new(dial(endpoint).await?);
        // Small servers look for `Content-Length` in just that spelling.
        let handshake = Builder::new()
            .title_case_headers(true)
            .handshake(stream)
            .await;
        let (sender, connection) = handshake.map_err(describe)?;
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        Ok(Webhook {
            sender,
            target,
            headers,
            _driver: driver,
        })
    }

    /// The body is the one event, or an array of several.
    pub async fn post_events(
        &mut self,
        events: &[Vec<u8>],
        parent: Option<TraceParent>,
    ) -> Result<(), Failure> {
        let body = match events {
            [only] => only.clone(),
            _ => [b"[", &*events.join(&b','), b"]"].concat(),
        };
        let mut headers = HeaderMap::new();
        if let Some(value) = parent.and_then(|parent| parent.to_string().try_into().ok()) {
            headers.insert(TraceParent::HEADER, value);
        }
        self.post(body, headers).await
    }

    /// `headers` replace the usual ones of the same name.
    pub async fn post(&mut self, body: Vec<u8>, headers: HeaderMap) -> Result<(), Failure> {
        let mut request = Request::new(Full::new(body.into()));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.target.clone();
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().extend(headers);
        self.sender.ready().await.map_err(describe)?;
        let answer = self.sender.send_request(request).await.map_err(describe)?;
        let status = answer.status();
        if !status.is_success() {
            return Err(refusal(status));
        }
        let rest = Limited::new(answer.into_body(), ANSWER_MAX_BYTES).collect();
        drop(tokio::time::timeout(ANSWER_BODY_TIMEOUT, rest).await);
        Ok(())
    }
}

/// The answer's body is left out, as it may echo the request and its secrets.
fn refusal(status: StatusCode) -> Failure {
    let cause = if status.is_redirection() {
        format!("it answers {status}; redirects are not followed, so give the final URL")
    } else {
        format!("it answers {status}")
    };
    match status.as_u16() {
        400 | 413 | 422 => Failure::RefusedBody(cause),
        _ => Failure::Refused(cause),
    }
}

fn headers(endpoint: &Endpoint) -> Result<HeaderMap, String> {
    let host = HeaderValue::from_str(endpoint.url.authority())
        .map_err(|_| "the URL's host is not valid")?;
    let mut headers = HeaderMap::from_iter([
        (HOST, host),
        (CONTENT_TYPE, HeaderValue::from_static("application/json")),
        (
            USER_AGENT,
            HeaderValue::from_static(concat!("leafward/", env!("CARGO_PKG_VERSION"))),
        ),
    ]);
    let credential = match text_entry(endpoint, "token")? {
        Some(token) => Some(format!("Bearer {}", token.trim())),
        None => login(endpoint)?.map(|(name, password)| {
            format!(
                "Basic {}",
                BASE64_STANDARD.encode(format!("{name}:{password}"))
            )
        }),
    };
    if let Some(credential) = credential {
        let mut value = HeaderValue::from_str(&credential)
            .map_err(|_| "the Secret's token holds a control character")?;
        value.set_sensitive(true);
        headers.insert(AUTHORIZATION, value);
    }
    Ok(headers)
}

fn describe(error: hyper::Error) -> String {
    match std::error::Error::source(&error) {
        Some(source) => format!("no answer: {source}"),
        None => format!("no answer: {error}"),
    }
}

//! The connection that all sinks over HTTP share. Each of them supplies a [`Format`].

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::BoxFuture;
use leafward_client::http;
use leafward_endpoint::Endpoint;
use leafward_engine::{Event, Time};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, DATE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Client, Response, StatusCode, Url};
use tokio::time::Instant;

use super::answer::{ANSWER_MAX_BYTES, quote};
use super::connection::{Message, Scope, SendFailure, SinkConnection};
use crate::credentials::{login, text_entry, tls_config};
use crate::telemetry::TraceParent;

const RESPONSE_MAX_BYTES: usize = 64 << 10;
const RESPONSE_BODY_TIMEOUT: Duration = Duration::from_secs(1);
pub const PLAIN_TEXT: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");

/// How the messages that are waiting share a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Batching {
    Never,
    /// Several messages make a JSON array, and a single one is sent as it is.
    ArrayIfSeveral,
    AlwaysArray,
}

/// What one kind of sink puts into its requests.
pub trait Format: Send {
    /// `server_now` is no later than the time on the server's clock, if the server has told that.
    fn encode(
        &self,
        event: &Event,
        scope: &Scope,
        server_now: Option<Time>,
    ) -> Result<Message, String>;

    fn batching(&self) -> Batching {
        Batching::Never
    }

    /// Returns the texts that an answer must not show, besides those of the URL and the Secret.
    fn secrets(&self) -> &[String] {
        &[]
    }
}

pub struct HttpSink<F> {
    format: F,
    client: Client,
    url: Url,
    endpoint: Endpoint,
    /// The status and the start of the body.
    answer: (StatusCode, Vec<u8>),
    /// The `Date` of the last answer, and when that arrived.
    server_time: Option<(Time, Instant)>,
    requested_pause: Option<Duration>,
    is_outcome_unknown: bool,
}

impl<F: Format> HttpSink<F> {
    pub fn open(endpoint: &Endpoint, format: F) -> Result<Self, String> {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.extend(authorization(endpoint)?.map(|value| (AUTHORIZATION, value)));
        let (builder, url) = http::prepare(&endpoint.url, tls_config(endpoint)?)?;
        let client = builder
            .default_headers(headers)
            .build()
            .map_err(http::describe)?;
        Ok(HttpSink {
            format,
            client,
            url,
            endpoint: endpoint.clone(),
            answer: Default::default(),
            server_time: None,
            requested_pause: None,
            is_outcome_unknown: false,
        })
    }

    /// Appends a route to the URL's path, unless the path ends with it.
    pub fn with_route(mut self, route: &str) -> Self {
        let path = self.url.path().trim_end_matches('/');
        let path = format!("{}{route}", path.strip_suffix(route).unwrap_or(path));
        self.url.set_path(&path);
        self
    }

    pub async fn post(&mut self, body: Vec<u8>, headers: HeaderMap) -> Result<(), SendFailure> {
        let request = self.client.post(self.url.clone());
        let response = request.headers(headers).body(body).send().await;
        self.is_outcome_unknown = match &response {
            // A server can fail after its work, and a proxy can give up on one that is slow.
            Ok(response) => matches!(response.status().as_u16(), 500 | 502 | 504),
            Err(error) => !error.is_connect(),
        };
        let response = response.map_err(http::describe)?;
        let (status, headers) = (response.status(), response.headers());
        self.requested_pause = requested_pause(status, headers, SystemTime::now());
        self.server_time = date_of(headers).map(|date| (date, Instant::now()));
        self.answer = (status, Vec::new());
        let reading = read_body(response, &mut self.answer.1);
        drop(tokio::time::timeout(RESPONSE_BODY_TIMEOUT, reading).await);
        check_status(status, || self.last_answer())
    }
}

impl<F: Format> SinkConnection for HttpSink<F> {
    fn encode(&self, event: &Event, scope: &Scope) -> Result<Message, String> {
        let server_now = self.server_time.map(|(date, at)| date + at.elapsed());
        self.format.encode(event, scope, server_now)
    }

    fn takes_batches(&self) -> bool {
        self.format.batching() != Batching::Never
    }

    fn send<'a>(
        &'a mut self,
        messages: &'a [Message],
        parent: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        let body = match messages {
            [only] if self.format.batching() != Batching::AlwaysArray => only.body.clone(),
            _ => {
                let bodies = Vec::from_iter(messages.iter().map(|one| &one.body[..]));
                [b"[", &*bodies.join(&b','), b"]"].concat()
            }
        };
        let mut headers = messages
            .first()
            .map_or_else(HeaderMap::new, |first| first.headers.clone());
        if let Some(value) = parent.and_then(|parent| parent.to_string().try_into().ok()) {
            headers.insert(TraceParent::HEADER, value);
        }
        Box::pin(self.post(body, headers))
    }

    fn last_answer(&self) -> String {
        let (status, body) = &self.answer;
        match &*quote(body, &self.endpoint, self.format.secrets()) {
            "" => format!("it answers {status}"),
            text => format!("it answers {status}, saying: {text}"),
        }
    }

    fn requested_pause(&self) -> Option<Duration> {
        self.requested_pause
    }

    fn may_have_taken(&self, _: &SendFailure) -> bool {
        self.is_outcome_unknown
    }
}

fn date_of(headers: &HeaderMap) -> Option<Time> {
    let date = httpdate::parse_http_date(headers.get(DATE)?.to_str().ok()?).ok()?;
    Some(jiff::Timestamp::try_from(date).ok()?.into())
}

fn check_status(status: StatusCode, cause: impl FnOnce() -> String) -> Result<(), SendFailure> {
    Err(match status.as_u16() {
        200..300 => return Ok(()),
        300..400 => SendFailure::Refused(format!(
            "it answers {status}; redirects are not followed, so give the final URL"
        )),
        400 | 413 | 422 => SendFailure::RefusedBody(cause()),
        _ => SendFailure::Refused(cause()),
    })
}

/// Reads `Retry-After`, which is a number of seconds or a date. A 429 without it asks for a pause
/// of no stated length.
fn requested_pause(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let seconds = text(RETRY_AFTER).and_then(|text| text.parse::<f64>().ok());
    let stated = match seconds.filter(|seconds| seconds.is_finite() && *seconds >= 0.0) {
        Some(seconds) => Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)),
        // The date is by the receiver's clock, and a gateway's own clock may be far off.
        None => {
            date(RETRY_AFTER).and_then(|end| end.duration_since(date(DATE).unwrap_or(now)).ok())
        }
    };
    stated.or((status == StatusCode::TOO_MANY_REQUESTS).then_some(Duration::ZERO))
}

/// Keeps the start of the body. A short body is read to its end, because only then can the
/// connection be reused.
async fn read_body(mut response: Response, start: &mut Vec<u8>) {
    let mut size_bytes = 0;
    while size_bytes <= RESPONSE_MAX_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        size_bytes += chunk.len();
        start.extend(chunk.iter().take(ANSWER_MAX_BYTES - start.len()));
    }
}

/// The Secret's token takes precedence over a login.
fn authorization(endpoint: &Endpoint) -> Result<Option<HeaderValue>, String> {
    let credential = if let Some(token) = text_entry(endpoint, "token")? {
        format!("Bearer {}", token.trim())
    } else if let Some(login) = login(endpoint)? {
        format!("Basic {}", BASE64_STANDARD.encode(login.join(":")))
    } else {
        return Ok(None);
    };
    let mut value = HeaderValue::from_str(&credential)
        .map_err(|_| "the Secret's token holds a control character")?;
    value.set_sensitive(true);
    Ok(Some(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_2xx_status_confirms_events() {
        let outcome = |code| match check_status(StatusCode::from_u16(code).unwrap(), || {
            "the answer".into()
        }) {
            Ok(()) => "confirmed".to_owned(),
            Err(SendFailure::RefusedBody(_)) => "one at a time".to_owned(),
            Err(SendFailure::Refused(cause) | SendFailure::NoResponse(cause)) => cause,
        };
        assert_eq!([200, 299].map(outcome), ["confirmed"; 2]);
        assert_eq!([400, 413, 422].map(outcome), ["one at a time"; 3]);
        assert_eq!(outcome(404), "the answer");
        assert!(outcome(307).ends_with("redirects are not followed, so give the final URL"));
    }

    #[test]
    fn retry_after_is_read_as_seconds_or_as_a_date() {
        let now = httpdate::parse_http_date("Mon, 09 Mar 2026 12:00:00 GMT").unwrap();
        let seconds = |code, retry_after, date: Option<&'static str>| {
            let mut headers = HeaderMap::new();
            headers.insert(RETRY_AFTER, HeaderValue::from_static(retry_after));
            headers.extend(date.map(|date| (DATE, HeaderValue::from_static(date))));
            let status = StatusCode::from_u16(code).unwrap();
            requested_pause(status, &headers, now).map(|pause| pause.as_secs())
        };
        assert_eq!(seconds(503, "120", None), Some(120));
        assert_eq!(seconds(429, "2.5", None), Some(2));
        assert_eq!(
            seconds(429, "99999999999999999999999", None),
            Some(u64::MAX)
        );
        for end in [
            "Mon, 09 Mar 2026 12:01:30 GMT",
            "Monday, 09-Mar-26 12:01:30 GMT",
            "Mon Mar  9 12:01:30 2026",
        ] {
            assert_eq!(seconds(503, end, None), Some(90));
            assert_eq!(
                seconds(503, end, Some("Mon, 09 Mar 2026 12:01:00 GMT")),
                Some(30)
            );
        }
        for useless in [
            "",
            "soon",
            "-5",
            "NaN",
            "inf",
            "Mon, 09 Mar 2026 11:00:00 GMT",
        ] {
            assert_eq!(seconds(503, useless, None), None, "{useless}");
            assert_eq!(seconds(429, useless, None), Some(0), "{useless}");
        }
    }
}

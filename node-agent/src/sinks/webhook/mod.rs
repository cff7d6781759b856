//! The webhook sink, which POSTs one event as a JSON object, or several as an array.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::BoxFuture;
use leafward_client::http;
use leafward_endpoint::Endpoint;
use leafward_trace::names::receiver;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, DATE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Client, Response, StatusCode, Url};

use super::answer::{ANSWER_MAX_BYTES, quote};
use super::connection::{SendFailure, SinkConnection};
use crate::credentials::{login, text_entry, tls_config};
use crate::telemetry::{OutboundEvent, TraceParent};

const RESPONSE_MAX_BYTES: usize = 64 << 10;
const RESPONSE_BODY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Webhook {
    client: Client,
    url: Url,
    endpoint: Endpoint,
    requested_pause: Option<Duration>,
    is_outcome_unknown: bool,
}

pub fn open(endpoint: &Endpoint) -> Result<Webhook, String> {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.extend(authorization(endpoint)?.map(|value| (AUTHORIZATION, value)));
    let (builder, url) = http::prepare(&endpoint.url, tls_config(endpoint)?)?;
    let client = builder
        .default_headers(headers)
        .build()
        .map_err(http::describe)?;
    Ok(Webhook {
        client,
        url,
        endpoint: endpoint.clone(),
        requested_pause: None,
        is_outcome_unknown: false,
    })
}

impl SinkConnection for Webhook {
    fn receiver(&self) -> &'static str {
        receiver::WEBHOOK
    }

    fn send<'a>(
        &'a mut self,
        _: &'a [OutboundEvent],
        bodies: &'a [Vec<u8>],
        parent: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        let mut request = self.client.post(self.url.clone()).body(match bodies {
            [only] => only.clone(),
            _ => [b"[", &*bodies.join(&b','), b"]"].concat(),
        });
        if let Some(parent) = parent {
            request = request.header(TraceParent::HEADER, parent.to_string());
        }
        Box::pin(async {
            let response = request.send().await;
            self.is_outcome_unknown = match &response {
                // A server can fail after its work, and a proxy can give up on one that is slow.
                Ok(response) => matches!(response.status().as_u16(), 500 | 502 | 504),
                Err(error) => !error.is_connect(),
            };
            let response = response.map_err(http::describe)?;
            let status = response.status();
            self.requested_pause = requested_pause(status, response.headers(), SystemTime::now());
            let mut answer = Vec::new();
            let reading = read_body(response, &mut answer);
            drop(tokio::time::timeout(RESPONSE_BODY_TIMEOUT, reading).await);
            check_status(status, || quote(&answer, &self.endpoint))
        })
    }

    fn requested_pause(&self) -> Option<Duration> {
        self.requested_pause
    }

    fn may_have_taken(&self, _: &SendFailure) -> bool {
        self.is_outcome_unknown
    }
}

fn check_status(status: StatusCode, answer: impl FnOnce() -> String) -> Result<(), SendFailure> {
    let cause = || match &*answer() {
        "" => format!("it answers {status}"),
        text => format!("it answers {status}, saying: {text}"),
    };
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
        let outcome = |code| match check_status(StatusCode::from_u16(code).unwrap(), String::new) {
            Ok(()) => "confirmed".to_owned(),
            Err(SendFailure::RefusedBody(_)) => "one at a time".to_owned(),
            Err(SendFailure::Refused(cause) | SendFailure::NoResponse(cause)) => cause,
        };
        assert_eq!([200, 299].map(outcome), ["confirmed"; 2]);
        assert_eq!([400, 413, 422].map(outcome), ["one at a time"; 3]);
        assert_eq!(outcome(404), "it answers 404 Not Found");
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

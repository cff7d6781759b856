//! The webhook sink, which POSTs one event as a JSON object, or several as an array.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::BoxFuture;
use leafward_client::http;
use leafward_endpoint::Endpoint;
use leafward_trace::names::receiver;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Client, Response, StatusCode, Url};

use super::connection::{SendFailure, SinkConnection};
use crate::credentials::{login, text_entry, tls_config};
use crate::telemetry::TraceParent;

const RESPONSE_MAX_BYTES: usize = 64 << 10;
const RESPONSE_BODY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Webhook {
    client: Client,
    url: Url,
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
    Ok(Webhook { client, url })
}

impl SinkConnection for Webhook {
    fn receiver(&self) -> &'static str {
        receiver::WEBHOOK
    }

    fn send<'a>(
        &'a mut self,
        events: &'a [Vec<u8>],
        parent: Option<TraceParent>,
    ) -> BoxFuture<'a, Result<(), SendFailure>> {
        let mut request = self.client.post(self.url.clone()).body(match events {
            [only] => only.clone(),
            _ => [b"[", &*events.join(&b','), b"]"].concat(),
        });
        if let Some(parent) = parent {
            request = request.header(TraceParent::HEADER, parent.to_string());
        }
        Box::pin(async {
            let response = request.send().await.map_err(http::describe)?;
            check_status(response.status())?;
            drop(tokio::time::timeout(RESPONSE_BODY_TIMEOUT, discard_body(response)).await);
            Ok(())
        })
    }
}

/// The cause leaves out the response's body, which may echo the request and its secrets.
fn check_status(status: StatusCode) -> Result<(), SendFailure> {
    let cause = |advice| format!("it answers {status}{advice}");
    Err(match status.as_u16() {
        200..300 => return Ok(()),
        300..400 => {
            SendFailure::Refused(cause("; redirects are not followed, so give the final URL"))
        }
        400 | 413 | 422 => SendFailure::RefusedBody(cause("")),
        _ => SendFailure::Refused(cause("")),
    })
}

/// Reads a short body to its end, because only then can the connection be reused.
async fn discard_body(mut response: Response) {
    let mut size_bytes = 0;
    while size_bytes <= RESPONSE_MAX_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        size_bytes += chunk.len();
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
        let outcome = |code| match check_status(StatusCode::from_u16(code).unwrap()) {
            Ok(()) => "confirmed".to_owned(),
            Err(SendFailure::RefusedBody(_)) => "one at a time".to_owned(),
            Err(SendFailure::Refused(cause) | SendFailure::NoResponse(cause)) => cause,
        };
        assert_eq!([200, 299].map(outcome), ["confirmed"; 2]);
        assert_eq!([400, 413, 422].map(outcome), ["one at a time"; 3]);
        assert_eq!(outcome(404), "it answers 404 Not Found");
        assert!(outcome(307).ends_with("redirects are not followed, so give the final URL"));
    }
}

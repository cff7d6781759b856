//! The webhook sink, which POSTs events as JSON, or each in the form that a template gives.

use leafward_endpoint::{BodyFormat, Endpoint, Header, WebhookSink, is_template};
use leafward_engine::{Event, Time};
use leafward_template::verbatim;
use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};

use super::connection::{Message, Scope};
use super::http::{Batching, Format, HttpSink, PLAIN_TEXT};
use super::templates::{Body, Field, Variables};

/// Servers refuse a request with much more than this in one header.
const HEADER_MAX_BYTES: usize = 4096;
/// A shorter value, such as the `5` of a priority, is no credential, and would hide ordinary text.
const SECRET_MIN_BYTES: usize = 4;

pub struct Webhook {
    headers: Vec<(HeaderName, Field)>,
    /// The fixed values of headers, any of which may be a credential.
    secrets: Vec<String>,
    body: Body,
    is_plain_text: bool,
    is_unbatched: bool,
}

pub fn open(endpoint: &Endpoint, settings: &WebhookSink) -> Result<HttpSink<Webhook>, String> {
    HttpSink::open(endpoint, Webhook::new(settings)?)
}

impl Webhook {
    pub fn new(settings: &WebhookSink) -> Result<Self, String> {
        let (mut headers, mut secrets) = (Vec::new(), Vec::new());
        for Header { name, value } in &settings.headers {
            let field = Field::parse(&format!("the header {name}"), value, verbatim)?;
            let name = HeaderName::try_from(name).map_err(|_| "a header's name is not valid")?;
            if name != CONTENT_TYPE && !is_template(value) && value.len() >= SECRET_MIN_BYTES {
                secrets.push(value.clone());
            }
            headers.push((name, field));
        }
        let body = settings.body.as_ref();
        Ok(Webhook {
            headers,
            secrets,
            body: Body::parse("the body", body)?,
            is_plain_text: body.is_some_and(|body| body.format == BodyFormat::Text),
            is_unbatched: settings.is_unbatched,
        })
    }
}

impl Format for Webhook {
    fn encode(&self, event: &Event, scope: &Scope, _: Option<Time>) -> Result<Message, String> {
        let variables = Variables::new(event, scope);
        let mut message = Message::new(event, self.body.render(&variables)?);
        if self.is_plain_text {
            message.headers.insert(CONTENT_TYPE, PLAIN_TEXT);
        }
        for (name, field) in &self.headers {
            // A line break would end the header, and let the rest of a value start another.
            let line = field.render(&variables)?.replace(char::is_control, " ");
            let line = line[..line.floor_char_boundary(HEADER_MAX_BYTES)].trim();
            let value = HeaderValue::from_bytes(line.as_bytes());
            let mut value = value.map_err(|_| format!("the header {name} is not valid"))?;
            value.set_sensitive(true);
            message.headers.insert(name, value);
        }
        Ok(message)
    }

    fn batching(&self) -> Batching {
        if self.is_unbatched {
            Batching::Never
        } else {
            Batching::ArrayIfSeveral
        }
    }

    fn secrets(&self) -> &[String] {
        &self.secrets
    }
}

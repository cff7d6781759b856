//! The Slack sink, which POSTs each event to an incoming webhook as a message.

use leafward_endpoint::Endpoint;
use leafward_engine::{Event, Time};
use serde_json::json;

use super::connection::{Message, Scope};
use super::http::{Format, HttpSink};
use super::wording;

/// With the title, this stays within the 4,000 characters that Slack advises.
const TEXT_MAX_BYTES: usize = 3500;

pub struct Slack;

pub fn open(endpoint: &Endpoint) -> Result<HttpSink<Slack>, String> {
    HttpSink::open(endpoint, Slack)
}

impl Format for Slack {
    fn encode(&self, event: &Event, scope: &Scope, _: Option<Time>) -> Result<Message, String> {
        let title = wording::title(event, scope);
        let text = format!("{title}\n{}", wording::text(event, scope, TEXT_MAX_BYTES));
        // Mentions and links are written in angle brackets. A bare `@channel` becomes a mention
        // only if `link_names` is set.
        let text = text
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        let body =
            json!({"text": text, "mrkdwn": false, "unfurl_links": false, "unfurl_media": false});
        Ok(Message::new(event, body.to_string()))
    }
}

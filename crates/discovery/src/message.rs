//! An MQTT message, and the filters that match its topic.

use std::sync::Arc;

use leafward_engine::Time;
use leafward_recording::repair_json;
use serde_json::Value as Json;

#[derive(Clone, Debug)]
pub struct Message {
    pub topic: Arc<str>,
    pub payload: Arc<[u8]>,
    /// When the message arrived, on the node's clock.
    pub time: Time,
    pub delivery: Delivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The broker has forwarded the message from its publisher.
    Live,
    /// The broker had retained the message, so it may be of any age.
    Retained,
    /// The node has had the retained message before, or a newer one.
    Repeated,
}

impl Message {
    /// Returns the payload without a byte order mark, a terminator or surrounding space.
    pub(crate) fn text(&self) -> Result<&str, String> {
        let text = str::from_utf8(&self.payload).map_err(|_| "the payload is not UTF-8 text")?;
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\0');
        Ok(text.trim())
    }

    /// An empty payload, which deletes a retained message, is `null`. The error quotes nothing of
    /// the payload, because the device may be confined.
    pub(crate) fn json(&self) -> Result<Json, String> {
        let text = self.text()?;
        if text.is_empty() {
            return Ok(Json::Null);
        }
        let parsed = serde_json::from_str(text);
        let parsed =
            parsed.or_else(|error| serde_json::from_str(&repair_json(text)).or(Err(error)));
        parsed.map_err(|error| format!("the payload is not JSON: {error}"))
    }
}

pub(crate) fn has_wildcard(filter: &str) -> bool {
    filter.contains(['+', '#'])
}

pub(crate) fn matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let (mut wanted, mut levels) = (filter.split('/'), topic.split('/'));
    loop {
        match (wanted.next(), levels.next()) {
            (Some("#"), _) | (None, None) => return true,
            (Some(wanted), Some(level)) if wanted == "+" || wanted == level => {}
            _ => return false,
        }
    }
}

/// Returns the rest of a topic that starts with these levels.
pub(crate) fn below<'a>(start: &str, topic: &'a str) -> Option<&'a str> {
    topic.strip_prefix(start)?.strip_prefix('/')
}

/// Returns the text of a string, a number or a boolean.
pub(crate) fn scalar_text(value: &Json) -> Option<String> {
    match value {
        Json::String(text) => Some(text.clone()),
        Json::Number(_) | Json::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// As `scalar_text`, but blank text counts as none.
pub(crate) fn name_in(value: &Json) -> Option<String> {
    scalar_text(value).filter(|text| !text.trim().is_empty())
}

/// Returns the JSON pointer to a member of what `parent` points to.
pub(crate) fn pointer_to(parent: &str, key: &str) -> String {
    format!("{parent}/{}", key.replace('~', "~0").replace('/', "~1"))
}

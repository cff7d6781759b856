//! The kinds of sink, and the settings that they share.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::{Endpoint, Secret, Url};

/// The names that a sink's templates can read in every event. They hide a rule's variables of the
/// same names.
pub const EVENT_FIELDS: [&str; 16] = [
    "details", "event", "id", "labels", "message", "missing", "node", "reason", "rule", "severity",
    "since", "test", "time", "triples", "values", "version",
];

/// Where a rule's events go, and in which form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sink {
    /// `None` if the Secret has the URL.
    pub url: Option<Url>,
    pub secret: Option<Secret>,
    pub kind: SinkKind,
    pub filter: EventFilter,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SinkKind {
    Webhook(Arc<WebhookSink>),
    Mqtt(Arc<MqttSink>),
    Alertmanager(AlertmanagerSink),
    Ntfy,
    Slack,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WebhookSink {
    pub headers: Vec<Header>,
    /// `None` stands for the event as JSON.
    pub body: Option<BodyTemplate>,
    /// Whether each request has a single event, even if several are waiting.
    pub is_unbatched: bool,
}

/// A header of a webhook's requests. Its value is a template, and may hold a credential.
#[derive(Clone, PartialEq, Eq)]
pub struct Header {
    pub name: String,
    pub value: String,
}

impl fmt::Debug for Header {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MqttSink {
    /// A template.
    pub topic: String,
    /// `None` stands for the event as JSON.
    pub payload: Option<BodyTemplate>,
    pub is_retained: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AlertmanagerSink {
    /// How often an alert that holds is sent again.
    pub repeat_every: Duration,
    /// How long Alertmanager keeps an alert that is not sent again.
    pub keep_for: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BodyTemplate {
    pub text: String,
    pub format: BodyFormat,
}

/// The syntax of a body, which says how the values that a template inserts are escaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyFormat {
    Text,
    Json,
    Form,
    Xml,
}

/// Says which of a rule's events a sink gets. With the default, it gets all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EventFilter {
    /// The kinds of event, by name. An empty list stands for all.
    pub events: Vec<String>,
    /// The severities, by name. An empty list stands for all, and for events without one.
    pub severities: Vec<String>,
    /// An event that is older than this is dropped.
    pub expires_after: Option<Duration>,
}

impl EventFilter {
    pub fn takes_kind(&self, kind: &str) -> bool {
        self.events.is_empty() || self.events.iter().any(|own| own == kind)
    }

    pub fn takes_severity(&self, severity: Option<&str>) -> bool {
        self.severities.is_empty() || self.severities.iter().any(|own| Some(&**own) == severity)
    }
}

/// Returns whether the text has any of Jinja's syntax for expressions and statements.
pub fn is_template(text: &str) -> bool {
    text.contains("{{") || text.contains("{%")
}

impl SinkKind {
    /// Returns the name of the kind's field in a manifest.
    pub fn name(&self) -> &'static str {
        match self {
            SinkKind::Webhook(_) => "webhook",
            SinkKind::Mqtt(_) => "mqtt",
            SinkKind::Alertmanager(_) => "alertmanager",
            SinkKind::Ntfy => "ntfy",
            SinkKind::Slack => "slack",
        }
    }

    /// Returns the template of a webhook's body, or of an MQTT payload.
    pub fn body(&self) -> Option<&BodyTemplate> {
        match self {
            SinkKind::Webhook(webhook) => webhook.body.as_ref(),
            SinkKind::Mqtt(mqtt) => mqtt.payload.as_ref(),
            _ => None,
        }
    }

    /// Checks that the URL suits this kind. The error quotes nothing of the URL.
    pub fn check_url(&self, url: &Url) -> Result<(), &'static str> {
        let path = url.reveal_target().split('?').next().unwrap_or_default();
        let has_path = !path.trim_matches('/').is_empty();
        match (self, url.scheme.is_mqtt()) {
            (SinkKind::Mqtt(_), true) => Ok(()),
            (SinkKind::Mqtt(_), false) => Err("a broker's URL starts with mqtt:// or mqtts://"),
            (SinkKind::Webhook(_), true) => Err("a webhook's URL starts with http:// or https://"),
            (_, true) => Err("the URL of this kind of sink starts with http:// or https://"),
            (SinkKind::Ntfy, _) if !has_path => {
                Err("the URL names no ntfy topic; end it with the topic, as in `/my-plant`")
            }
            (SinkKind::Slack, _) if !has_path => {
                Err("the URL has no path; give the whole URL of Slack's incoming webhook")
            }
            _ => Ok(()),
        }
    }
}

impl Sink {
    /// Returns a webhook that gets every event as JSON.
    pub fn webhook(endpoint: Endpoint) -> Self {
        Sink::new(endpoint, SinkKind::Webhook(Arc::default()))
    }

    /// Returns an MQTT topic that gets every event as JSON.
    pub fn mqtt(broker: Endpoint, topic: String) -> Self {
        let settings = MqttSink {
            topic,
            ..MqttSink::default()
        };
        Sink::new(broker, SinkKind::Mqtt(settings.into()))
    }

    fn new(Endpoint { url, secret }: Endpoint, kind: SinkKind) -> Self {
        Sink {
            url: Some(url),
            secret,
            kind,
            filter: EventFilter::default(),
        }
    }

    /// Returns what an agent has in place of a sink whose settings it does not know.
    ///
    /// Every version refuses to send to a sink whose Secret is unusable, keeps the sink's events,
    /// and reports the Secret's failure. So that failure is the means to tell the user.
    pub fn stand_in() -> Self {
        let cause = "cannot be read, because this agent or one above it is too old for this sink; \
                     upgrade the agents, and the events will be sent";
        Sink {
            url: Url::parse("http://needs-newer-agents.invalid").ok(),
            secret: Some(Secret {
                name: "sink settings".into(),
                content: Err(cause.into()),
            }),
            kind: SinkKind::Webhook(Arc::default()),
            filter: EventFilter::default(),
        }
    }

    /// Returns the URL and the Secret, or why they cannot be used. The error holds nothing secret.
    pub fn endpoint(&self) -> Result<Endpoint, String> {
        let data = self.secret.as_ref().map(Secret::data).transpose()?;
        let url = match (&self.url, self.secret.as_ref().zip(data)) {
            (Some(url), _) => url.clone(),
            (None, None) => return Err("the sink has neither a URL nor a Secret".into()),
            (None, Some((Secret { name, .. }, data))) => {
                let text = data.reveal().get("url").ok_or_else(|| {
                    format!("the Secret `{name}` has no key url, and the sink has no `url` either")
                })?;
                Url::parse(String::from_utf8_lossy(text).trim_start_matches('\u{feff}'))
                    .and_then(|url| self.kind.check_url(&url).map(|()| url))
                    .map_err(|cause| format!("the Secret `{name}` has an unusable url: {cause}"))?
            }
        };
        let secret = self.secret.clone();
        Ok(Endpoint { url, secret })
    }

    /// Returns the name of the sink in statuses and logs. It holds nothing secret.
    pub fn address(&self) -> String {
        let url = self.url.clone().or_else(|| Some(self.endpoint().ok()?.url));
        let name = self.secret.as_ref().map_or("", |secret| &secret.name);
        let server = url.map_or_else(|| format!("(url of Secret {name})"), |url| url.to_string());
        match &self.kind {
            SinkKind::Mqtt(mqtt) => format!("{server}/{}", mqtt.topic),
            _ => server,
        }
    }

    /// Returns how often the sink must be told again of the conclusions that are raised.
    pub fn repeat_interval(&self) -> Option<Duration> {
        match self.kind {
            SinkKind::Alertmanager(settings) => Some(settings.repeat_every),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SecretData;

    fn slack_with(key: &str, value: &str) -> Sink {
        let content = SecretData::select([(key.into(), value.into())]);
        let name = "chat".into();
        Sink {
            url: None,
            secret: Some(Secret { name, content }),
            kind: SinkKind::Slack,
            filter: EventFilter::default(),
        }
    }

    #[test]
    fn a_sink_without_a_url_takes_the_secrets_and_shows_only_its_host() {
        let sink = slack_with("url", "\u{feff}https://hooks.example/hush\r\n");
        assert_eq!(sink.endpoint().unwrap().url.reveal_target(), "/hush");
        assert_eq!(sink.address(), "https://hooks.example");
        assert!(!format!("{sink:?}").contains("hush"));

        for (key, value, expected) in [
            ("token", "hush", "the Secret `chat` has no key url"),
            ("url", "hush", "the Secret `chat` has an unusable url"),
            (
                "url",
                "mqtt://hush",
                "the Secret `chat` has an unusable url",
            ),
        ] {
            let sink = slack_with(key, value);
            let cause = sink.endpoint().unwrap_err();
            assert!(cause.starts_with(expected) && !cause.contains("hush"));
            assert_eq!(sink.address(), "(url of Secret chat)");
        }
    }
}

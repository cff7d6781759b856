//! Validates the sinks of Rules and Topologies. The content of their Secrets is filled in later.

mod templates;
mod variables;

use std::collections::BTreeSet;
use std::time::Duration;

use leafward_api::limits::{HEADERS_MAX, SINKS_MAX};
use leafward_api::{
    AlertmanagerSpec, EventKind, FieldError, FieldPath, MqttSinkSpec, Rule, Severity, SinkOptions,
    SinkSpec, WebhookSpec, quoted,
};
use leafward_endpoint::{
    AlertmanagerSink, BodyTemplate, EventFilter, Header, MqttSink, Sink, SinkKind, Url,
    WebhookSink, is_template,
};
use leafward_engine as engine;

use super::{Errors, alarm, endpoints};
pub(super) use templates::warnings;
use templates::{format_of_content_type, format_of_text};
use variables::{Reads, RuleVariables};

const REPEAT_EVERY_DEFAULT: Duration = Duration::from_secs(60);
const REPEAT_EVERY_MIN: Duration = Duration::from_secs(1);
/// Long enough for a gateway to be restarted or upgraded without its alerts being resolved.
const KEEP_FOR_DEFAULT: Duration = Duration::from_secs(3600);
/// The HTTP client sets these headers itself, and another value would break the request.
const RESERVED_HEADERS: [&str; 5] = [
    "connection",
    "content-length",
    "host",
    "transfer-encoding",
    "upgrade",
];

/// The sinks that a Topology gives to all its rules, with the variables that each one reads.
#[derive(Default)]
pub(super) struct SharedSinks(Vec<(Sink, Reads)>);

impl SharedSinks {
    pub fn new(sinks: &[Sink]) -> Self {
        let with_reads = |(index, sink): (usize, &Sink)| (sink.clone(), Reads::of(sink, index));
        SharedSinks(sinks.iter().enumerate().map(with_reads).collect())
    }
}

pub(super) fn of_topology(specs: &[SinkSpec], errors: &mut Errors) -> Vec<Sink> {
    list(specs, errors).into_iter().flatten().collect()
}

/// Returns the rule's own sinks, followed by the Topology's. `parsed` is `None` if the rule's text
/// has an error.
pub(super) fn of_rule(
    rule: &Rule,
    parsed: Option<&engine::Rule>,
    shared: &SharedSinks,
    errors: &mut Errors,
) -> Vec<Sink> {
    let own = list(&rule.spec.sinks, errors);
    let variables = parsed.and_then(RuleVariables::of);
    let severity = rule.spec.severity.map(|own| alarm::severity(own).as_str());
    for (index, sink) in own.iter().enumerate() {
        let Some(sink) = sink else { continue };
        if !sink.filter.takes_severity(severity) {
            let message = "the rule's severity is lower, so this sink would get no event";
            let path = path_of(sink, index).field("minSeverity");
            errors.advise(path, message, "raise the rule's `severity`, or remove this");
        }
        if let Some(variables) = &variables {
            Reads::of(sink, index).check_in_rule(variables, errors);
        }
    }
    for (sink, reads) in &shared.0 {
        if let Some(variables) = &variables
            && sink.filter.takes_severity(severity)
        {
            reads.check_in_topology(variables, errors);
        }
    }
    // A conclusion keeps the severity of its raise through an edit, so it is each event that is
    // compared with `minSeverity`, and every rule has every sink.
    let shared = shared.0.iter().map(|(sink, _)| sink.clone());
    own.into_iter().flatten().chain(shared).collect()
}

fn path_of(sink: &Sink, index: usize) -> FieldPath {
    let list = FieldPath::in_spec("sinks");
    list.index(index).field(sink.kind.name())
}

/// Returns `None` in place of a sink that is too broken for further checks.
fn list(specs: &[SinkSpec], errors: &mut Errors) -> Vec<Option<Sink>> {
    let list = FieldPath::in_spec("sinks");
    errors.within(&list, specs.len(), SINKS_MAX, "sinks");
    let convert = |(index, spec): (usize, &SinkSpec)| {
        let [(name, options)] = Vec::from_iter(spec.kinds())[..] else {
            let message =
                "a sink has exactly one of `webhook`, `mqtt`, `alertmanager`, `ntfy` and `slack`";
            errors.advise(list.index(index), message, "start each sink with `- `");
            return None;
        };
        let path = list.index(index).field(name);
        let kind = match (&spec.webhook, &spec.mqtt, &spec.alertmanager, &spec.ntfy) {
            (Some(spec), ..) => SinkKind::Webhook(webhook(spec, &path, errors).into()),
            (_, Some(spec), ..) => SinkKind::Mqtt(mqtt(spec, &path, errors).into()),
            (_, _, Some(spec), _) => SinkKind::Alertmanager(alertmanager(spec, &path, errors)),
            (.., Some(_)) => SinkKind::Ntfy,
            _ => SinkKind::Slack,
        };
        let sink = Sink {
            secret: endpoints::secret(&options.secret_ref, &path, errors),
            url: url(options, &kind, &path, errors),
            filter: filter(options, &kind, &path, errors),
            kind,
        };
        templates::check(&sink, index, errors);
        Some(sink)
    };
    specs.iter().enumerate().map(convert).collect()
}

fn url(
    options: &SinkOptions,
    kind: &SinkKind,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<Url> {
    let Some(text) = &options.url else {
        if options.secret_ref.is_none() {
            let advice = "add it, or a `secretRef` whose Secret has the key `url`";
            errors.advise(path.field("url"), "`url` is missing", advice);
        }
        return None;
    };
    let url = Url::parse(&text.0).and_then(|url| kind.check_url(&url).map(|()| url));
    errors.ok(url.map_err(|cause| FieldError::advising(path.field("url"), cause)))
}

fn filter(
    options: &SinkOptions,
    kind: &SinkKind,
    path: &FieldPath,
    errors: &mut Errors,
) -> EventFilter {
    let events = match &options.events {
        Some(events) if events.is_empty() => {
            let message = "the list is empty, so this sink would get no event";
            errors.advise(path.field("events"), message, "leave it out to get all");
            &[]
        }
        Some(events) => &events[..],
        // A payload such as "OFF if raised, and otherwise ON" must not open a valve because a
        // sensor has died.
        None if matches!(kind, SinkKind::Mqtt(_)) && kind.body().is_some() => {
            &[EventKind::Raised, EventKind::Cleared]
        }
        None => &[],
    };
    let events = events.iter().map(|kind| match kind {
        EventKind::Raised => engine::EventKind::Raised,
        EventKind::Cleared => engine::EventKind::Cleared,
        EventKind::Unknown => engine::EventKind::Unknown,
        EventKind::Known => engine::EventKind::Known,
    });
    let least = options.min_severity.map(alarm::severity);
    let severities = [Severity::Info, Severity::Warning, Severity::Critical].map(alarm::severity);
    let severities = severities
        .into_iter()
        .filter(|one| least.is_some_and(|least| least <= *one));
    let expires_after = errors.duration(&options.expires_after, path.field("expiresAfter"));
    if expires_after.is_some_and(|age| age.is_zero()) {
        let message = "after 0, every event would be dropped";
        errors.advise(
            path.field("expiresAfter"),
            message,
            "give a duration such as `30s`",
        );
    }
    let events = BTreeSet::from_iter(events.map(engine::EventKind::as_str));
    EventFilter {
        events: events.into_iter().map(Into::into).collect(),
        severities: severities.map(|one| one.as_str().into()).collect(),
        expires_after,
    }
}

fn webhook(spec: &WebhookSpec, path: &FieldPath, errors: &mut Errors) -> WebhookSink {
    let list = path.field("headers");
    errors.within(&list, spec.headers.len(), HEADERS_MAX, "headers");
    let (mut seen, mut stated_format) = (BTreeSet::new(), None);
    for (name, value) in &spec.headers {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
        let lower = name.to_ascii_lowercase();
        if lower == "content-type" {
            stated_format = Some(format_of_content_type(value));
        }
        let flaw = if !(1..=256).contains(&name.len()) || !name.chars().all(is_in_name) {
            "is not a header's name, which has letters, digits and hyphens"
        } else if RESERVED_HEADERS.contains(&&*lower) {
            "is a header that the agent sets itself"
        } else if !seen.insert(lower) {
            "is given twice, because case does not count in a header's name"
        } else {
            continue;
        };
        errors.add(list.field(name), format!("{} {flaw}", quoted(name)));
    }
    let has_template = spec.body.is_some() || spec.headers.values().any(|one| is_template(one));
    if has_template && spec.batch == Some(true) {
        let message = "a template describes one event, so events cannot share a request";
        errors.advise(path.field("batch"), message, "remove this");
    }
    let header = |(name, value): (&String, &String)| Header {
        name: name.clone(),
        value: value.clone(),
    };
    WebhookSink {
        headers: spec.headers.iter().map(header).collect(),
        body: spec.body.clone().map(|text| BodyTemplate {
            format: stated_format.unwrap_or_else(|| format_of_text(&text)),
            text,
        }),
        is_unbatched: has_template || spec.batch == Some(false),
    }
}

fn mqtt(spec: &MqttSinkSpec, path: &FieldPath, errors: &mut Errors) -> MqttSink {
    endpoints::check_topic(&spec.topic, path, errors);
    if templates::literal_text(&spec.topic).contains(['+', '#']) {
        let message = "a topic to publish to has no `+` or `#`";
        errors.add(path.field("topic"), message);
    }
    MqttSink {
        topic: spec.topic.clone(),
        payload: spec.payload.clone().map(|text| BodyTemplate {
            format: format_of_text(&text),
            text,
        }),
        is_retained: spec.retain.unwrap_or(false),
    }
}

fn alertmanager(
    spec: &AlertmanagerSpec,
    path: &FieldPath,
    errors: &mut Errors,
) -> AlertmanagerSink {
    let (repeat_path, keep_path) = (path.field("repeatEvery"), path.field("keepFor"));
    let repeat_every = errors.duration(&spec.repeat_every, repeat_path.clone());
    let keep_for = errors.duration(&spec.keep_for, keep_path.clone());
    let settings = AlertmanagerSink {
        repeat_every: repeat_every.unwrap_or(REPEAT_EVERY_DEFAULT),
        keep_for: keep_for.unwrap_or(KEEP_FOR_DEFAULT),
    };
    if settings.repeat_every < REPEAT_EVERY_MIN {
        errors.add(repeat_path, "alerts are repeated at most once a second");
    } else if settings.keep_for < 3 * settings.repeat_every {
        let path = keep_for.map_or(repeat_path, |_| keep_path);
        let message = "one late repeat would let Alertmanager resolve an alert that holds";
        let advice =
            "make `keepFor` at least three times `repeatEvery`; the defaults are 1h and 1m";
        errors.advise(path, message, advice);
    }
    settings
}

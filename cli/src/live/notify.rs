//! `leafward notify` sends a test event to a rule's sinks, and prints each answer.

use std::io::Write;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context as _, anyhow, bail};
use futures::future::join_all;
use leafward_api::{did_you_mean, quoted};
use leafward_endpoint::Sink;
use leafward_engine::{
    Annotations, Conclusion, ConclusionKey, Context, Event, EventKind, Reason, Rule, Severity,
    Time, Value,
};
use leafward_node_agent::{Rendering, SinkTrial};
use leafward_protocol::{Replay, RuleSpec};
use leafward_template::{Template, verbatim};
use oxrdf::NamedNode;
use serde_json::json;

use crate::manifests::{ManifestArgs, System};
use crate::output::{self, Format, OutputArgs, counted};

const KINDS: [EventKind; 4] = [
    EventKind::Raised,
    EventKind::Cleared,
    EventKind::Unknown,
    EventKind::Known,
];

#[derive(clap::Args)]
pub struct Args {
    /// The rule whose sinks get the event
    rule: String,
    #[command(flatten)]
    manifests: ManifestArgs,
    /// The kind of event: raised, cleared, unknown or known. By default, each sink gets the first of these that it takes
    #[arg(long, value_name = "KIND", value_parser = parse_kind)]
    event: Option<EventKind>,
    /// A variable's value, as in room=f:hall or t=27.5; may be given several times
    #[arg(long = "set", value_name = "NAME=VALUE")]
    values: Vec<String>,
    /// Also send a body or a payload that cannot be told from a real one, such as a command to a device
    #[arg(long)]
    unmarked: bool,
    #[command(flatten)]
    output: OutputArgs,
}

fn parse_kind(text: &str) -> Result<EventKind, &'static str> {
    let kind = KINDS.into_iter().find(|kind| kind.as_str() == text);
    kind.ok_or("it should be raised, cleared, unknown or known")
}

/// What has happened at one sink.
struct Report {
    /// `sent`, `skipped` or `failed`.
    outcome: &'static str,
    detail: String,
    rendering: Option<Rendering>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    let name = quoted(&args.rule);
    let Some(rule) = system
        .rules
        .iter()
        .find(|one| *one.source.name == args.rule)
    else {
        let names = system.rules.iter().map(|rule| &*rule.source.name);
        let advice = did_you_mean(&args.rule, "rules", names);
        bail!("the manifests have no Rule {name}; {advice}");
    };
    if rule.source.alarm.gives_readings {
        bail!("the Rule {name} has `output: readings`, and so no events to send");
    }
    if rule.sinks.is_empty() {
        bail!("neither the Rule {name} nor its Topology has `sinks`");
    }
    let raise = Event::raising(make_up(rule, &system, &args.values)?.into());
    let context = &system.topology.nodes[0].context;
    let trials = rule
        .sinks
        .iter()
        .map(|sink| try_sink(sink, &raise, context, &args));
    let reports = join_all(trials).await;
    for (sink, report) in rule.sinks.iter().zip(&reports) {
        print(sink, report, args.output.format)?;
    }
    match reports.iter().filter(|one| one.outcome == "failed").count() {
        0 => Ok(()),
        count => bail!("the test event has not reached {}", counted(count, "sink")),
    }
}

async fn try_sink(sink: &Sink, raise: &Event, context: &Arc<Context>, args: &Args) -> Report {
    let report = |outcome, detail: &str, rendering| Report {
        outcome,
        detail: detail.into(),
        rendering,
    };
    let is_wanted = |kind: &EventKind| {
        args.event.is_none_or(|asked| asked == *kind) && sink.filter.takes_kind(kind.as_str())
    };
    let Some(kind) = KINDS.into_iter().find(is_wanted) else {
        return report("skipped", "its `events` lack this kind", None);
    };
    if !(sink.filter).takes_severity(raise.conclusion.severity().map(Severity::as_str)) {
        return report("skipped", "the rule is below its `minSeverity`", None);
    }
    let event = Event {
        kind,
        reason: (kind == EventKind::Cleared).then_some(Reason::Recovered),
        ..raise.clone()
    };
    let trial = SinkTrial::new(sink, event, context.clone());
    let rendering = match trial.render() {
        Ok(rendering) => rendering,
        Err(cause) => return report("failed", &cause, None),
    };
    if !args.unmarked && rendering.as_ref().is_some_and(|own| !own.is_marked) {
        let cause = "the receiver could not tell this from a real event; --unmarked sends it";
        return report("skipped", cause, rendering);
    }
    match trial.send().await {
        Ok(answer) => report("sent", &answer, rendering),
        Err(cause) => report("failed", &cause, rendering),
    }
}

fn print(sink: &Sink, report: &Report, format: Format) -> std::io::Result<()> {
    let (kind, address, mut stdout) = (sink.kind.name(), sink.address(), output::stdout());
    let Report {
        outcome, detail, ..
    } = report;
    let topic = report.rendering.as_ref().and_then(|own| own.topic.as_ref());
    // A webhook's body may hold a token, as Pushover's does.
    let payload = topic.and(report.rendering.as_ref()).map(|own| &own.body);
    if format == Format::Json {
        let line = json!({
            "kind": kind, "sink": address, "outcome": outcome, "detail": detail,
            "topic": topic, "payload": payload,
        });
        return writeln!(stdout, "{line}");
    }
    writeln!(stdout, "{kind} {address}: {outcome}: {detail}")?;
    if let Some((topic, payload)) = topic.zip(payload) {
        writeln!(
            stdout,
            "  topic: {topic}\n  payload: {}",
            payload.replace('\n', "\n    ")
        )?;
    }
    Ok(())
}

/// Makes up a conclusion of the rule's first group. A variable that depends on readings is 0.
fn make_up(rule: &RuleSpec, system: &System, settings: &[String]) -> anyhow::Result<Conclusion> {
    let (source, root) = (&rule.source, &system.topology.nodes[0]);
    let parsed = Rule::parse(source.clone()).map_err(|error| anyhow!("{error}"))?;
    let message = source
        .alarm
        .message
        .as_deref()
        .map(Template::parse)
        .transpose()?;
    let mut names = parsed.template_variables().to_vec();
    let value_count = names.len();
    for name in message.iter().flat_map(Template::variables).map(Arc::from) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    let mut variables = Vec::from_iter(names.into_iter().map(|name| (name, Value::Integer(0))));
    let mut set = |name: &str, value| {
        let found = variables.iter_mut().find(|(own, _)| **own == *name);
        found
            .map(|(_, own)| *own = value)
            .ok_or_else(|| did_you_mean(name, "variables", variables.iter().map(|(own, _)| &**own)))
    };
    let mut replay = Replay::new(
        &system.topology.nodes,
        system.rules.clone(),
        Time::default(),
    );
    replay.step(Time::default(), &[])?;
    let mut node = root.name.clone();
    if let Some((host, share)) = replay.placement(&source.name).next() {
        node = host.clone();
        let key = share.groups.iter().take(1).flat_map(|group| &group.key);
        for (name, value) in share.rule.key_variables.iter().zip(key) {
            drop(set(name, value.clone()));
        }
    }
    for setting in settings {
        let place = || format!("--set {}", quoted(setting));
        let (name, text) =
            (setting.split_once('=').context("write NAME=VALUE")).with_context(place)?;
        let name = name.trim_start_matches('?');
        set(name, parse_value(text, &root.context)).map_err(|advice| {
            anyhow!(
                "{}: no event of the rule has this variable; {advice}",
                place()
            )
        })?;
    }

    let context = root.context.clone();
    let map = serde_json::Map::from_iter(
        variables
            .iter()
            .map(|(name, value)| (name.to_string(), json!(value))),
    );
    let message = message
        .map(|template| template.render(&map, Arc::new(move |iri| context.label(iri)), verbatim));
    let message = message.transpose().map_err(|cause| {
        anyhow!("the rule's message fails for the made-up values: {cause}; give others with --set")
    })?;
    let annotations = Annotations {
        message,
        details: variables.split_off(value_count),
        severity: source.alarm.severity,
        labels: source.alarm.labels.clone(),
    };
    Ok(Conclusion {
        key: ConclusionKey(0),
        rule: source.name.clone(),
        version: source.version,
        node,
        since: Time::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        is_raised: true,
        values: variables,
        triples: Vec::new(),
        annotations: Some(annotations.into()),
        status: None,
    })
}

/// Reads a number, a boolean, a prefixed name or an `<IRI>`. Any other text is a string.
fn parse_value(text: &str, context: &Context) -> Value {
    let expanded = text
        .split_once(':')
        .and_then(|(prefix, name)| Some(format!("{}{name}", context.prefixes().get(prefix)?)));
    let bracketed = text
        .strip_prefix('<')
        .and_then(|rest| rest.strip_suffix('>'));
    let iri = expanded.or(bracketed.map(Into::into));
    let iri = iri.filter(|iri| NamedNode::new(iri).is_ok());
    (iri.map(Value::iri))
        .or_else(|| text.parse().ok().map(Value::Integer))
        .or_else(|| {
            text.parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
                .map(Value::Double)
        })
        .or_else(|| text.parse().ok().map(Value::Boolean))
        .unwrap_or_else(|| Value::string(text))
}

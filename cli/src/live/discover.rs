//! `leafward discover` listens to the nodes' brokers, and prints the sensors that it finds.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use leafward_api::{DurationText, FieldPath, did_you_mean, quoted};
use leafward_discovery::{Delivery, Listing, Message, Outcome, Problem, Weight};
use leafward_engine::{DEVICE_TERMS, Prefixes, Sensor, Time, Value, ValueType};
use leafward_node_agent::{Heard, Listener, MessageReader};
use leafward_protocol::{NodeConfig, Replay};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use crate::manifests::ManifestArgs;
use crate::messages::{self, MessageFeed};
use crate::output::{self, Format, OutputArgs, counted};

#[derive(clap::Args)]
pub struct Args {
    /// Recordings of MQTT messages, to read instead of listening
    #[arg(value_name = "FILE", conflicts_with_all = ["duration", "record"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    manifests: ManifestArgs,
    /// The node whose `discover` to use, if several have one
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// How long to listen
    #[arg(long = "for", value_name = "DURATION", default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// Also write the messages to this new file, which `leafward replay` reads
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    let parsed = DurationText::from(text).parse(FieldPath::spec());
    parsed.map_err(|error| error.suggestion.unwrap_or(error.message))
}

/// One node by itself, and what it has discovered.
struct Survey {
    name: Arc<str>,
    replay: Replay,
    feed: MessageFeed,
    listings: BTreeMap<Arc<str>, Option<Listing>>,
    last_values: BTreeMap<Arc<str>, Value>,
    message_count: usize,
}

impl Survey {
    fn new(config: &NodeConfig, start: Time) -> Self {
        let alone = [NodeConfig {
            parent: None,
            children: Vec::new(),
            root: config.name.clone(),
            ..config.clone()
        }];
        Survey {
            name: config.name.clone(),
            replay: Replay::new(&alone, Vec::new(), start),
            feed: MessageFeed::new(&alone, Vec::new()),
            listings: BTreeMap::new(),
            last_values: BTreeMap::new(),
            message_count: 0,
        }
    }

    /// Returns the outcomes of the message, and of the earlier ones that it explains.
    fn take(&mut self, message: Message) -> anyhow::Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        self.message_count += 1;
        self.feed.push(message);
        while let Some(time) = self.feed.next_time() {
            self.replay.catch_up(time)?;
            self.feed
                .deliver(time, &mut self.replay, |outcome| outcomes.push(outcome));
            self.replay.step(time, &[])?;
        }
        for outcome in &mut outcomes {
            let (sensors, readings) = (outcome.sensors.drain(..), outcome.readings.drain(..));
            self.listings
                .extend(sensors.map(|(sensor, listing)| (sensor.name.clone(), listing)));
            self.last_values
                .extend(readings.map(|reading| (reading.sensor, reading.value)));
        }
        Ok(outcomes)
    }

    fn reader(&mut self) -> anyhow::Result<&mut MessageReader> {
        self.feed.readers().next().context("the node has no broker")
    }
}

fn now() -> Time {
    Time::default() + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    let config = choose(&system.topology.nodes, args.node.as_deref())?;
    let mut survey;
    if args.files.is_empty() {
        survey = Survey::new(config, now());
        listen(&mut survey, &args).await?;
    } else {
        let recorded = messages::read(&args.files)?;
        survey = Survey::new(
            config,
            recorded.first().map_or_else(now, |first| first.time),
        );
        for message in recorded {
            survey.take(message)?;
        }
    }
    let problems = Vec::from_iter(survey.reader()?.problems());
    let sensors = survey.replay.with_node(&survey.name, |node| {
        Vec::from_iter(node.discovered_sensors().cloned())
    });
    let sensors = sensors.unwrap_or_default();
    let (mut stdout, is_json) = (output::stdout(), args.output.format == Format::Json);
    if !is_json {
        writeln!(stdout, "sensors:")?;
    }
    for sensor in &sensors {
        let value = survey.last_values.get(&sensor.name);
        if is_json {
            let line = json!({
                "name": *sensor.name, "feature": sensor.feature, "property": sensor.property,
                "type": type_name(sensor), "unit": unit_of(sensor), "value": value,
            });
            writeln!(stdout, "{line}")?;
        } else {
            let listing = survey.listings.get(&sensor.name).and_then(Option::as_ref);
            write!(
                stdout,
                "{}",
                to_yaml(sensor, listing, value, &system.topology.prefixes)
            )?;
        }
    }
    for Problem {
        subject,
        cause,
        weight,
    } in problems
    {
        match weight {
            _ if is_json => writeln!(stdout, "{}", json!({"unread": subject, "cause": cause}))?,
            Weight::Remark => output::note(format_args!("{subject}: {cause}")),
            _ => output::warn(format_args!("{subject}: {cause}")),
        }
    }
    let (heard, found) = (
        counted(survey.message_count, "message"),
        counted(sensors.len(), "sensor"),
    );
    output::note(format_args!(
        "{heard} gave node {} {found} that the Topology does not list",
        survey.name
    ));
    Ok(())
}

fn choose<'a>(nodes: &'a [NodeConfig], wanted: Option<&str>) -> anyhow::Result<&'a NodeConfig> {
    let discovers = |node: &&NodeConfig| {
        MessageReader::new(node).is_some_and(|it| !it.source().discover.is_empty())
    };
    let nodes = Vec::from_iter(nodes.iter().filter(discovers));
    ensure!(!nodes.is_empty(), "no node of the Topology has `discover`");
    let names = nodes.iter().map(|node| &*node.name);
    let Some(wanted) = wanted else {
        let names = Vec::from_iter(names).join(", ");
        ensure!(
            nodes.len() == 1,
            "several nodes have `discover` ({names}); choose one with --node"
        );
        return Ok(nodes[0]);
    };
    let advice = did_you_mean(wanted, "nodes", names);
    let found = nodes.iter().copied().find(|node| *node.name == *wanted);
    found.with_context(|| format!("no node {} has `discover`; {advice}", quoted(wanted)))
}

async fn listen(survey: &mut Survey, args: &Args) -> anyhow::Result<()> {
    let endpoint = survey.reader()?.source().endpoint.clone();
    let failed = |cause: String| anyhow!("broker {}: {cause}", endpoint.url);
    let mut listener = Listener::open(&endpoint).await.map_err(failed)?;
    let create = |path: &PathBuf| {
        File::create_new(path).with_context(|| format!("cannot create {}", path.display()))
    };
    let mut record = args
        .record
        .as_ref()
        .map(create)
        .transpose()?
        .map(BufWriter::new);
    listener.subscribe(&survey.reader()?.filters());
    output::note(format_args!(
        "Listening to {} for {:?}",
        endpoint.url, args.duration
    ));
    let end = Instant::now() + args.duration;
    while Instant::now() < end
        && let Ok(heard) = timeout_at(end, listener.receive()).await
    {
        let message = match heard.map_err(failed)? {
            Heard::Warning(warning) => {
                output::warn(warning);
                continue;
            }
            Heard::Message {
                topic,
                payload,
                is_retained,
            } => Message {
                topic: topic.into(),
                payload: payload[..].into(),
                time: now(),
                delivery: if is_retained {
                    Delivery::Retained
                } else {
                    Delivery::Live
                },
            },
        };
        if let Some(file) = &mut record {
            // A recording that is interrupted keeps what was heard.
            let written =
                writeln!(file, "{}", messages::to_line(&message)).and_then(|()| file.flush());
            written.context("cannot write the recording")?;
        }
        for outcome in survey.take(message)? {
            outcome
                .publications
                .iter()
                .for_each(|one| listener.publish(one));
            if outcome.may_have_changed_filters {
                listener.subscribe(&survey.reader()?.filters());
            }
        }
    }
    listener.close().await;
    Ok(())
}

fn type_name(sensor: &Sensor) -> &'static str {
    match sensor.value_type {
        ValueType::Number => "number",
        ValueType::Integer => "integer",
        ValueType::Boolean => "boolean",
        ValueType::String => "string",
    }
}

fn unit_of(sensor: &Sensor) -> Option<&Value> {
    let mut facts = sensor.facts.iter();
    facts
        .find(|[_, predicate, _]| *predicate == DEVICE_TERMS.unit)
        .map(|[_, _, unit]| unit)
}

/// Every text is written as JSON, which is also YAML.
fn to_yaml(
    sensor: &Sensor,
    listing: Option<&Listing>,
    value: Option<&Value>,
    prefixes: &Prefixes,
) -> String {
    let term = |term: &Value| {
        let iri = term.as_iri().unwrap_or_default();
        let short = |(name, start): (&String, &String)| {
            Some(format!("{name}:{}", iri.strip_prefix(start)?))
        };
        json!(
            prefixes
                .iter()
                .filter_map(short)
                .min_by_key(String::len)
                .unwrap_or(format!("<{iri}>"))
        )
    };
    let last = value.map(|value| format!("  # last: {}", json!(value)));
    let mut lines = vec![
        format!(
            "- name: {}{}",
            json!(*sensor.name),
            last.unwrap_or_default()
        ),
        format!("  feature: {}", term(&sensor.feature)),
        format!("  property: {}", term(&sensor.property)),
        format!("  type: {}", type_name(sensor)),
    ];
    lines.extend(unit_of(sensor).map(|unit| format!("  unit: {}", json!(unit))));
    lines.extend(
        sensor
            .max_age
            .map(|age| format!("  maxAge: {}s", age.as_secs_f64())),
    );
    lines.extend(
        sensor
            .confined_to
            .as_deref()
            .map(|node| format!("  confinedTo: {}", json!(node))),
    );
    let Some(listing) = listing else {
        // If it were listed, it would take the discovered sensor's place and get no readings.
        let lines = lines.iter().map(|line| format!("  # {line}\n"));
        return format!(
            "  # Only `discover` can read this sensor.\n{}",
            String::from_iter(lines)
        );
    };
    let pointer = (!listing.value.is_empty()).then(|| format!(", value: {}", json!(listing.value)));
    lines.push(format!(
        "  mqtt: {{topic: {}{}}}",
        json!(listing.topic),
        pointer.unwrap_or_default()
    ));
    if let Some([on, off]) = listing
        .on_and_off
        .as_ref()
        .filter(|texts| **texts != ["ON", "OFF"])
    {
        lines.push(format!(
            "  map: {{{}: true, {}: false}}",
            json!(on),
            json!(off)
        ));
    }
    if !listing.conditions.is_empty() {
        let tests = listing
            .conditions
            .iter()
            .map(|(pointer, value)| format!("{}: {value}", json!(pointer)));
        lines.push(format!("  where: {{{}}}", Vec::from_iter(tests).join(", ")));
    }
    lines.iter().map(|line| format!("  {line}\n")).collect()
}

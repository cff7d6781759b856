//! `leafward replay` runs recordings through the nodes' logic in virtual time.

mod against;
mod why;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use leafward_engine::Time;
use leafward_inspection::Ask;
use leafward_manifest::Moment;
use leafward_node_agent::MessageReader;
use leafward_protocol::Report;
use leafward_recording::Merge;

use super::playback::{Playback, Readings};
use crate::inspect::parse_values;
use crate::manifests::{ManifestArgs, System};
use crate::messages::{self, MessageFeed};
use crate::output::{self, EventPrinter, Format, OutputArgs, Progress, counted, draw_report};
use crate::recordings::RecordingArgs;

#[derive(clap::Args)]
pub struct Args {
    /// Recordings, or folders of them
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    manifests: ManifestArgs,
    /// When to stop: a duration after the last reading, such as 2h, or a time, such as
    /// 2026-03-09T08:00:00Z [default: at the last reading]
    #[arg(long, value_name = "WHEN", value_parser = parse_until)]
    until: Option<Moment>,
    /// Print only how the events differ from those of these manifests; may be given several times
    #[arg(long, value_name = "OLD")]
    against: Vec<PathBuf>,
    /// Print no events, but why this Rule has or has not raised its conclusions. Arguments such as room=f:lab choose among them
    #[arg(long, value_name = "RULE", conflicts_with = "against")]
    why: Option<String>,
    /// With --why: the instant, as a time or as a duration after the first reading [default: the end of the replay]
    #[arg(long, value_name = "WHEN", value_parser = parse_until, requires = "why", conflicts_with = "until")]
    at: Option<Moment>,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    recordings: RecordingArgs,
}

fn parse_until(text: &str) -> Result<Moment, String> {
    Moment::parse(text).map_err(|error| match error.suggestion {
        Some(advice) => format!("{}; {advice}", error.message),
        None => error.message,
    })
}

/// What the recordings hold for one system.
struct Recorded {
    readings: Option<Merge>,
    messages: MessageFeed,
    /// The first and the last time.
    span: (Time, Time),
}

impl Recorded {
    /// The readings in messages are not known in advance.
    fn reading_count(&self) -> usize {
        self.readings.as_ref().map_or(0, Merge::reading_count)
    }

    fn play(self, system: &System, first: Time, end: Time) -> Playback {
        let readings = match self.readings {
            Some(merge) => Readings::Recorded(merge.into()),
            None => Readings::Listed(Vec::new().into_iter()),
        };
        Playback::new(system, readings, first, end).with_messages(self.messages)
    }
}

impl Args {
    fn read(&self, system: &System) -> anyhow::Result<Recorded> {
        let nodes = &system.topology.nodes;
        let has_broker = nodes.iter().any(|node| MessageReader::new(node).is_some());
        let discovers = nodes.iter().any(|node| !node.discoverable.is_empty());
        let has_messages = |path: &PathBuf| has_broker && messages::is_recording(path, discovers);
        let (of_messages, others): (Vec<_>, Vec<_>) =
            self.files.iter().cloned().partition(has_messages);
        let messages = MessageFeed::new(nodes, messages::read(&of_messages)?);
        let sensors = system.topology.recorded_sensors();
        let readings = (!others.is_empty()).then(|| self.recordings.merge(&others, &sensors));
        let readings = readings.transpose()?;
        let spans = readings
            .as_ref()
            .and_then(Merge::span)
            .into_iter()
            .chain(messages.span());
        let span = spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let span = span.context("the recordings hold no readings")?;
        Ok(Recorded {
            readings,
            messages,
            span,
        })
    }

    fn end(&self, first: Time, last: Time) -> anyhow::Result<Time> {
        let end = self.until.map_or(last, |until| until.counted_from(last));
        ensure!(end >= first, "--until is before the first reading, {first}");
        Ok(end)
    }
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    if let Some(rule) = args.why.take() {
        let is_value = |path: &mut PathBuf| !path.exists() && path.to_string_lossy().contains('=');
        let words = args
            .files
            .extract_if(.., is_value)
            .map(|word| word.to_string_lossy().into_owned());
        let values = parse_values(words)?;
        let recorded = args.read(&system)?;
        let (first, last) = recorded.span;
        let at = args
            .at
            .map_or_else(|| args.end(first, last), |at| Ok(at.counted_from(first)))?;
        ensure!(at >= first, "--at is before the first reading, {first}");
        return why::print(
            &mut recorded.play(&system, first, at),
            Ask { rule, values },
            at,
            args.output.format,
        );
    }
    if !args.against.is_empty() {
        return compare(&args, &system);
    }
    let recorded = args.read(&system)?;
    let (first, last) = recorded.span;
    let end = args.end(first, last)?;
    let mut printer = EventPrinter::new(args.output.format, (*system.topology.prefixes).clone());
    let progress = Progress::new("Replaying", recorded.reading_count());
    let mut playback = recorded.play(&system, first, end);
    let outcome = print_events(&mut playback, args.output.format, &mut printer, progress);
    printer.flush()?;
    outcome?;
    let reading_count = counted(playback.reading_count(), "reading");
    let event_count = counted(printer.count(), "event");
    output::note(format_args!(
        "{reading_count} from {first} to {end} gave {event_count}"
    ));
    playback.finish("")
}

fn print_events(
    playback: &mut Playback,
    format: Format,
    printer: &mut EventPrinter,
    mut progress: Progress,
) -> anyhow::Result<()> {
    let (mut events, mut is_first) = (Vec::new(), true);
    while let Some(time) = playback.next_time()? {
        let count_before = playback.reading_count();
        events.extend(playback.step(time)?);
        if std::mem::take(&mut is_first) {
            print_tree(&playback.report(), format, printer)?;
        }
        for event in events.drain(..) {
            printer.print(&event)?;
        }
        progress.advance(playback.reading_count() - count_before);
    }
    Ok(())
}

fn print_tree(report: &Report, format: Format, printer: &mut EventPrinter) -> io::Result<()> {
    for node in &report.nodes {
        for rule in &node.rules {
            printer.make_room_for(&rule.name, &node.name);
        }
    }
    match format {
        Format::Text => writeln!(output::stdout(), "{}", draw_report(report)),
        Format::Json => Ok(()),
    }
}

/// The two topologies may have different sensors, so each reads the recordings for itself.
fn compare(args: &Args, system: &System) -> anyhow::Result<()> {
    let is_pipe = |path: &&PathBuf| path.exists() && !path.is_file() && !path.is_dir();
    if let Some(pipe) = args.files.iter().find(is_pipe) {
        let name = pipe.display();
        bail!("--against reads the recordings twice, so save {name} to a file first");
    }
    let old_system = args.manifests.with_paths(args.against.clone()).load();
    let old_system = old_system.context("in --against")?;
    let new = args.read(system)?;
    let old = args.read(&old_system).context("with --against")?;
    let ((new_first, new_last), (old_first, old_last)) = (new.span, old.span);
    let first = new_first.min(old_first);
    let end = args.end(first, new_last.max(old_last))?;
    let progress = Progress::new("Replaying", new.reading_count());
    let (mut old, mut new) = (
        old.play(&old_system, first, end),
        new.play(system, first, end),
    );
    let (format, prefixes) = (args.output.format, &system.topology.prefixes);
    let tally = against::print_changes(&mut old, &mut new, format, prefixes, progress)?;
    output::note(format_args!("from {first} to {end}, {tally}"));
    old.finish("with --against: ")?;
    new.finish("")
}

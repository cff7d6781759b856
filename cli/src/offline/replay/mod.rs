//! `leafward replay` runs recordings through the nodes' logic in virtual time.

mod against;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use leafward_engine::Time;
use leafward_manifest::Moment;
use leafward_protocol::Report;
use leafward_recording::Merge;

use super::playback::{Playback, Readings};
use crate::manifests::{ManifestArgs, System};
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

impl Args {
    /// Returns the readings of the system's sensors, with their first and last time.
    fn read(&self, system: &System) -> anyhow::Result<(Merge, (Time, Time))> {
        let sensors = system.topology.recorded_sensors();
        let readings = self.recordings.merge(&self.files, &sensors)?;
        let span = readings.span().context("the recordings hold no readings")?;
        Ok((readings, span))
    }

    fn end(&self, first: Time, last: Time) -> anyhow::Result<Time> {
        let end = self.until.map_or(last, |until| until.counted_from(last));
        ensure!(end >= first, "--until is before the first reading, {first}");
        Ok(end)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    if !args.against.is_empty() {
        return compare(&args, &system);
    }
    let (readings, (first, last)) = args.read(&system)?;
    let end = args.end(first, last)?;
    let mut printer = EventPrinter::new(args.output.format, (*system.topology.prefixes).clone());
    let progress = Progress::new("Replaying", readings.reading_count());
    let mut playback = Playback::new(&system, Readings::Recorded(readings.into()), first, end);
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
    let (new, (new_first, new_last)) = args.read(system)?;
    let (old, (old_first, old_last)) = args.read(&old_system).context("with --against")?;
    let first = new_first.min(old_first);
    let end = args.end(first, new_last.max(old_last))?;
    let progress = Progress::new("Replaying", new.reading_count());
    let play = |system, readings: Merge| {
        Playback::new(system, Readings::Recorded(readings.into()), first, end)
    };
    let (mut old, mut new) = (play(&old_system, old), play(system, new));
    let (format, prefixes) = (args.output.format, &system.topology.prefixes);
    let tally = against::print_changes(&mut old, &mut new, format, prefixes, progress)?;
    output::note(format_args!("from {first} to {end}, {tally}"));
    old.finish("with --against: ")?;
    new.finish("")
}

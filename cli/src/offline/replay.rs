//! `leafward replay` runs recordings through the nodes' logic in virtual time.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use leafward_protocol::{Replay, Report};

use crate::manifests::ManifestArgs;
use crate::output::{self, EventPrinter, Format, OutputArgs, Progress, counted, draw_report};
use crate::recordings::RecordingArgs;

#[derive(clap::Args)]
pub struct Args {
    /// Recordings, or folders of them
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    manifests: ManifestArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    recordings: RecordingArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    let sensors = system.topology.recorded_sensors();
    let mut readings = args.recordings.merge(&args.files, &sensors)?;
    let Some((first, last)) = readings.span() else {
        bail!("the recordings hold no readings");
    };
    let mut printer = EventPrinter::new(args.output.format, (*system.topology.prefixes).clone());
    let mut replay = Replay::new(&system.topology.nodes, system.rules, first);
    let mut progress = Progress::new("Replaying", readings.reading_count());
    let mut reached = first;
    let outcome = loop {
        let instant = match readings.next_instant() {
            Ok(Some(instant)) => instant,
            other => break other.map(drop),
        };
        reached = instant[0].time;
        replay.step(reached, instant)?;
        if reached == first {
            print_tree(&replay.report(), args.output.format, &mut printer)?;
        }
        while let Some(event) = replay.poll_event() {
            printer.print(&event)?;
        }
        progress.advance(instant.len());
    };
    printer.flush()?;
    drop(progress);
    outcome.with_context(|| format!("the events are incomplete, as they stop at {reached}"))?;
    let reading_count = counted(readings.reading_count(), "reading");
    let event_count = counted(printer.count(), "event");
    output::note(format_args!(
        "{reading_count} from {first} to {last} gave {event_count}"
    ));
    refuse_stopped_rules(&replay.report())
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

/// Returns an error if any rule has ever stopped, because the printed events are then incomplete.
fn refuse_stopped_rules(report: &Report) -> anyhow::Result<()> {
    let stops: Vec<_> = report.rule_stops().collect();
    ensure!(stops.is_empty(), "{}", stops.join("\n"));
    Ok(())
}

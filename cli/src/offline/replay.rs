//! `leafward replay`: recordings through the node logic, in virtual time.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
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
    let ending = loop {
        let instant = match readings.next_instant() {
            Ok(Some(instant)) => instant,
            other => break other.map(drop),
        };
        reached = instant[0].time;
        replay.step(reached, instant)?;
        if reached == first {
            introduce(&replay.report(), args.output.format, &mut printer)?;
        }
        while let Some(event) = replay.poll_event() {
            printer.print(&event)?;
        }
        progress.advance(instant.len());
    };
    printer.flush()?;
    drop(progress);
    ending.with_context(|| format!("the events are incomplete, as they stop at {reached}"))?;
    let (reading_count, event_count) = (
        counted(readings.reading_count(), "reading"),
        counted(printer.count(), "event"),
    );
    output::note(format_args!(
        "{reading_count} from {first} to {last} gave {event_count}"
    ));
    refuse_stopped_rules(&replay.report())
}

fn introduce(report: &Report, format: Format, printer: &mut EventPrinter) -> io::Result<()> {
    for node in &report.nodes {
        node.rules
            .iter()
            .for_each(|rule| printer.make_room_for(&rule.name, &node.name));
    }
    match format {
        Format::Text => writeln!(io::stdout(), "{}", draw_report(report)),
        Format::Json => Ok(()),
    }
}

/// Their events are incomplete, so the run must not pass for a success.
fn refuse_stopped_rules(report: &Report) -> anyhow::Result<()> {
    let stopped: Vec<String> = report
        .nodes
        .iter()
        .flat_map(|node| node.rules.iter().map(move |rule| (node, rule)))
        .filter_map(|(node, rule)| {
            Some(format!(
                "rule `{}` stopped on {}: {}",
                rule.name,
                node.name,
                rule.fault.as_ref()?
            ))
        })
        .collect();
    if stopped.is_empty() {
        Ok(())
    } else {
        bail!("{}", stopped.join("\n"))
    }
}

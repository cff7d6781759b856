//! `leafward run`: the whole topology on this machine.

use std::io::{self, Write};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::bail;
use futures::{FutureExt, StreamExt};
use leafward_client::{Client, feed};
use leafward_engine::{Event, Reading};
use leafward_node_agent::{Gateway, MemoryBudget, Subscription};
use leafward_protocol::{NodeReport, Report, Subject, Trouble};
use tokio::runtime::Handle;

use super::edits::ManifestWatcher;
use super::history::HistoryArgs;
use super::parse_speed;
use super::process::{StopSignals, listen};
use super::scenario::ScenarioArgs;
use super::tree::{Resources, Tree};
use super::troubles::{TroubleLog, require_secrets};
use crate::inspect::{ConsoleArgs, console_url};
use crate::manifests::{ManifestArgs, System};
use crate::output::{self, EventPrinter, Format, OutputArgs, Progress, counted, draw_report};
use crate::recordings::RecordingArgs;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: ManifestArgs,
    /// Send these recordings' readings, stamped with the present time, and then exit
    #[arg(long, num_args = 1.., value_name = "FILE")]
    feed: Vec<PathBuf>,
    /// Feed at this multiple of the recording's own pace [default: as fast as the agents go]
    #[arg(long, requires = "feed", value_parser = parse_speed, value_name = "FACTOR")]
    speed: Option<f64>,
    /// Feed the recordings again and again, until Ctrl-C
    #[arg(long = "loop", requires = "speed")]
    repeats: bool,
    /// Serve the console and HTTP for the whole tree here; a bare port is on loopback [default: a free port on loopback, or none with a --feed that ends]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    #[command(flatten)]
    console: ConsoleArgs,
    #[command(flatten)]
    history: HistoryArgs,
    /// Keep each node's state under this folder, and go on from it after a restart
    #[arg(long, value_name = "FOLDER")]
    state: Option<PathBuf>,
    /// The memory for the queues, requests and rules of all nodes together, such as 256Mi [default: half of the cgroup's limit, or else half of the machine's memory up to 512Mi]
    #[arg(long, env = "LEAFWARD_MEMORY_BUDGET", value_name = "SIZE")]
    memory_budget: Option<MemoryBudget>,
    #[command(flatten)]
    scenarios: ScenarioArgs,
    #[command(flatten)]
    recordings: RecordingArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    // The agents' other failures are in their reports, which this command prints itself.
    output::start_log_of(leafward_node_agent::TELEMETRY_LOG);
    let files = args.manifests.inputs().read();
    let (scenarios, loaded) = args.manifests.load_with_scenarios(&files);
    let is_unusable = scenarios.is_empty() && loaded.is_err();
    let scenarios = match args.scenarios.choose(scenarios) {
        // The flags ask for a Scenario, for which the last valid manifests are no substitute.
        Err(_) if is_unusable => return loaded.map(drop),
        chosen => chosen?,
    };
    if let Some(first) = scenarios.first() {
        if args.feed.is_empty() {
            if args.listen.is_some() {
                output::note(
                    "warning: a Scenario's tree is private, so --listen is ignored; --metrics-listen serves its metrics",
                );
            }
            if args.state.is_some() {
                output::note("warning: a Scenario's agents start afresh, so --state is ignored");
            }
            return args.scenarios.run(&scenarios, args.output.format).await;
        }
        output::note(format_args!(
            "With --feed, Scenario {} is not run.",
            first.name
        ));
    }
    // A feed follows no edits, so it must run what the files say or nothing.
    let state = args.state.as_deref().filter(|_| args.feed.is_empty());
    let check = Box::new(|system: &System| require_secrets(&system.topology.nodes, &system.rules));
    let (mut edits, system) = ManifestWatcher::start(args.manifests, files, loaded, state, check)?;
    let readings = (!args.feed.is_empty())
        .then(|| {
            args.recordings
                .read(&args.feed, &system.topology.recorded_sensors())
        })
        .transpose()?;
    let listener = match args
        .listen
        .as_deref()
        .or((readings.is_none() || args.repeats).then_some("127.0.0.1:0"))
    {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let resources = Resources {
        state: args.state,
        memory: args.memory_budget.unwrap_or_default(),
        history: args.history.limits(),
    };
    let (mut tree, mut events) = Tree::start(system, resources, readings.is_some()).await?;
    edits.confirm().await;
    let (report, early_events) = settle(&tree, &mut events).await?;
    let mut stop_signals = StopSignals::new()?;

    let (roots, subscriptions) = mpsc::channel();
    drop(roots.send(events));
    let printer = introduce(&tree, &report, args.output.format)?;
    let gateway = listener.map(|listener| {
        let address = listener.local_addr()?;
        let hosts = args
            .console
            .allowed_hosts(address, args.listen.as_deref().unwrap_or_default());
        // The console asks the gateway, which always knows the root.
        let connect = Box::new(move || {
            let client = Client::connect_lazy(&console_url(address));
            std::future::ready(client.map_err(|error| error.to_string())).boxed()
        });
        let console = leafward_console::routes(connect, hosts);
        Gateway::start(listener, console, tree.root(), tree.below_root())
    });
    let gateway = gateway.transpose()?;
    if let Some(gateway) = &gateway {
        output::note(format_args!(
            "POST readings to http://{}/v1/readings",
            gateway.address()
        ));
        output::note(format_args!(
            "The console is at {}",
            console_url(gateway.address())
        ));
        if !gateway.address().ip().is_loopback() {
            output::note(
                "warning: that is not loopback, and `run` asks for no credential: whoever reaches it can send readings and read everything",
            );
        }
    }
    // On a thread of its own, so that a full pipe holds up no signal.
    let mut printing =
        tokio::task::spawn_blocking(|| print_events(early_events, subscriptions, printer));

    let work = async {
        match &readings {
            Some(readings) => {
                let sent = async {
                    match args.speed.filter(|_| args.repeats) {
                        Some(speed) => send_forever(&tree, readings, speed).await,
                        None => send(&tree, readings, args.speed).await,
                    }
                };
                TroubleLog::default().print_during(sent, tree.root()).await
            }
            None => take_up_edits(&mut tree, edits, gateway.as_ref(), &roots).await,
        }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = stop_signals.next() => match readings {
            Some(_) if !args.repeats => Err(anyhow::anyhow!("stopped before the end of the recording")),
            _ => Ok(()),
        },
        printed = &mut printing => return Ok(printed?.map(drop)?),
    };

    drop(roots);
    let wind_down = async {
        tree.stop().await;
        if let Some(gateway) = gateway {
            gateway.stop().await;
        }
        printing.await
    };
    let event_count = tokio::select! {
        printed = wind_down => printed??,
        () = stop_signals.next() => bail!("stopped before every event was printed"),
    };
    if let (Ok(()), Some(readings)) = (&outcome, readings.filter(|_| !args.repeats)) {
        output::note(format_args!(
            "{} gave {}",
            counted(readings.len(), "reading"),
            counted(event_count, "event")
        ));
    }
    outcome
}

/// Holds the events that come meanwhile, since a root whose events are not taken stops.
async fn settle(tree: &Tree, events: &mut Subscription) -> anyhow::Result<(Report, Vec<Event>)> {
    let (mut settled, mut held) = (pin!(tree.settled()), Vec::new());
    loop {
        tokio::select! {
            report = &mut settled => return Ok((report?, held)),
            Some(batch) = events.next() => held.extend(batch.events),
        }
    }
}

/// Shows the tree, and makes a printer whose columns fit it.
fn introduce(tree: &Tree, report: &Report, format: Format) -> io::Result<EventPrinter> {
    match format {
        Format::Text => writeln!(output::stdout(), "{}", draw_report(report))?,
        Format::Json => output::note(draw_report(report)),
    }
    warn_of_idle_rules(tree, report);
    let mut printer = EventPrinter::new(format, (*tree.system.topology.prefixes).clone());
    for node in &report.nodes {
        node.rules
            .iter()
            .for_each(|rule| printer.make_room_for(&rule.name, &node.name));
    }
    Ok(printer)
}

fn warn_of_idle_rules(tree: &Tree, report: &Report) {
    // Such a tree's rules wait for their sensors, and validation has warned of any that none can fit.
    let nodes = &tree.system.topology.nodes;
    let discovers = nodes.iter().any(|node| !node.discoverable.is_empty());
    for rule in report.rules.iter().flatten() {
        match &rule.refusal {
            Some(refusal) => output::note(format_args!(
                "warning: rule {} is refused: {refusal}",
                rule.name
            )),
            None if rule.group_count == 0 && !discovers => {
                output::note(format_args!(
                    "warning: nothing in the topology can match rule {}",
                    rule.name
                ));
            }
            None => {}
        }
    }
}

/// Prints the events of each root in turn, and returns their number.
fn print_events(
    early_events: Vec<Event>,
    subscriptions: mpsc::Receiver<Subscription>,
    mut printer: EventPrinter,
) -> io::Result<usize> {
    early_events
        .into_iter()
        .try_for_each(|event| printer.print(&event))?;
    for mut subscription in subscriptions {
        loop {
            let batch = match subscription.next().now_or_never() {
                Some(batch) => batch,
                None => {
                    printer.flush()?;
                    Handle::current().block_on(subscription.next())
                }
            };
            let Some(batch) = batch else { break };
            if batch.lost_count > 0 {
                output::warn(format_args!(
                    "{} events are missing here, because the output was not read in time",
                    batch.lost_count
                ));
            }
            batch
                .events
                .iter()
                .try_for_each(|event| printer.print(event))?;
        }
        printer.flush()?;
    }
    Ok(printer.count())
}

async fn send(tree: &Tree, readings: &[Reading], speed: Option<f64>) -> anyhow::Result<()> {
    let mut progress = Progress::new("feeding", readings.len());
    feed(&tree.clients()?, readings, speed, |count| {
        progress.advance(count)
    })
    .await?;
    drop(progress);
    // The events are all that the rules give only if none was stopped or dropped on the way.
    let report = tree.root().report().unwrap_or_default();
    let has_lost = report.nodes.iter().any(has_dropped_any);
    if has_lost || report.rule_stops().next().is_some() {
        bail!("some events are missing:\n{}", draw_report(&report));
    }
    tree.drain_sinks().await
}

/// Between two rounds it waits as long as between two rows, on average.
async fn send_forever(tree: &Tree, readings: &[Reading], speed: f64) -> anyhow::Result<()> {
    let times = Vec::from_iter(
        readings
            .chunk_by(|a, b| a.time == b.time)
            .map(|row| row[0].time),
    );
    let mean_seconds = match times[..] {
        [first, .., last] => last.since(first).as_secs_f64() / (times.len() - 1) as f64,
        _ => 1.0,
    };
    let pause = Duration::from_secs_f64((mean_seconds / speed).clamp(0.001, 3600.0));
    let targets = tree.clients()?;
    loop {
        feed(&targets, readings, Some(speed), drop).await?;
        tokio::time::sleep(pause).await;
    }
}

fn has_dropped_any(node: &NodeReport) -> bool {
    let has_dropped_readings = |one: &Trouble| one.subject == Subject::Link && one.count > 0;
    node.lost_event_count > 0 || node.troubles.iter().any(has_dropped_readings)
}

async fn take_up_edits(
    tree: &mut Tree,
    mut edits: ManifestWatcher,
    gateway: Option<&Gateway>,
    roots: &mpsc::Sender<Subscription>,
) -> anyhow::Result<()> {
    let mut troubles = TroubleLog::default();
    loop {
        tree.set_manifest_trouble(edits.trouble());
        let Some(system) = troubles.print_during(edits.next(), tree.root()).await else {
            continue;
        };
        // The edit's own events come before the tree has settled and can be drawn.
        output::note("The manifests have changed.");
        match tree.edit(system).await {
            Ok(new_root) => drop(new_root.map(|events| roots.send(events))),
            Err(error) => {
                edits.refuse(&error);
                continue;
            }
        }
        if let Some(gateway) = gateway {
            gateway.reroute(tree.root(), tree.below_root());
        }
        edits.confirm().await;
        tree.set_manifest_trouble(edits.trouble());
        match tree.settled().await {
            Ok(report) => {
                output::note(format_args!(
                    "The edit is applied:\n{}",
                    draw_report(&report)
                ));
                warn_of_idle_rules(tree, &report);
            }
            Err(error) => output::note(format_args!("warning: {error:#}")),
        }
    }
}

//! `leafward watch`: prints the root's events, and reconnects when the root restarts or changes.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use leafward_api::Topology;
use leafward_client::{Backoff, ClientError, EventDeduplicator};
use leafward_engine::Event;
use leafward_protocol::Report;

use super::agents::Agents;
use super::target::{Target, TargetArgs};
use crate::output::{EventPrinter, OutputArgs, note};

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// Watch only this Rule, and receive its events from the nodes that deliver them
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
    /// Begin with the conclusions that are raised now
    #[arg(long)]
    raised: bool,
    #[command(flatten)]
    output: OutputArgs,
}

struct Subscription {
    report: Report,
    events: BoxStream<'static, Result<Event, ClientError>>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let target = args.target.connect().await?;
    let topology = target.topology().await?;
    let mut printer = EventPrinter::new(args.output.format, topology.spec.prefixes.clone());
    if let Some(rule) = &args.rule {
        return super::watch_rule::run(&target, &topology, rule, args.raised, printer).await;
    }
    let mut subscription = subscribe(&target, &topology, args.raised).await?;
    for node in &subscription.report.nodes {
        node.rules
            .iter()
            .for_each(|rule| printer.make_room_for(&rule.name, &node.name));
    }
    note(format_args!("Watching {}. Stop with Ctrl-C.", target.name));
    let mut shown = EventDeduplicator::default();
    loop {
        let cause = print_events(subscription, &mut printer, &mut shown).await?;
        printer.flush()?;
        note(format_args!(
            "warning: lost the root ({cause}); reconnecting"
        ));
        subscription = resubscribe(&target).await?;
        note("Reconnected. What is raised now follows; other events of the gap are not shown.");
    }
}

async fn subscribe(
    target: &Target,
    topology: &Topology,
    include_raised: bool,
) -> anyhow::Result<Subscription> {
    let (root, report) = Agents::find(target, topology).await?.root().await?;
    Ok(Subscription {
        report,
        events: root.watch_events(include_raised).await?,
    })
}

/// Keeps trying until the Topology is deleted, because a watch should outlast an outage.
async fn resubscribe(target: &Target) -> anyhow::Result<Subscription> {
    let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
    loop {
        tokio::time::sleep(backoff.next_delay()).await;
        if let Some(topology) = target.poll_topology().await?
            && let Ok(subscription) = subscribe(target, &topology, true).await
        {
            return Ok(subscription);
        }
    }
}

/// Prints events until the subscription ends, and returns the cause. It ends when the root stops,
/// or when another node becomes the root.
async fn print_events(
    subscription: Subscription,
    printer: &mut EventPrinter,
    shown: &mut EventDeduplicator,
) -> anyhow::Result<String> {
    let mut events = subscription.events;
    loop {
        let next = match events.next().now_or_never() {
            Some(next) => next,
            None => {
                printer.flush()?;
                events.next().await
            }
        };
        match next {
            Some(Ok(event)) if shown.is_new(&event) => printer.print(&event)?,
            Some(Ok(_)) => {}
            Some(Err(loss @ ClientError::EventsLost(_))) => note(format_args!("warning: {loss}")),
            Some(Err(error)) => return Ok(error.to_string()),
            None => return Ok("its agent has stopped".into()),
        }
    }
}

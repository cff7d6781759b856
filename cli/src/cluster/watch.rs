//! `leafward watch`: prints the root's events, and reconnects when the root restarts or changes.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use leafward_client::{Backoff, ClientError, EventDeduplicator, route_of};
use leafward_engine::Event;
use leafward_protocol::Report;

use super::place::{Place, PlaceArgs};
use crate::output::{EventPrinter, OutputArgs, note};

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: PlaceArgs,
    /// Watch only this Rule, and on a cluster receive its events from the nodes that deliver them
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
    let place = args.place.connect().await?;
    let prefixes = match &place {
        Place::Cluster(target) => {
            let topology = target.topology().await?;
            if let Some(rule) = &args.rule {
                let printer = EventPrinter::new(args.output.format, topology.spec.prefixes.clone());
                return super::watch_rule::run(target, &topology, rule, args.raised, printer).await;
            }
            topology.spec.prefixes
        }
        Place::Url { .. } => {
            let agent = place.top().await?.0.questioner();
            if let Some(rule) = &args.rule {
                let no_query: [(&str, &str); 0] = [];
                agent
                    .ask::<serde::de::IgnoredAny>(&route_of(&["v1", "rules", rule], &no_query))
                    .await?;
            }
            agent.identity().await?.prefixes.unwrap_or_default()
        }
    };
    let (mut printer, rule) = (
        EventPrinter::new(args.output.format, prefixes),
        args.rule.as_deref(),
    );
    let mut subscription = subscribe(&place, rule, args.raised).await?;
    for node in &subscription.report.nodes {
        node.rules
            .iter()
            .for_each(|rule| printer.make_room_for(&rule.name, &node.name));
    }
    note(format_args!("Watching {}. Stop with Ctrl-C.", place.name()));
    let mut shown = EventDeduplicator::default();
    loop {
        let cause = print_events(subscription, &mut printer, &mut shown).await?;
        printer.flush()?;
        note(format_args!(
            "warning: lost the root ({cause}); reconnecting"
        ));
        subscription = resubscribe(&place, rule).await?;
        note("Reconnected. What is raised now follows; other events of the gap are not shown.");
    }
}

async fn subscribe(
    place: &Place,
    rule: Option<&str>,
    include_raised: bool,
) -> anyhow::Result<Subscription> {
    let (top, report) = place.top().await?;
    let rule = rule.map(str::to_owned);
    let is_wanted = move |event: &Event| {
        rule.as_ref()
            .is_none_or(|rule| *event.conclusion.rule == **rule)
    };
    let events = top.watch_events(include_raised).await?;
    let events =
        events.filter(move |next| std::future::ready(next.as_ref().map_or(true, &is_wanted)));
    Ok(Subscription {
        report,
        events: events.boxed(),
    })
}

/// Keeps trying until the Topology is deleted, because a watch should outlast an outage.
async fn resubscribe(place: &Place, rule: Option<&str>) -> anyhow::Result<Subscription> {
    let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
    loop {
        tokio::time::sleep(backoff.next_delay()).await;
        if let Place::Cluster(target) = place {
            target.poll_topology().await?;
        }
        if let Ok(subscription) = subscribe(place, rule, true).await {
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

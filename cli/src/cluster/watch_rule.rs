//! `leafward watch --rule`: prints one rule's events, from whichever nodes deliver them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use futures::{FutureExt, StreamExt, stream};
use kube::ResourceExt;
use leafward_api::{Topology, did_you_mean, quoted};
use leafward_client::{Client, RuleSubscriber, SubscriptionUpdate};

use super::agents::Agents;
use super::target::{Target, not_ready};
use crate::output::{EventPrinter, note};

/// How often the Topology is checked for new nodes.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(
    target: &Target,
    topology: &Topology,
    rule: &str,
    include_raised: bool,
    mut printer: EventPrinter,
) -> anyhow::Result<()> {
    check_name(target, rule).await?;
    let nodes = Agents::find(target, topology).await?.clients();
    nodes
        .iter()
        .for_each(|(node, _)| printer.make_room_for(rule, node));
    let (mut subscriber, attached_count) =
        RuleSubscriber::attach(rule, nodes, include_raised).await;
    if attached_count == 0 {
        return Err(not_ready(
            topology,
            match subscriber.next().await {
                Some((node, SubscriptionUpdate::Detached { cause })) => {
                    format!("no agent answers; {node}: {cause}")
                }
                _ => "no agent answers".to_owned(),
            },
        ));
    }
    note(format_args!(
        "Watching rule {rule} of {}. Stop with Ctrl-C.",
        target.name
    ));
    let mut edits = pin!(stream::unfold(
        topology.metadata.generation,
        async |mut generation| { Some((next_nodes(target, &mut generation).await, generation)) }
    ));
    loop {
        tokio::select! {
            Some((node, news)) = subscriber.next() => {
                show(&node, news, &mut printer)?;
                while let Some(Some((node, news))) = subscriber.next().now_or_never() {
                    show(&node, news, &mut printer)?;
                }
                printer.flush()?;
            }
            Some(nodes) = edits.next() => subscriber.set_nodes(nodes?),
        }
    }
}

/// Checks that the Rule exists. A misspelt name would otherwise look like a rule with no events.
async fn check_name(target: &Target, name: &str) -> anyhow::Result<()> {
    let rules = target.rules().await?;
    let names: Vec<String> = rules.iter().map(ResourceExt::name_any).collect();
    if !names.iter().any(|known| known == name) {
        let suggestion = did_you_mean(name, "rules", names.iter().map(String::as_str));
        bail!(
            "the Topology {} has no Rule {}; {suggestion}",
            quoted(&target.name),
            quoted(name)
        );
    }
    Ok(())
}

/// Waits for the Topology's next edit, and returns a client for each of its nodes.
async fn next_nodes(
    target: &Target,
    generation: &mut Option<i64>,
) -> anyhow::Result<Vec<(Arc<str>, Client)>> {
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        if let Some(topology) = target.poll_topology().await?
            && topology.metadata.generation != *generation
            && let Ok(agents) = Agents::find(target, &topology).await
        {
            *generation = topology.metadata.generation;
            return Ok(agents.clients());
        }
    }
}

fn show(node: &str, news: SubscriptionUpdate, printer: &mut EventPrinter) -> std::io::Result<()> {
    let remark = match news {
        SubscriptionUpdate::Event(event) => return printer.print(&event),
        SubscriptionUpdate::Lost { count } => format!(
            "warning: {count} events of {node} were lost, because they were read too slowly"
        ),
        SubscriptionUpdate::Detached { cause } => {
            format!("warning: lost {node} ({cause}); reconnecting")
        }
        SubscriptionUpdate::Reattached => format!(
            "Reconnected to {node}. What is raised there follows; other events of the gap are not shown."
        ),
    };
    printer.flush()?;
    note(remark);
    Ok(())
}

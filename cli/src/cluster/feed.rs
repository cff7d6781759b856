//! `leafward feed`: sends recordings to the agents of a Topology on a cluster.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use futures::StreamExt;
use leafward_api::{Topology, quoted};
use leafward_client::Client;
use leafward_client::access::Role;
use leafward_engine::Reading;
use leafward_manifest::{ValidTopology, validate_topology};
use leafward_protocol::{NodeConfig, Report};

use super::agents::Agents;
use super::target::{Target, TargetArgs, not_ready};
use crate::output::{Progress, counted, note};
use crate::recordings::RecordingArgs;

/// How long an edit that was just applied may take to reach the agents.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// Recordings, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Send at this multiple of the recording's own pace [default: as fast as the agents accept]
    #[arg(long, value_parser = crate::live::parse_speed, value_name = "FACTOR")]
    speed: Option<f64>,
    #[command(flatten)]
    recording: RecordingArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let target = args.target.connect().await?;
    let topology = target.topology().await?;
    let mut valid = validate(&target, &topology).await?;
    let readings = args
        .recording
        .read(&args.files, &valid.recorded_sensors())?;

    let (root, report) = Agents::find(&target, &topology).await?.root().await?;
    // The readings of a node that has failed over pass its parent by, so that parent may be down.
    for moved in report.nodes.iter().filter(|node| node.linked_to.is_some()) {
        let node = valid.nodes.iter_mut().find(|node| node.name == moved.name);
        node.into_iter()
            .for_each(|node| node.parent.clone_from(&moved.linked_to));
    }
    let agents = Agents::find_as(Role::Sender, &target, &topology).await?;
    let nodes = involved(&valid.nodes, &readings)
        .into_iter()
        .map(|node| Ok((node.clone(), agents.client(&node.name)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    await_settled(&root, &nodes)
        .await
        .map_err(|cause| not_ready(&topology, cause))?;

    let mut progress = Progress::new("Feeding", readings.len());
    leafward_client::feed(&nodes, &readings, args.speed, |count| {
        progress.advance(count)
    })
    .await?;
    drop(progress);
    note(format_args!(
        "Sent {} to {}.",
        counted(readings.len(), "reading"),
        target.name
    ));
    Ok(())
}

async fn validate(target: &Target, topology: &Topology) -> anyhow::Result<ValidTopology> {
    let names = topology.spec.config_map_names().map(Into::into).collect();
    let config_maps = target
        .ask(leafward_operator::config_maps(
            &target.client,
            &target.namespace,
            names,
        ))
        .await?;
    validate_topology(topology, &config_maps).map_err(|errors| {
        let lines: String = errors.iter().map(|error| format!("\n  {error}")).collect();
        anyhow!("the Topology {} is not valid:{lines}", quoted(&target.name))
    })
}

/// Returns the nodes that get readings, and their ancestors. All other nodes may be down.
fn involved<'a>(nodes: &'a [NodeConfig], readings: &[Reading]) -> Vec<&'a NodeConfig> {
    let sensors: HashSet<&str> = readings.iter().map(|reading| &*reading.sensor).collect();
    let mut names: HashSet<&str> = HashSet::new();
    for node in nodes.iter().rev() {
        if names.contains(&*node.name)
            || node
                .sensors
                .iter()
                .any(|sensor| sensors.contains(&*sensor.name))
        {
            names.insert(&node.name);
            names.extend(node.parent.as_deref());
        }
    }
    nodes
        .iter()
        .filter(|node| names.contains(&*node.name))
        .collect()
}

/// Waits until the rules are in place. Readings that arrived before their rules would give no
/// events.
async fn await_settled(root: &Client, nodes: &[(NodeConfig, Client)]) -> Result<(), String> {
    let mut cause = "the root gave no status".to_owned();
    let waiting = async {
        let mut statuses = root.watch_status().await.ok()?;
        loop {
            match unsettled_cause(
                &statuses.next().await?.ok()?.report.unwrap_or_default(),
                nodes,
            ) {
                Some(unsettled_cause) => cause = unsettled_cause,
                None => return Some(()),
            }
        }
    };
    tokio::time::timeout(SETTLE_TIMEOUT, waiting)
        .await
        .ok()
        .flatten()
        .ok_or(cause)
}

fn unsettled_cause(report: &Report, nodes: &[(NodeConfig, Client)]) -> Option<String> {
    let joined: HashSet<_> = report
        .nodes
        .iter()
        .filter(|node| node.is_reachable)
        .map(|node| (&node.name, node.revision))
        .collect();
    match nodes
        .iter()
        .find(|(node, _)| !joined.contains(&(&node.name, node.revision)))
    {
        Some((node, _)) => Some(format!(
            "{} is not connected to the root, or lacks the latest edit",
            node.name
        )),
        None => (report.rules.is_none() || !report.is_settled)
            .then(|| "rules are still on their way to their nodes".into()),
    }
}

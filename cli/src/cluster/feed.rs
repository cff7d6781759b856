//! `leafward feed`: sends recordings to the agents of a Topology on a cluster, or to a URL.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::StreamExt;
use leafward_api::{Topology, quoted};
use leafward_client::access::Role;
use leafward_client::{Client, FeedTarget};
use leafward_engine::{Reading, Sensor};
use leafward_manifest::{ValidTopology, validate_topology};
use leafward_protocol::{NodeConfig, Report};
use leafward_recording::RecordedSensor;

use super::agents::Agents;
use super::place::{Place, PlaceArgs};
use super::target::{Target, not_ready};
use crate::output::{Progress, counted, note};
use crate::recordings::RecordingArgs;

/// How long an edit that was just applied may take to reach the agents.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: PlaceArgs,
    /// Recordings, or folders of them
    #[arg(required_unless_present = "url", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Send at this multiple of the recording's own pace [default: as fast as the agents accept]
    #[arg(long, value_parser = crate::live::parse_speed, value_name = "FACTOR")]
    speed: Option<f64>,
    #[command(flatten)]
    recording: RecordingArgs,
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let first = args.place.take_first_word().map(PathBuf::from);
    let files = Vec::from_iter(first.into_iter().chain(args.files));
    ensure!(!files.is_empty(), "name a recording to send");
    let place = args.place.connect().await?;
    let (targets, readings) = match &place {
        Place::Cluster(target) => prepare_cluster(target, &files, &args.recording).await?,
        Place::Url { url, client } => {
            let sensors = client
                .sensors()
                .await
                .with_context(|| format!("cannot get the sensors of an agent at {url}"))?;
            let recorded = |(sensor, recorded_as): (Sensor, _)| RecordedSensor {
                sensor: sensor.into(),
                recorded_as,
            };
            let sensors = Vec::from_iter(sensors.into_iter().map(recorded));
            ensure!(
                !sensors.is_empty(),
                "the agent at {url} has no sensors; an agent takes only the readings of its own node"
            );
            let readings = args.recording.read(&files, &sensors)?;
            let sensors = sensors.into_iter().map(|it| it.sensor).collect();
            (
                vec![FeedTarget {
                    name: format!("at {url}").into(),
                    sensors,
                    client: client.clone(),
                }],
                readings,
            )
        }
    };
    let mut progress = Progress::new("Feeding", readings.len());
    leafward_client::feed(&targets, &readings, args.speed, |count| {
        progress.advance(count)
    })
    .await?;
    drop(progress);
    note(format_args!(
        "Sent {} to {}.",
        counted(readings.len(), "reading"),
        place.name()
    ));
    Ok(())
}

async fn prepare_cluster(
    target: &Target,
    files: &[PathBuf],
    recording: &RecordingArgs,
) -> anyhow::Result<(Vec<FeedTarget>, Vec<Reading>)> {
    let topology = target.topology().await?;
    let mut valid = validate(target, &topology).await?;
    let readings = recording.read(files, &valid.recorded_sensors())?;

    let (root, report) = Agents::find(target, &topology).await?.root().await?;
    // The readings of a node that has failed over pass its parent by, so that parent may be down.
    for moved in report.nodes.iter().filter(|node| node.linked_to.is_some()) {
        let node = valid.nodes.iter_mut().find(|node| node.name == moved.name);
        node.into_iter()
            .for_each(|node| node.parent.clone_from(&moved.linked_to));
    }
    let agents = Agents::find_as(Role::Sender, target, &topology).await?;
    let nodes = involved(&valid.nodes, &readings)
        .into_iter()
        .map(|node| Ok((node.clone(), agents.client(&node.name)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    await_settled(&root, &nodes)
        .await
        .map_err(|cause| not_ready(&topology, cause))?;
    let targets = nodes
        .into_iter()
        .map(|(node, client)| FeedTarget::of(&node, client));
    Ok((targets.collect(), readings))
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

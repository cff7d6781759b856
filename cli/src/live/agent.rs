//! `leafward agent`: one node, configured by the operator or from manifests.

use std::path::PathBuf;

use anyhow::{Context, bail};
use leafward_client::Upstream;
use leafward_engine::Delivery;
use leafward_experiment::emulator;
use leafward_node_agent::access::CertificateFolder;
use leafward_node_agent::{Agent, MemoryBudget, Options};
use leafward_protocol::NodeConfig;

use super::edits::ManifestWatcher;
use super::history::HistoryArgs;
use super::process::{StopSignals, listen};
use super::troubles::require_secrets;
use crate::manifests::{ManifestArgs, System};
use crate::output;

#[derive(clap::Args)]
#[command(mut_arg("filenames", |argument| argument.required(false)))]
#[command(mut_arg("topology", |argument| argument.requires("filenames")))]
pub struct Args {
    /// The node's name in the topology
    #[arg(long, value_name = "NODE")]
    name: String,
    /// Serve gRPC and HTTP here; a bare port is on loopback
    #[arg(long, default_value = "127.0.0.1:7700", value_name = "ADDRESS")]
    listen: String,
    /// Keep rules, readings and undelivered events in this folder, and go on from it after a
    /// restart
    #[arg(long, env = "LEAFWARD_STATE", value_name = "FOLDER")]
    state: Option<PathBuf>,
    /// The memory for queues, requests and rules, such as 256Mi [default: half of the cgroup's limit, or else half of the machine's memory up to 512Mi]
    #[arg(long, env = "LEAFWARD_MEMORY_BUDGET", value_name = "SIZE")]
    memory_budget: Option<MemoryBudget>,
    #[command(flatten)]
    history: HistoryArgs,
    /// Use mutual TLS, with ca.crt, tls.crt and tls.key from this folder; see the manual's page on
    /// security
    #[arg(long, value_name = "FOLDER")]
    tls_dir: Option<PathBuf>,
    /// Also serve /metrics here, alone, in plain HTTP and to everybody
    #[arg(long, value_name = "ADDRESS")]
    metrics_listen: Option<String>,
    /// Keep and serve no metrics
    #[arg(long, conflicts_with = "metrics_listen")]
    no_metrics: bool,
    /// The topology's name in metrics and spans; with -f, the manifests give it
    #[arg(long, value_name = "NAME")]
    topology_label: Option<String>,
    /// Take part in a Scenario: let the operator emulate links, and use no broker or sink
    #[arg(long)]
    experiment: bool,
    /// Without them, the agent waits for the operator
    #[command(flatten)]
    manifests: ManifestArgs,
    /// With -f: where the node's parent listens, such as http://hub:7700
    #[arg(long, requires = "filenames", value_name = "URL")]
    parent: Option<String>,
    /// With -f: where the root listens, for `delivery: viaRoot` on a node that is not its child
    #[arg(long, requires = "filenames", value_name = "URL")]
    root: Option<String>,
    /// With -f and `failover`: where an ancestor above the parent listens. Give each, nearest first
    #[arg(long = "ancestor", requires = "filenames", value_name = "URL")]
    ancestors: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut stop_signals = StopSignals::new()?;
    output::start_log();
    let upstream = Upstream {
        parent_url: args.parent,
        root_url: args.root,
        ancestor_urls: args.ancestors,
    };
    let load = |manifests: ManifestArgs| {
        let files = manifests.inputs().read();
        let loaded = manifests.load_from(&files);
        let (name, upstream) = (args.name.clone(), upstream.clone());
        let check = Box::new(move |system: &System| own_node(&name, &upstream, system).map(drop));
        ManifestWatcher::start(manifests, files, loaded, args.state.as_deref(), check)
    };
    let loaded = Some(args.manifests)
        .filter(ManifestArgs::is_given)
        .map(load)
        .transpose()?;
    let folder = args
        .tls_dir
        .as_deref()
        .map(|path| CertificateFolder::open(path, &args.name))
        .transpose()?;
    let listener = listen(&args.listen).await?;
    if folder.is_none() && !listener.local_addr()?.ip().is_loopback() {
        tracing::warn!(
            "without --tls-dir, whoever reaches {} can send readings, read events and replace the rules",
            args.listen
        );
    }
    let metrics_listener = match &args.metrics_listen {
        Some(address) => Some(listen(address).await?),
        None => None,
    };
    let options = Options {
        certificates: folder,
        metrics_listener,
        lacks_metrics: args.no_metrics,
        topology: args
            .topology_label
            .or_else(|| Some(loaded.as_ref()?.1.topology.name.to_string())),
        state: args.state,
        memory: args.memory_budget.unwrap_or_default(),
        history: args.history.limits(),
        is_operated: loaded.is_none(),
        awaits_upstream: loaded.is_some(),
        ..Options::from_environment()
    };
    let options = emulator::plug_in(options, args.experiment);
    let agent = Agent::start_with_options(&args.name, listener, options)?;
    let configure = |system| configure(&agent, &args.name, &upstream, system);
    let mut edits = loaded
        .map(|(edits, system)| configure(system).map(|()| edits))
        .transpose()?;
    if let Some(edits) = &mut edits {
        edits.confirm().await;
    }
    tracing::info!("node {} listens on {}", args.name, agent.url());

    let take_up_edits = async {
        let Some(mut edits) = edits else {
            return std::future::pending().await;
        };
        loop {
            agent.set_manifest_trouble(edits.trouble());
            match edits.next().await.map(configure) {
                Some(Ok(())) => {
                    edits.confirm().await;
                    tracing::info!("the edit is applied");
                }
                Some(Err(error)) => edits.refuse(&error),
                None => {}
            }
        }
    };
    tokio::select! {
        () = take_up_edits => {}
        () = stop_signals.next() => {}
    }
    tracing::info!("stopping");
    leave_stop_note(agent.stop().await);
    Ok(())
}

/// Writes the number of undelivered events for the operator. The file is written in place, because
/// Kubernetes mounts that single file.
fn leave_stop_note(undelivered_count: u64) {
    let note = serde_json::json!({"undeliveredEvents": undelivered_count});
    if let Some(path) = std::env::var_os("LEAFWARD_STOP_NOTE").map(PathBuf::from)
        && let Err(error) = std::fs::write(&path, note.to_string())
    {
        tracing::warn!(
            "cannot write LEAFWARD_STOP_NOTE, {}: {error}",
            path.display()
        );
    }
}

fn configure(agent: &Agent, name: &str, upstream: &Upstream, system: System) -> anyhow::Result<()> {
    let (node, upstream) = own_node(name, upstream, &system)?;
    agent.configure(node.clone(), &upstream)?;
    if node.parent.is_none() {
        agent.set_rules(system.rules)?;
    }
    Ok(())
}

/// The parent and the root are ancestors too, so each needs to be given under only one flag.
fn complete_urls(node: &NodeConfig, given: &Upstream) -> anyhow::Result<Upstream> {
    let mut upstream = given.clone();
    let Some(ancestors) = node.failover.as_ref().map(|it| &it.ancestors) else {
        upstream.ancestor_urls.clear();
        return Ok(upstream);
    };
    let urls = given.parent_url.iter().chain(&given.ancestor_urls);
    let mut urls = Vec::from_iter(urls.chain(&given.root_url).cloned());
    urls.dedup();
    let name = &node.name;
    match &ancestors[..] {
        [] if !given.ancestor_urls.is_empty() => {
            bail!("node {name} is the root, so it takes no --ancestor")
        }
        [] => return Ok(upstream),
        [_] if given.ancestor_urls.is_empty() => return Ok(upstream),
        // The root may have been given under both flags, with two spellings of its URL.
        all if urls.len() == all.len() + 1 && given.root_url.is_some() => drop(urls.pop()),
        all if urls.len() == all.len() => {}
        [parent] => bail!("node {name} takes no --ancestor, as its parent, {parent}, is the root"),
        [parent, above @ ..] => bail!(
            "the Topology has `failover`, so node {name} needs --parent for {parent}, and one --ancestor for each of these, in this order: {}",
            above.join(", ")
        ),
    }
    upstream.root_url = upstream.root_url.or_else(|| urls.last().cloned());
    upstream.ancestor_urls = urls.split_off(1);
    upstream.parent_url = urls.pop();
    Ok(upstream)
}

/// Returns the agent's node, after checking that it has the URLs and the Secrets that it needs.
fn own_node<'a>(
    name: &str,
    upstream: &Upstream,
    system: &'a System,
) -> anyhow::Result<(&'a NodeConfig, Upstream)> {
    let nodes = &system.topology.nodes;
    let node = nodes
        .iter()
        .find(|node| &*node.name == name)
        .with_context(|| {
            let names: Vec<&str> = nodes.iter().map(|node| &*node.name).collect();
            format!(
                "topology {} has no node {name:?}; it has {}",
                system.topology.name,
                names.join(", ")
            )
        })?;
    let upstream = complete_urls(node, upstream)?;
    if let (Some(parent), None) = (&node.parent, &upstream.parent_url) {
        bail!("node {name} needs --parent, the URL where its parent, {parent}, listens");
    }
    if node.parent.is_none() && upstream.parent_url.is_some() {
        bail!("node {name} is the root, so it takes no --parent");
    }
    let is_far_down = node
        .parent
        .as_ref()
        .is_some_and(|parent| *parent != node.root);
    if is_far_down
        && upstream.root_url.is_none()
        && let Some(rule) = system
            .rules
            .iter()
            .find(|rule| rule.delivery == Delivery::ViaRoot)
    {
        bail!(
            "node {name} needs --root, the URL where {} listens, as rule {} has `delivery: viaRoot`",
            node.root,
            rule.source.name
        );
    }
    let own_rules = node.parent.is_none().then_some(&system.rules[..]);
    require_secrets(std::slice::from_ref(node), own_rules.unwrap_or_default())?;
    Ok((node, upstream))
}

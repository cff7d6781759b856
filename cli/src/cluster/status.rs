//! `leafward status`: prints the tree as its root reports it, and the problems in the resources'
//! statuses.

use std::collections::BTreeMap;
use std::io::Write;

use kube::ResourceExt;
use kube::api::DynamicObject;
use leafward_api::{RuleStatus, TopologyStatus};
use leafward_client::describe_trouble;
use leafward_operator::{pod_name, ready_condition};
use leafward_protocol::{NodeReport, Report};
use serde_json::{Value, json};

use super::agents::Agents;
use super::place::{Place, PlaceArgs};
use super::target::{Target, unready_cause};
use crate::output::{self, Format, OutputArgs, counted, draw_report, note};

const LISTED_MAX_NODES: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: PlaceArgs,
    #[command(flatten)]
    output: OutputArgs,
}

struct RuleReadiness {
    name: String,
    is_ready: bool,
    reason: String,
    message: String,
    nodes: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let target = match args.place.connect().await? {
        Place::Cluster(target) => target,
        agent => return print_agent(&agent, args.output.format).await,
    };
    let topology = target.topology().await?;
    let (_, report) = Agents::find(&target, &topology).await?.root().await?;
    let (trouble, rules) = (unready_cause(&topology), rule_readiness(&target).await?);
    let text = match args.output.format {
        Format::Text => as_text(&target.name, trouble.as_deref(), &report, &rules),
        Format::Json => format!(
            "{}\n",
            as_json(
                &target.name,
                Some(&target.namespace),
                trouble.as_deref(),
                &report,
                &rules
            )
        ),
    };
    output::stdout().write_all(text.as_bytes())?;
    let status = topology
        .status
        .as_ref()
        .filter(|status| status.observed_generation == topology.metadata.generation);
    if let Some(fact) = status.and_then(|status| contradiction(status, &report)) {
        note(format_args!(
            "warning: {fact}, which disagrees with the Topology's status. The tree above is live, but \
             readiness comes from that status. If it does not change, check that the operator is running."
        ));
    }
    Ok(())
}

/// Without an operator, readiness follows from the agent's report alone.
async fn print_agent(place: &Place, format: Format) -> anyhow::Result<()> {
    let (client, report) = place.top().await?;
    let identity = client.questioner().identity().await?;
    let name = identity.topology.unwrap_or(identity.node);
    let lost = report.nodes.iter().filter(|node| !node.is_reachable);
    let lost = Vec::from_iter(lost.map(|node| format!("{}: it is unreachable", node.name)));
    let trouble = match &lost[..] {
        [] if report.is_settled => None,
        [] => Some("Rules are on their way to their nodes.".to_owned()),
        lines => Some(lines[..lines.len().min(LISTED_MAX_NODES)].join("\n")),
    };
    let rules = reported_readiness(&report);
    let text = match format {
        Format::Text => as_text(&name, trouble.as_deref(), &report, &rules),
        Format::Json => format!(
            "{}\n",
            as_json(&name, None, trouble.as_deref(), &report, &rules)
        ),
    };
    Ok(output::stdout().write_all(text.as_bytes())?)
}

fn reported_readiness(report: &Report) -> Vec<RuleReadiness> {
    let verdicts =
        BTreeMap::from_iter(report.rules.iter().flatten().map(|rule| (&rule.name, rule)));
    let mut hosts = BTreeMap::from_iter(verdicts.keys().map(|name| (*name, Vec::new())));
    for node in &report.nodes {
        node.rules
            .iter()
            .for_each(|rule| hosts.entry(&rule.name).or_default().push((node, rule)));
    }
    let mut rules = Vec::new();
    for (name, hosts) in hosts {
        let (verdict, nodes) = (
            verdicts.get(name),
            Vec::from_iter(hosts.iter().map(|(node, _)| node.name.to_string())),
        );
        let stop = hosts
            .iter()
            .find_map(|(node, rule)| Some(format!("{}: {}", node.name, rule.fault.as_ref()?)));
        let lost = hosts.iter().find(|(node, _)| !node.is_reachable);
        let (reason, mut message) = match (verdict.and_then(|it| it.refusal.clone()), stop, lost) {
            (Some(refusal), ..) => ("Refused", refusal),
            (_, Some(stop), _) => ("Stopped", stop),
            (.., Some((node, _))) => ("NodesNotReady", format!("Waiting for {}.", node.name)),
            _ if !nodes.is_empty() => (
                "Running",
                format!("Runs on {}.", counted(nodes.len(), "node")),
            ),
            _ if verdict.is_some_and(|it| it.group_count == 0) => (
                "NothingMatches",
                "No sensor can match this rule, so it runs nowhere.".into(),
            ),
            _ => ("Placing", "The rule is on its way to its nodes.".into()),
        };
        message.extend(
            verdict
                .iter()
                .flat_map(|it| &it.warnings)
                .map(|warning| format!("\nWarning: {warning}")),
        );
        let is_ready = ["Running", "NothingMatches"].contains(&reason);
        rules.push(RuleReadiness {
            name: name.to_string(),
            is_ready,
            reason: reason.into(),
            message,
            nodes,
        });
    }
    rules
}

/// Returns how the live agents disagree with the Topology's status, which goes stale while the
/// operator is down.
fn contradiction(status: &TopologyStatus, report: &Report) -> Option<&'static str> {
    let is_whole = report.nodes.len() == status.node_count as usize
        && report.nodes.iter().all(|node| node.is_reachable);
    match &*ready_condition(&status.conditions)?.reason {
        "Running" if !is_whole => Some("the root does not reach every node"),
        "NodesNotReady" | "Upgrading" if is_whole => Some("the root reaches every node"),
        "Settling" if is_whole && report.is_settled && report.rules.is_some() => {
            Some("every rule has reached its nodes")
        }
        _ => None,
    }
}

async fn rule_readiness(target: &Target) -> anyhow::Result<Vec<RuleReadiness>> {
    let state = |rule: &DynamicObject| {
        let status: RuleStatus =
            serde_json::from_value(rule.data["status"].clone()).unwrap_or_default();
        let ready = ready_condition(&status.conditions)
            .filter(|ready| ready.observed_generation == rule.metadata.generation);
        RuleReadiness {
            name: rule.name_any(),
            is_ready: ready.is_some_and(|ready| ready.status == "True"),
            reason: ready.map_or("Pending", |ready| &ready.reason).to_owned(),
            message: ready
                .map_or("The operator has not taken it up yet.", |ready| {
                    &ready.message
                })
                .to_owned(),
            nodes: status.nodes,
        }
    };
    Ok(target.rules().await?.iter().map(state).collect())
}

fn as_text(name: &str, trouble: Option<&str>, report: &Report, rules: &[RuleReadiness]) -> String {
    let indented = |message: &str| {
        message
            .lines()
            .map(|line| format!("  {line}\n"))
            .collect::<String>()
    };
    let verdict = if trouble.is_some() {
        "not ready"
    } else {
        "ready"
    };
    let mut text = format!(
        "{name}: {verdict}, {}, {}\n",
        counted(report.nodes.len(), "node"),
        counted(rules.len(), "rule")
    );
    text += &indented(trouble.unwrap_or_default());
    text += &indented(&report.stand_ins().join("\n"));
    text += &format!("\n{}", draw_report(report));
    for node in report.nodes.iter().filter(|node| !node.troubles.is_empty()) {
        text += &format!("\nnode {}:\n", node.name);
        text.extend(node.troubles.iter().map(|trouble| format!("  {trouble}\n")));
    }
    // The tree already shows the rules that run normally, so only the others are listed.
    let has_warnings = |name: &str| {
        let mut reported = report.rules.iter().flatten();
        reported.any(|rule| *rule.name == *name && !rule.warnings.is_empty())
    };
    for rule in rules
        .iter()
        .filter(|rule| !rule.is_ready || rule.nodes.is_empty() || has_warnings(&rule.name))
    {
        text += &format!(
            "\nrule {}: {}\n{}",
            rule.name,
            rule.reason,
            indented(&rule.message)
        );
    }
    text
}

fn as_json(
    name: &str,
    namespace: Option<&str>,
    trouble: Option<&str>,
    report: &Report,
    rules: &[RuleReadiness],
) -> Value {
    let node = |node: &NodeReport| {
        let rules = node
            .rules
            .iter()
            .map(|rule| json!({"name": &*rule.name, "version": rule.version, "fault": rule.fault}));
        json!({
            "name": &*node.name,
            "parent": node.parent.as_deref(),
            "pod": namespace.map(|_| pod_name(name, &node.name)),
            "linkedTo": node.linked_to.as_deref(),
            "loadPercent": node.load_percent,
            "reachable": node.is_reachable,
            "sensors": node.sensor_count,
            "lostEvents": node.lost_event_count,
            "troubles": node.troubles.iter().map(describe_trouble).collect::<Value>(),
            "rules": rules.collect::<Vec<_>>(),
        })
    };
    let rule = |rule: &RuleReadiness| json!({"name": rule.name, "ready": rule.is_ready, "reason": rule.reason, "message": rule.message, "nodes": rule.nodes});
    json!({
        "topology": name,
        "namespace": namespace,
        "ready": trouble.is_none(),
        "message": trouble,
        "settled": report.is_settled,
        "nodes": report.nodes.iter().map(node).collect::<Vec<_>>(),
        "rules": rules.iter().map(rule).collect::<Vec<_>>(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The Topology has two nodes.
    #[track_caller]
    fn check(reason: &str, reachable: &[bool], is_settled: bool, expected: Option<&str>) {
        let ready = json!({
            "type": "Ready", "status": if reason == "Running" { "True" } else { "False" },
            "reason": reason, "message": "", "lastTransitionTime": "2026-03-19T18:30:00Z",
        });
        let status = TopologyStatus {
            conditions: vec![serde_json::from_value(ready).unwrap()],
            node_count: 2,
            ..TopologyStatus::default()
        };
        let node = |&is_reachable| NodeReport {
            name: "n".into(),
            parent: None,
            is_reachable,
            revision: 1,
            sensor_count: 0,
            rules: Vec::new(),
            lost_event_count: 0,
            notices: Vec::new(),
            troubles: Vec::new(),
            linked_to: None,
            load_percent: None,
        };
        let report = Report {
            nodes: reachable.iter().map(node).collect(),
            rules: Some(Vec::new()),
            is_settled,
        };
        assert_eq!(contradiction(&status, &report), expected);
    }

    #[test]
    fn a_warning_needs_the_live_tree_to_disagree_with_the_status() {
        let (whole, cut, short) = (&[true, true], &[true, false], &[true]);
        for reason in ["Upgrading", "NodesNotReady"] {
            check(reason, whole, true, Some("the root reaches every node"));
            check(reason, cut, true, None);
            check(reason, short, true, None);
        }
        check("Running", whole, false, None);
        check(
            "Running",
            cut,
            true,
            Some("the root does not reach every node"),
        );
        check(
            "Settling",
            whole,
            true,
            Some("every rule has reached its nodes"),
        );
        check("Settling", whole, false, None);
        check("Invalid", whole, true, None);
    }
}

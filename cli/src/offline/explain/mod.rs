//! `leafward explain` simulates the placement of the rules, and prints it with its reasons.

mod outage;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Write as _;
use std::io::Write;

use anyhow::{Context, bail};
use leafward_api::did_you_mean;
use leafward_engine::{Assignment, Group, Influence, Time, Value};
use leafward_protocol::{Replay, RuleSpec, Strategy};
use serde_json::json;

use crate::manifests::{ManifestArgs, System};
use crate::output::{self, Format, OutputArgs, counted, draw_report, short};

/// If no rule is named, each list is limited to this length, so that a large tree stays readable.
const OVERVIEW_ITEMS_MAX: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Explain only this rule, in full detail
    rule: Option<String>,
    /// Print a rule as a whole EDR envelope, with the modules of `strategy: lowest` unless it has its own
    #[arg(long, value_name = "RULE", conflicts_with = "rule")]
    envelope: Option<String>,
    /// Say which conclusions would go blind, and which would move, if this node were lost
    #[arg(long, value_name = "NODE", conflicts_with = "envelope")]
    without: Option<String>,
    #[command(flatten)]
    manifests: ManifestArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let system = args.manifests.load()?;
    let named = args.rule.as_ref().or(args.envelope.as_ref());
    let is_asked = |name: &str| named.is_none_or(|asked| asked == name);
    let names = || system.rules.iter().map(|rule| &*rule.source.name);
    if let Some(asked) = named.filter(|_| !names().any(is_asked)) {
        bail!(
            "the manifests have no Rule {asked:?}; {}",
            did_you_mean(asked, "rules", names())
        );
    }
    let mut replay = Replay::new(
        &system.topology.nodes,
        system.rules.clone(),
        Time::default(),
    );
    replay.step(Time::default(), &[])?;
    if let Some(name) = &args.envelope {
        let turtle = replay
            .envelope(name)
            .with_context(|| format!("rule `{name}` is refused"))?;
        return Ok(match args.output.format {
            Format::Text => write!(output::stdout(), "{turtle}"),
            Format::Json => writeln!(
                output::stdout(),
                "{}",
                json!({"rule": name, "envelope": turtle})
            ),
        }?);
    }
    let items_max = args
        .rule
        .as_ref()
        .map_or(OVERVIEW_ITEMS_MAX, |_| usize::MAX);
    let explainer = Explainer::new(&system, &replay, items_max);

    if let Some(node) = &args.without {
        return outage::print(&explainer, node, is_asked, args.output.format);
    }
    let mut stdout = output::stdout();
    if args.output.format == Format::Text {
        let mut report = replay.report();
        for node in &mut report.nodes {
            node.rules.retain(|rule| is_asked(&rule.name));
        }
        write!(stdout, "{}", draw_report(&report))?;
    }
    for rule in &system.rules {
        let name = &rule.source.name;
        let Some(influence) = replay.influence(name).filter(|_| is_asked(name)) else {
            continue;
        };
        match args.output.format {
            Format::Text => write!(stdout, "\n{}", explainer.text(rule, influence)?)?,
            Format::Json => writeln!(stdout, "{}", explainer.json(rule, influence))?,
        }
    }
    Ok(())
}

struct Explainer<'a> {
    system: &'a System,
    replay: &'a Replay,
    items_max: usize,
    sensor_nodes: HashMap<&'a str, &'a str>,
    group_nodes: HashMap<(&'a str, &'a [Value]), &'a str>,
    parents: HashMap<&'a str, &'a str>,
}

impl<'a> Explainer<'a> {
    fn new(system: &'a System, replay: &'a Replay, items_max: usize) -> Self {
        let (mut sensor_nodes, mut parents) = (HashMap::new(), HashMap::new());
        for node in &system.topology.nodes {
            let name = &*node.name;
            sensor_nodes.extend(node.sensors.iter().map(|sensor| (&*sensor.name, name)));
            parents.extend(node.parent.as_deref().map(|parent| (name, parent)));
        }
        let mut group_nodes = HashMap::new();
        for rule in &system.rules {
            for (node, share) in replay.placement(&rule.source.name) {
                for group in share.groups.iter() {
                    group_nodes.insert((&**share.name(), &group.key[..]), &**node);
                }
            }
        }
        Explainer {
            system,
            replay,
            items_max,
            sensor_nodes,
            group_nodes,
            parents,
        }
    }

    fn text(&self, rule: &RuleSpec, influence: &Influence) -> Result<String, std::fmt::Error> {
        let mut text = format!("{}\n", rule.source.name);
        for note in self.notes(rule, influence) {
            writeln!(text, "  {note}")?;
        }
        let groups: Vec<_> = self
            .replay
            .placement(&rule.source.name)
            .flat_map(|(node, share)| share.groups.iter().map(move |group| (node, share, group)))
            .collect();
        for (node, share, group) in groups.iter().take(self.items_max) {
            let (subject, reason) = (self.subject(share, group), self.reason(node, group));
            writeln!(text, "  on {node}{subject}: {reason}")?;
        }
        if let Some(more @ 1..) = groups.len().checked_sub(self.items_max) {
            writeln!(text, "  and {more} more; name the rule to see all")?;
        }
        Ok(text)
    }

    fn json(&self, rule: &RuleSpec, influence: &Influence) -> serde_json::Value {
        let mut groups = Vec::new();
        for (node, share) in self.replay.placement(&rule.source.name) {
            for group in share.groups.iter() {
                let values = key_values(share, group);
                let sensors: Vec<&str> = group.sensors.iter().map(|sensor| &*sensor.name).collect();
                let rules: BTreeSet<&str> =
                    group.conclusions.iter().map(|(rule, _)| &**rule).collect();
                groups.push(
                    json!({"node": &**node, "values": values, "sensors": sensors, "rules": rules}),
                );
            }
        }
        json!({
            "rule": &*rule.source.name,
            "incremental": influence.is_incremental,
            "notes": self.notes(rule, influence),
            "groups": groups,
        })
    }

    fn notes(&self, rule: &RuleSpec, influence: &Influence) -> Vec<String> {
        let (mut notes, topology) = (notes(rule, influence), &self.system.topology);
        let mut hosts = self.replay.placement(&rule.source.name);
        if let Some(percent @ ..100) = topology.adaptation().max_load_percent
            && hosts.any(|(node, _)| self.parents.contains_key(&**node))
        {
            notes.push(format!(
                "runs higher for load while its node is over {percent}% busy; its status then says where"
            ));
        }
        notes
    }

    fn subject(&self, share: &Assignment, group: &Group) -> String {
        let pairs = share.rule.key_variables.iter().zip(&group.key);
        let pairs: Vec<String> = pairs
            .map(|(name, value)| format!("{name}={}", short(value, &self.system.topology.prefixes)))
            .collect();
        if pairs.is_empty() {
            String::new()
        } else {
            format!(", for {}", pairs.join(" "))
        }
    }

    /// Lists the group's inputs by their origin: `node` itself, or one of its children.
    fn reason(&self, node: &str, group: &Group) -> String {
        // A computed sensor has no home, and is listed by its rule.
        let sensors = group.sensors.iter().filter_map(|sensor| {
            let home = self.sensor_nodes.get(&*sensor.name)?;
            Some((sensor.name.to_string(), Some(home)))
        });
        let conclusions = group.conclusions.iter().map(|(rule, key)| {
            let home = self.group_nodes.get(&(&**rule, &key[..]));
            (format!("rule {rule}"), home)
        });
        let mut by_branch: BTreeMap<Option<&str>, BTreeSet<String>> = BTreeMap::new();
        for (input, home) in sensors.chain(conclusions) {
            let mut upwards =
                std::iter::successors(home.copied(), |name| self.parents.get(name).copied());
            let branch = upwards.find(|name| self.parents.get(name) == Some(&node));
            by_branch.entry(branch).or_default().insert(input);
        }
        if by_branch.is_empty() {
            return "no sensor or rule can influence it".to_owned();
        }
        let parts = by_branch.into_iter().map(|(branch, inputs)| {
            let place = branch.map_or("here".to_owned(), |child| format!("from {child}"));
            format!(
                "{} {place}",
                self.list(inputs.into_iter().collect(), ", ", "other input")
            )
        });
        format!("needs {}", self.list(parts.collect(), "; ", "other source"))
    }

    fn list(&self, mut items: Vec<String>, separator: &str, noun: &str) -> String {
        if let Some(more @ 2..) = items.len().checked_sub(self.items_max) {
            items.truncate(self.items_max);
            items.push(counted(more, noun));
        }
        items.join(separator)
    }
}

fn key_values<'a>(share: &'a Assignment, group: &'a Group) -> BTreeMap<&'a str, &'a Value> {
    let variables = share.rule.key_variables.iter().map(|name| &**name);
    variables.zip(&group.key).collect()
}

fn notes(rule: &RuleSpec, influence: &Influence) -> Vec<String> {
    let mut notes = Vec::new();
    let gives_readings = rule.source.alarm.gives_readings;
    if gives_readings {
        let sensors = counted(influence.assignment.groups.len(), "sensor");
        notes.push(format!("computes {sensors}, and gives no events"));
    }
    if influence.assignment.groups.is_empty() {
        notes.push(
            "runs nowhere: no sensor, context or rule can match all of its patterns".to_owned(),
        );
    } else if influence.assignment.rule.delivery_config.envelope.is_some() {
        notes.push(format!(
            "is placed by its SHACL modules, which `--envelope {}` prints",
            rule.source.name
        ));
    } else if rule.strategy == Strategy::Central {
        notes.push("stays on the root: its strategy is central".to_owned());
    } else if rule.strategy == Strategy::Lowest && gives_readings {
        notes.push(
            "is placed as `complete`: `lowest` could compute a sensor on several nodes".to_owned(),
        );
    }
    let groups = influence.assignment.groups.iter();
    let displaced = groups.filter(|group| group.stops_at.is_some());
    if rule.strategy != Strategy::Central
        && let count @ 1.. = displaced.count()
    {
        notes.push(format!(
            "runs higher for {}: the nodes below are at their maxRules",
            counted(count, "group")
        ));
    }
    if let Some(obstacle) = influence.obstacle {
        notes.push(format!(
            "stays high, above every sensor that fits one of its patterns: {obstacle}"
        ));
    }
    if !influence.is_incremental {
        notes.push(
            "is not incremental, for the same reason: each reading runs the whole query".to_owned(),
        );
    }
    if influence.has_variable_predicate {
        notes.push("may stay higher than it needs to: with a variable predicate, any property counts as an input".to_owned());
    }
    notes
}

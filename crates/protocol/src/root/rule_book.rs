//! The rules that the root was handed, and its analysis of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Delivery, DeliveryConfig, Influence, Language, Rule, Value, analyze};

use super::limits::Limits;
use crate::edr::{Envelope, envelope_for_lowest, standalone_envelope};
use crate::holdings::Holdings;
use crate::survey::Survey;
use crate::{NodeConfig, NodeReport, RuleReport, RuleSpec, RunningRule, Strategy, Waypoint};

#[derive(Default)]
pub(crate) struct RuleBook {
    entries: BTreeMap<Arc<str>, Entry>,
}

struct Entry {
    spec: Arc<RuleSpec>,
    /// With the IRI of its envelope, if it brings one.
    parsed: Result<(Rule, Option<Value>), String>,
    /// Warnings about its text.
    slips: Vec<String>,
    verdict: Verdict,
}

enum Verdict {
    Pending,
    Refused(String),
    /// The named Rule submitted the same envelope, and is evaluated for both.
    AliasOf(Arc<str>),
    Admitted(Box<Influence>),
}

fn parse(spec: &RuleSpec) -> Result<(Rule, Option<Value>), String> {
    let rule = Rule::parse(spec.source.clone()).map_err(|error| error.to_string())?;
    let envelope = match spec.source.language {
        Language::Shacl => Envelope::parse(&spec.source.text, &spec.source.prefixes)?,
        Language::Sparql => None,
    };
    Ok((rule, envelope.map(|envelope| envelope.iri)))
}

impl Entry {
    fn envelope_iri(&self) -> Option<&Value> {
        self.parsed.as_ref().ok()?.1.as_ref()
    }

    fn is_central(&self) -> bool {
        self.spec.strategy == Strategy::Central && self.envelope_iri().is_none()
    }

    fn means_the_same_as(&self, other: &Entry) -> bool {
        let meaning = |RuleSpec {
                           source, delivery, ..
                       }: &RuleSpec| {
            (
                source.text.trim().to_owned(),
                source.hold_for,
                source.window,
                *delivery,
            )
        };
        meaning(&self.spec) == meaning(&other.spec)
    }
}

impl RuleBook {
    /// Gives whether anything changed.
    pub fn replace(&mut self, specs: Vec<RuleSpec>) -> bool {
        let mut earlier = std::mem::take(&mut self.entries);
        let mut has_changed = false;
        for spec in specs {
            let entry = earlier
                .remove(&spec.source.name)
                .filter(|entry| *entry.spec == spec)
                .unwrap_or_else(|| {
                    has_changed = true;
                    let parsed = parse(&spec);
                    Entry {
                        slips: parsed
                            .iter()
                            .flat_map(|(rule, _)| rule.warnings())
                            .collect(),
                        parsed,
                        spec: Arc::new(spec),
                        verdict: Verdict::Pending,
                    }
                });
            self.entries.insert(entry.spec.source.name.clone(), entry);
        }
        has_changed || !earlier.is_empty()
    }

    pub fn specs(&self) -> impl Iterator<Item = &Arc<RuleSpec>> {
        self.entries.values().map(|entry| &entry.spec)
    }

    /// Gives every group of every rule that is not refused.
    pub fn analyze(&mut self, config: &NodeConfig, survey: &Survey) -> Holdings {
        self.find_aliases();
        // A refusal changes what the refused rule's readers depend on. Each round refuses a rule or is the last.
        while self.judge_pending(config, survey) {
            for entry in self
                .entries
                .values_mut()
                .filter(|entry| matches!(entry.verdict, Verdict::Admitted(_)))
            {
                entry.verdict = Verdict::Pending;
            }
        }
        let admitted = self
            .entries
            .values()
            .filter_map(|entry| match &entry.verdict {
                Verdict::Admitted(influence) => Some(influence.assignment.clone()),
                _ => None,
            });
        admitted.collect()
    }

    fn find_aliases(&mut self) {
        let mut first_with: BTreeMap<&Value, (&Arc<str>, &Entry)> = BTreeMap::new();
        let mut verdicts = Vec::new();
        for (name, entry) in &self.entries {
            let first = entry
                .envelope_iri()
                .map(|iri| (iri, *first_with.entry(iri).or_insert((name, entry))));
            verdicts.push(match (&entry.parsed, first.filter(|(_, (first_name, _))| *first_name != name)) {
                (Err(error), _) => Verdict::Refused(error.clone()),
                (_, None) => Verdict::Pending,
                (_, Some((_, (first_name, first)))) if entry.means_the_same_as(first) => Verdict::AliasOf(first_name.clone()),
                (_, Some((iri, (first_name, _)))) => Verdict::Refused(format!(
                    "Rule `{first_name}` submits the envelope {iri} too, with another text, for, window or delivery; make them alike, or change the IRI"
                )),
            });
        }
        self.entries
            .values_mut()
            .zip(verdicts)
            .for_each(|(entry, verdict)| entry.verdict = verdict);
    }

    /// Gives whether it refused a rule that others may have counted on.
    fn judge_pending(&mut self, config: &NodeConfig, survey: &Survey) -> bool {
        let pending = self
            .entries
            .values()
            .filter(|entry| matches!(entry.verdict, Verdict::Pending));
        let (entries, rules): (Vec<&Entry>, Vec<&Rule>) = pending
            .filter_map(|entry| Some((entry, &entry.parsed.as_ref().ok()?.0)))
            .unzip();
        let mut results: Vec<_> = analyze(&config.context, &survey.announcement.sensors, &rules)
            .into_iter()
            .zip(entries)
            .zip(rules)
            .collect();
        results.sort_by_key(|((result, _), _)| {
            result
                .as_ref()
                .ok()
                .map(|influence| influence.assignment.rule.rank)
        });

        let root = [Waypoint {
            node: config.name.clone(),
            max_rules: config.max_rules,
        }];
        let mut limits = Limits::new(survey, &root);
        let mut verdicts = Vec::new();
        // The readers of a refused rule were analysed as if it ran, so they are judged in the next round.
        let mut refused_rank = None;
        for ((result, entry), rule) in results {
            let verdict = match result {
                Err(cycle) => Verdict::Refused(describe_cycle(&cycle)),
                Ok(influence)
                    if refused_rank.is_some_and(|rank| rank < influence.assignment.rule.rank) =>
                {
                    Verdict::Pending
                }
                Ok(mut influence) => match self.admit(entry, rule, &mut influence, &mut limits) {
                    Ok(()) => Verdict::Admitted(Box::new(influence)),
                    Err(cause) => {
                        refused_rank = Some(influence.assignment.rule.rank);
                        Verdict::Refused(cause)
                    }
                },
            };
            verdicts.push((entry.spec.source.name.clone(), verdict));
        }
        for (name, verdict) in verdicts {
            self.entries
                .entry(name)
                .and_modify(|entry| entry.verdict = verdict);
        }
        refused_rank.is_some()
    }

    fn admit(
        &self,
        entry: &Entry,
        rule: &Rule,
        influence: &mut Influence,
        limits: &mut Limits<'_>,
    ) -> Result<(), String> {
        if let Some(sensor) = &influence.copied_secret {
            let copies = if influence.obstacle.is_some() {
                "may copy"
            } else {
                "copies"
            };
            return Err(format!(
                "its template {copies} the value of sensor `{}`, which is confined; conclude something computed from it instead",
                sensor.name
            ));
        }
        let assignment = &mut influence.assignment;
        limits.admit(assignment, entry.is_central())?;
        let name = &entry.spec.source.name;
        let envelope = match (entry.envelope_iri(), entry.spec.strategy) {
            (Some(_), _) => Some(entry.spec.source.text.as_str().into()),
            (None, Strategy::Lowest) => Some(
                envelope_for_lowest(name, &assignment.kinds_read(), &rule.kinds_concluded()).into(),
            ),
            (None, _) => None,
        };
        let aliases: Vec<&RuleSpec> = entry
            .envelope_iri()
            .into_iter()
            .flat_map(|_| self.aliases_of(name))
            .collect();
        let name_of = |spec: &RuleSpec| spec.source.name.clone();
        let sinks = aliases
            .iter()
            .copied()
            .chain([&*entry.spec])
            .filter(|spec| !spec.sinks.is_empty())
            .map(|spec| (name_of(spec), spec.sinks.clone()));
        Arc::make_mut(&mut assignment.rule).delivery_config = DeliveryConfig {
            delivery: entry.spec.delivery,
            envelope,
            sinks: sinks.collect(),
            aliases: aliases.into_iter().map(name_of).collect(),
        };
        Ok(())
    }

    fn aliases_of<'a>(&'a self, rule: &'a str) -> impl Iterator<Item = &'a RuleSpec> {
        let aliases = self.entries.values().filter(
            move |entry| matches!(&entry.verdict, Verdict::AliasOf(first) if &**first == rule),
        );
        aliases.map(|entry| &*entry.spec)
    }

    /// The entry that is evaluated for `rule`.
    fn evaluated(&self, rule: &str) -> Option<&Entry> {
        match self.entries.get(rule)? {
            Entry {
                verdict: Verdict::AliasOf(first),
                ..
            } => self.entries.get(first),
            entry => Some(entry),
        }
    }

    pub fn influence(&self, rule: &str) -> Option<&Influence> {
        match &self.evaluated(rule)?.verdict {
            Verdict::Admitted(influence) => Some(influence),
            _ => None,
        }
    }

    /// The rule as one Turtle document: the envelope that it brought, or the one that `lowest` gives it.
    pub fn envelope(&self, rule: &str) -> Option<String> {
        let (entry, assignment) = (self.evaluated(rule)?, &self.influence(rule)?.assignment);
        match entry.parsed.as_ref().ok()? {
            (_, Some(_)) => Some(entry.spec.source.text.clone()),
            (parsed, None) => Some(standalone_envelope(
                parsed,
                &envelope_for_lowest(rule, &assignment.kinds_read(), &parsed.kinds_concluded()),
            )),
        }
    }

    /// The paper's CDR: readings skip the nodes in between.
    pub fn wants_express_readings(&self, rule: &str) -> bool {
        self.entries
            .get(rule)
            .is_some_and(|entry| entry.is_central() && entry.spec.delivery == Delivery::ViaRoot)
    }

    /// Also lists each alias in `nodes`, wherever the rule evaluated for it runs.
    pub fn reports(&self, nodes: &mut [NodeReport]) -> Vec<RuleReport> {
        let mut reports = Vec::new();
        for (name, entry) in &self.entries {
            let evaluated = self.evaluated(name).unwrap_or(entry);
            let source = &evaluated.spec.source;
            let notices = nodes
                .iter()
                .flat_map(|node| &node.notices)
                .filter(|notice| notice.rule == source.name && notice.version == source.version);
            let (faults, warnings): (Vec<_>, Vec<_>) = notices.partition(|notice| notice.is_fault);
            reports.push(RuleReport {
                name: name.clone(),
                version: entry.spec.source.version,
                refusal: match &evaluated.verdict {
                    Verdict::Refused(cause) => Some(cause.clone()),
                    _ => faults.first().map(|notice| notice.message.clone()),
                },
                warnings: entry
                    .slips
                    .iter()
                    .chain(warnings.into_iter().map(|notice| &notice.message))
                    .take(WARNINGS_MAX)
                    .cloned()
                    .collect(),
                group_count: self
                    .influence(name)
                    .map_or(0, |influence| influence.assignment.groups.len() as u32),
            });
            for node in nodes.iter_mut().filter(|_| source.name != *name) {
                let running = node
                    .rules
                    .iter()
                    .find(|running| {
                        running.name == source.name && running.version == source.version
                    })
                    .cloned();
                node.rules.extend(running.map(|running| RunningRule {
                    name: name.clone(),
                    version: entry.spec.source.version,
                    ..running
                }));
                node.rules.sort_by(|a, b| a.name.cmp(&b.name));
            }
        }
        reports
    }
}

/// For one rule. Every node of a large tree could have one.
const WARNINGS_MAX: usize = 10;

fn describe_cycle(cycle: &[Arc<str>]) -> String {
    match cycle {
        [only] => format!("`{only}` reads its own conclusions"),
        _ => format!(
            "rules read each other's conclusions in a cycle: {} → {}",
            cycle.join(" → "),
            cycle[0]
        ),
    }
}

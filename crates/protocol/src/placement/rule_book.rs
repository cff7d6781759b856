//! Holds the root's rules: parses them, computes their groups, and refuses the rules that cannot
//! run.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{
    Alarm, Delivery, DeliveryConfig, Influence, Language, Refusal, Rule, Sensor, Value, Warning,
    analyze, check_types, reanalyze,
};
use leafward_sparql::contain;

use super::Assignments;
use super::limits::Limits;
use crate::edr::{Envelope, envelope_for_lowest, standalone_envelope};
use crate::{NodeConfig, NodeReport, RuleReport, RuleSpec, RunningRule, SensorIndex, Strategy};

/// The most warnings reported for one rule. Without a limit, every node of a large tree could add
/// one.
const WARNINGS_MAX: usize = 10;

/// Holds each rule with its verdict: admitted, refused, or an alias of another rule.
///
/// `replace` parses the rules that have changed, and `analyze` computes the verdicts. A verdict
/// also depends on the tree's sensors, so call `analyze` whenever the rules or the sensors change.
#[derive(Clone, Default)]
pub(crate) struct RuleBook {
    entries: BTreeMap<Arc<str>, Entry>,
    /// Whether no verdict depends on a limit or on a refusal, so that each can be updated by itself.
    are_verdicts_separate: bool,
}

#[derive(Clone)]
struct Entry {
    spec: Arc<RuleSpec>,
    /// The parsed rule and the IRI of its own EDR envelope, if it has one, or the parse error.
    parsed: Result<(Arc<Rule>, Option<Value>), String>,
    /// Warnings about the rule's text.
    lints: Vec<String>,
    /// Warnings that depend on the sensors, the context and the other rules.
    type_warnings: Vec<Warning>,
    verdict: Verdict,
}

#[derive(Clone)]
enum Verdict {
    Pending,
    Refused(String),
    /// The named rule has the same envelope, so that rule is evaluated once on behalf of both.
    AliasOf(Arc<str>),
    Admitted(Arc<Influence>),
}

fn parse(spec: &RuleSpec) -> Result<(Arc<Rule>, Option<Value>), String> {
    let rule = Rule::parse(spec.source.clone()).map_err(|error| error.to_string())?;
    let envelope = match spec.source.language {
        Language::Shacl => Envelope::parse(&spec.source.text, &spec.source.prefixes)?,
        Language::Sparql => None,
    };
    if envelope.is_some() && spec.source.alarm.gives_readings {
        return Err("a rule with `output: readings` cannot have an EDR envelope, because a sensor must be computed on exactly one node".into());
    }
    Ok((rule.into(), envelope.map(|envelope| envelope.iri)))
}

impl Entry {
    fn envelope_iri(&self) -> Option<&Value> {
        self.parsed.as_ref().ok()?.1.as_ref()
    }

    fn rule(&self) -> Option<&Rule> {
        Some(&self.parsed.as_ref().ok()?.0)
    }

    fn is_central(&self) -> bool {
        self.spec.strategy == Strategy::Central && self.envelope_iri().is_none()
    }

    fn influence(&self) -> Option<&Influence> {
        match &self.verdict {
            Verdict::Admitted(influence) => Some(influence),
            _ => None,
        }
    }

    fn means_the_same_as(&self, other: &Entry) -> bool {
        let (a, b) = (&self.spec.source, &other.spec.source);
        (a.text.trim(), a.hold_for, a.window) == (b.text.trim(), b.hold_for, b.window)
            && without_labels(&a.alarm) == without_labels(&b.alarm)
            && self.spec.delivery == other.spec.delivery
    }

    /// An alias gets copies of the events of the rule that is evaluated for it, labels included.
    fn describe_other_labels(&self, evaluated: &Entry) -> Option<Warning> {
        let (own, other) = (&self.spec.source, &evaluated.spec.source);
        (own.alarm.labels != other.alarm.labels).then(|| {
            Warning::General(format!(
                "its events carry the labels of Rule `{}`, which submits the same envelope and is evaluated for both; give them the same `metadata.labels`, or change one envelope's IRI",
                other.name
            ))
        })
    }
}

impl RuleBook {
    /// Replaces all rules, and returns whether any rule was added, changed or removed.
    pub fn replace(&mut self, specs: Vec<RuleSpec>) -> bool {
        let mut earlier = std::mem::take(&mut self.entries);
        let mut has_changed = false;
        for spec in specs {
            match earlier.remove(&spec.source.name) {
                Some(same) if *same.spec == spec => {
                    drop(self.entries.insert(spec.source.name, same))
                }
                _ => {
                    has_changed = true;
                    self.insert(Arc::new(spec));
                }
            }
        }
        has_changed || !earlier.is_empty()
    }

    pub fn insert(&mut self, spec: Arc<RuleSpec>) {
        let parsed = parse(&spec);
        let entry = Entry {
            lints: Vec::from_iter(parsed.iter().flat_map(|(rule, _)| rule.warnings())),
            type_warnings: Vec::new(),
            parsed,
            spec,
            verdict: Verdict::Pending,
        };
        self.entries.insert(entry.spec.source.name.clone(), entry);
    }

    pub fn has(&self, rule: &str) -> bool {
        self.entries.contains_key(rule)
    }

    pub fn specs(&self) -> impl Iterator<Item = &Arc<RuleSpec>> {
        self.entries.values().map(|entry| &entry.spec)
    }

    /// Recomputes every rule's verdict, and returns the assignments of the admitted rules.
    pub fn analyze(&mut self, config: &NodeConfig, index: &SensorIndex) -> Assignments {
        self.find_aliases();
        self.check_types(config, index);
        // Refusing a rule changes the inputs of the rules that read its conclusions, so the
        // admitted rules are judged again. The loop ends, because every round but the last refuses
        // a rule.
        while self.judge_pending(config, index) {
            for entry in self.entries.values_mut() {
                if entry.influence().is_some() {
                    entry.verdict = Verdict::Pending;
                }
            }
        }
        let is_refused =
            |entry: &Entry| entry.rule().is_some() && matches!(entry.verdict, Verdict::Refused(_));
        self.are_verdicts_separate =
            index.announcement().branches.is_empty() && !self.entries.values().any(is_refused);
        self.assignments()
    }

    fn assignments(&self) -> Assignments {
        let admitted = self.entries.values().filter_map(Entry::influence);
        admitted.map(|one| one.assignment.clone()).collect()
    }

    /// A sensor that a child has yet to announce would seem to be missing, so the checks wait until
    /// all are known.
    fn check_types(&mut self, config: &NodeConfig, index: &SensorIndex) {
        let (announcement, mut found) = (index.announcement(), Vec::new());
        if announcement.is_complete {
            let rules = Vec::from_iter(self.entries.values().filter_map(Entry::rule));
            found = check_types(
                &config.context,
                &announcement.sensors,
                &config.discoverable,
                &rules,
            );
        }
        let mut found = found.into_iter();
        for entry in self.entries.values_mut().filter(|it| it.parsed.is_ok()) {
            entry.type_warnings = found.next().unwrap_or_default();
        }
    }

    /// As `analyze`. If only the sensors in `changed` differ since the last call, it looks only at
    /// the rules and the groups that those can touch.
    pub fn update(
        &mut self,
        config: &NodeConfig,
        index: &SensorIndex,
        changed: Option<&[Arc<Sensor>]>,
    ) -> Assignments {
        let is_possible = self.are_verdicts_separate && index.announcement().branches.is_empty();
        let changed = changed.filter(|_| is_possible);
        let Some(updates) = changed.and_then(|changed| self.judge_touched(config, index, changed))
        else {
            return self.analyze(config, index);
        };
        for influence in updates {
            let entry = self.entries.entry(influence.assignment.name().clone());
            entry.and_modify(|entry| entry.verdict = Verdict::Admitted(influence.into()));
        }
        self.check_types(config, index);
        self.assignments()
    }

    /// Returns `None` if a rule is now refused, which can change the verdict of any other.
    fn judge_touched(
        &self,
        config: &NodeConfig,
        index: &SensorIndex,
        changed: &[Arc<Sensor>],
    ) -> Option<Vec<Influence>> {
        let (entries, earlier): (Vec<_>, Vec<_>) = (self.entries.values())
            .filter_map(|entry| Some((entry, (entry.rule()?, entry.influence()?))))
            .unzip();
        let (sensors, root) = (&index.announcement().sensors, [config.waypoint()]);
        let (mut limits, mut updates) = (Limits::new(index, &root), Vec::new());
        for (result, entry) in reanalyze(&config.context, sensors, changed, &earlier)
            .into_iter()
            .zip(entries)
        {
            if let Some(result) = result {
                let mut influence = result.ok()?;
                self.admit(entry, entry.rule()?, &mut influence, &mut limits)
                    .ok()?;
                updates.push(influence);
            }
        }
        Some(updates)
    }

    /// Resets every verdict, and marks the aliases. Among rules with the same envelope IRI, the
    /// first by name is evaluated. Each later rule becomes its alias if the two are equivalent, and
    /// is refused otherwise.
    fn find_aliases(&mut self) {
        let mut first_with: BTreeMap<Value, (&Arc<str>, &Entry)> = BTreeMap::new();
        for (name, entry) in &mut self.entries {
            let iri = entry.envelope_iri().cloned();
            let first = iri.as_ref().and_then(|iri| first_with.get_key_value(iri));
            entry.verdict = match (&entry.parsed, first) {
                (Err(error), _) => Verdict::Refused(error.clone()),
                (_, None) => Verdict::Pending,
                (_, Some((_, &(first, other)))) if entry.means_the_same_as(other) => {
                    Verdict::AliasOf(first.clone())
                }
                (_, Some((iri, (first, _)))) => Verdict::Refused(format!(
                    "Rule `{first}` submits the envelope {iri} too, but with a different text, `for`, `window` or `delivery`, or other settings of an alarm; make those identical, or change one IRI"
                )),
            };
            if let Some(iri) = iri {
                first_with.entry(iri).or_insert((name, entry));
            }
        }
    }

    /// Admits or refuses the pending rules, in order of rank. Returns whether another round is
    /// needed, because it refused a rule whose conclusions other rules may read.
    fn judge_pending(&mut self, config: &NodeConfig, index: &SensorIndex) -> bool {
        let is_pending = |entry: &&Entry| matches!(entry.verdict, Verdict::Pending);
        let pending = self.entries.values().filter(is_pending);
        let (entries, rules): (Vec<&Entry>, Vec<&Rule>) = pending
            .filter_map(|entry| Some((entry, entry.rule()?)))
            .unzip();
        let results = analyze(&config.context, &index.announcement().sensors, &rules);
        let mut results: Vec<_> = results.into_iter().zip(entries).zip(rules).collect();
        let rank_of = |influence: &Influence| influence.assignment.rule.rank;
        results.sort_by_key(|((result, _), _)| result.as_ref().ok().map(rank_of));

        let root = [config.waypoint()];
        let mut limits = Limits::new(index, &root);
        let mut verdicts = Vec::new();
        let mut refused_rank = None;
        for ((result, entry), rule) in results {
            let verdict = match result {
                Err(Refusal::Cycle(cycle)) => Verdict::Refused(describe_cycle(&cycle)),
                Err(Refusal::Failure(cause)) => {
                    // Its readers must be analyzed without it, and each has a rank above 0.
                    refused_rank = Some(0);
                    Verdict::Refused(cause)
                }
                // The analysis of this rule assumed that the refused rule runs, so this rule stays
                // pending until the next round.
                Ok(later) if refused_rank.is_some_and(|rank| rank < rank_of(&later)) => continue,
                Ok(mut influence) => match self.admit(entry, rule, &mut influence, &mut limits) {
                    Ok(()) => Verdict::Admitted(Arc::new(influence)),
                    Err(reason) => {
                        refused_rank = Some(rank_of(&influence));
                        Verdict::Refused(reason)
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

    /// Checks that the rule copies no confined value and stays within the limits, and then fills in
    /// its `DeliveryConfig`. Returns the reason if the rule is refused.
    fn admit(
        &self,
        entry: &Entry,
        rule: &Rule,
        influence: &mut Influence,
        limits: &mut Limits<'_>,
    ) -> Result<(), String> {
        if let Some(sensor) = &influence.copied_confined_sensor {
            let copies = influence.obstacle.as_ref().map_or("copies", |_| "may copy");
            let or_message = entry
                .spec
                .source
                .alarm
                .message
                .as_ref()
                .map_or("", |_| " or message");
            return Err(format!(
                "its template{or_message} {copies} the value of sensor `{}`, which is confined; conclude something computed from it instead",
                sensor.name
            ));
        }
        let (assignment, name) = (&mut influence.assignment, &entry.spec.source.name);
        limits.admit(assignment, entry.is_central())?;
        let mut aliases = Vec::new();
        let mut envelope = None;
        if entry.envelope_iri().is_some() {
            envelope = Some(entry.spec.source.text.as_str().into());
            let is_alias =
                |other: &&Entry| matches!(&other.verdict, Verdict::AliasOf(of) if of == name);
            aliases.extend(self.entries.values().filter(is_alias).map(|one| &one.spec));
        } else if entry.spec.strategy == Strategy::Lowest && !entry.spec.source.alarm.gives_readings
        {
            // `lowest` could compute one sensor on several nodes, so such a rule runs as `complete`.
            let modules = contain(|| envelope_for_lowest(rule, assignment));
            envelope = Some(modules.map_err(|panic| panic.to_string())?.into());
        }
        let specs = aliases.iter().copied().chain([&entry.spec]);
        let sinks = specs
            .filter(|spec| !spec.sinks.is_empty())
            .map(|spec| (spec.source.name.clone(), spec.sinks.clone()));
        Arc::make_mut(&mut assignment.rule).delivery_config = DeliveryConfig {
            delivery: entry.spec.delivery,
            envelope,
            sinks: sinks.collect(),
            aliases: aliases.iter().map(|one| one.source.name.clone()).collect(),
        };
        Ok(())
    }

    /// Returns the entry that is evaluated for `rule`: the rule's own, or its target's if the rule
    /// is an alias.
    fn evaluated(&self, rule: &str) -> Option<&Entry> {
        let entry = self.entries.get(rule)?;
        match &entry.verdict {
            Verdict::AliasOf(first) => self.entries.get(first),
            _ => Some(entry),
        }
    }

    pub fn influence(&self, rule: &str) -> Option<&Influence> {
        self.evaluated(rule)?.influence()
    }

    /// Returns the rule as one Turtle document: its own envelope, or the one that `lowest` gives it.
    pub fn envelope(&self, rule: &str) -> Option<String> {
        let (entry, assignment) = (self.evaluated(rule)?, &self.influence(rule)?.assignment);
        let (parsed, None) = entry.parsed.as_ref().ok()? else {
            return Some(entry.spec.source.text.clone());
        };
        let modules = envelope_for_lowest(parsed, assignment);
        Some(standalone_envelope(parsed, &modules))
    }

    /// Returns whether the rule's readings go straight to the root and bypass the nodes in between,
    /// as in the EDR paper's CDR mechanism.
    pub fn uses_root_link(&self, rule: &str) -> bool {
        let entry = self.entries.get(rule);
        entry.is_some_and(|entry| entry.is_central() && entry.spec.delivery == Delivery::ViaRoot)
    }

    /// Returns a report for each rule. Also adds each alias to the running rules in `nodes`, on
    /// every node that runs the alias's target.
    pub fn reports(&self, nodes: &mut [NodeReport], is_settled: bool) -> Vec<RuleReport> {
        let is_whole = is_settled && nodes.iter().all(|node| node.is_reachable);
        let mut reports = Vec::new();
        for (name, entry) in &self.entries {
            let evaluated = self.evaluated(name).unwrap_or(entry);
            let (source, version) = (&evaluated.spec.source, entry.spec.source.version);
            let is_it =
                |rule: &Arc<str>, version| *rule == source.name && version == source.version;
            let notices = nodes.iter().flat_map(|node| &node.notices);
            let (failures, warnings): (Vec<_>, Vec<_>) = notices
                .filter(|notice| is_it(&notice.rule, notice.version))
                .partition(|notice| notice.is_fault);
            let influence = evaluated.influence();
            let group_count = influence.map_or(0, |one| one.assignment.groups.len() as u32);
            // An older agent leaves a rule that it cannot parse out of its report, without a word.
            let may_be_left_out = is_whole
                && warnings.is_empty()
                && without_labels(&source.alarm) != Alarm::default();
            let left_out = may_be_left_out.then(|| {
                let running = nodes.iter().flat_map(|node| &node.rules);
                let running = running.filter(|one| is_it(&one.name, one.version));
                group_count
                    .saturating_sub(running.fold(0, |sum, one| one.group_count.saturating_add(sum)))
            });
            let left_out = left_out.filter(|count| *count > 0 && failures.is_empty()).map(|count| format!(
                "no node runs {count} of its {group_count} groups; an agent of version 0.1.0 cannot run this rule or pass it on, so upgrade all agents"
            ));
            let warnings = left_out
                .iter()
                .chain(&entry.lints)
                .chain(warnings.iter().map(|one| &one.message))
                .map(|text| Warning::from(text.as_str()))
                .chain(entry.describe_other_labels(evaluated))
                .chain(entry.type_warnings.iter().cloned());
            reports.push(RuleReport {
                name: name.clone(),
                version,
                refusal: match &evaluated.verdict {
                    Verdict::Refused(reason) => Some(reason.clone()),
                    _ => failures.first().map(|notice| notice.message.clone()),
                },
                warnings: warnings.take(WARNINGS_MAX).collect(),
                group_count,
            });
            for node in nodes.iter_mut().filter(|_| source.name != *name) {
                let running = node.rules.iter().find(|one| is_it(&one.name, one.version));
                let alias = running.map(|running| RunningRule {
                    name: name.clone(),
                    version,
                    ..running.clone()
                });
                node.rules.extend(alias);
                node.rules.sort_by(|a, b| a.name.cmp(&b.name));
            }
        }
        reports
    }
}

/// Rules with different labels could share an envelope before labels were part of events.
fn without_labels(alarm: &Alarm) -> Alarm {
    Alarm {
        labels: Arc::default(),
        ..alarm.clone()
    }
}

fn describe_cycle(cycle: &[Arc<str>]) -> String {
    let (first, all) = (&cycle[0], cycle.join(" → "));
    match cycle.len() {
        1 => format!("`{first}` reads its own conclusions"),
        _ => format!("rules read each other's conclusions in a cycle: {all} → {first}"),
    }
}

//! Explains why a rule has raised a conclusion, or why it has not.
//!
//! [`Engine::inquire`](crate::Engine::inquire) copies what one rule reads into an [`Inquiry`]. The
//! inquiry then evaluates the rule's text on that copy, on any thread, and shares no state with the
//! running rule.

mod absence;
mod evidence;
mod miss;
mod selection;
mod solver;
mod steps;
mod wording;

use std::cell::Cell;
use std::sync::Arc;

use spargebra::algebra::GraphPattern;

pub use absence::explain_absence;
use evidence::Evidence;
pub use evidence::{Freshness, Input, SensorReadings};
pub use miss::Miss;
use miss::Search;
pub use selection::Selection;
use solver::{Solution, Solver};
use wording::Wording;
pub use wording::{describe_duration, describe_term};

use crate::instance::Fact;
use crate::rule::walk::Part;
use crate::{Conclusion, Context, Group, PreparedRule, Reading, Rule, Time, Value};

/// The most groups that one inquiry looks at, and the most conclusions of each.
pub const INQUIRY_MAX_GROUPS: usize = 50;
/// Once an inquiry has copied this many readings, it takes no further group.
pub(crate) const INQUIRY_MAX_READINGS: usize = 100_000;
/// The work for all queries of an inquiry, which takes about a second.
const ROWS_MAX: u64 = 2_000_000;

/// A copy of what some groups of one rule read, at one instant.
pub struct Inquiry {
    pub(crate) rule: Arc<PreparedRule>,
    pub(crate) context: Arc<Context>,
    pub(crate) subject: Selection,
    pub(crate) now: Time,
    pub(crate) cases: Vec<Case>,
    /// The conclusions of the rules that this one reads.
    pub(crate) upstream: Vec<Fact>,
    /// Why the running rule may disagree with its inputs.
    pub(crate) trouble: Option<String>,
    pub(crate) shows_confined: bool,
    /// Counts the groups that fit the subject, and that the bounds have left out.
    pub skipped_count: usize,
}

pub(crate) struct Case {
    pub group: Arc<Group>,
    pub sensors: Vec<SensorReadings>,
    /// The group's raised and pending conclusions.
    pub conclusions: Vec<Arc<Conclusion>>,
    /// The newest reading of the sensor that the group computes.
    pub computed: Option<Reading>,
}

/// What an inquiry has found out about one conclusion, or about a group that has none.
#[derive(Debug, Default)]
pub struct Finding {
    pub values: Vec<(Arc<str>, Value)>,
    /// The raised or pending conclusion.
    pub conclusion: Option<Arc<Conclusion>>,
    /// The current reading, if the rule computes a sensor.
    pub computed: Option<Reading>,
    /// If the rule's body holds: inputs that are enough for that, together with the context.
    pub inputs: Vec<Input>,
    /// The triples of the context that the body has matched.
    pub facts: Vec<String>,
    /// The group's other inputs.
    pub other_inputs: Vec<Input>,
    /// If the body does not hold: the first condition that fails.
    pub miss: Option<Miss>,
    pub remarks: Vec<String>,
}

impl Inquiry {
    pub fn answer(self) -> Vec<Finding> {
        // The engine has parsed the same text, so only a bug can make this fail.
        let Ok(rule) = Rule::parse(self.rule.source.clone()) else {
            return Vec::new();
        };
        let (wording, rows) = (Wording::of(&rule), Cell::new(ROWS_MAX));
        let mut findings = Vec::new();
        for case in &self.cases {
            let examiner = Examiner {
                inquiry: &self,
                case,
                rule: &rule,
                wording: &wording,
                evidence: Evidence::of(case, &self.upstream, self.rule.source.window),
                rows: &rows,
            };
            let conclusions = case.conclusions.iter().take(INQUIRY_MAX_GROUPS);
            findings.extend(conclusions.map(|one| examiner.examine(Some(one))));
            if case.conclusions.is_empty() {
                findings.push(examiner.examine(None));
            }
        }
        findings
    }
}

struct Examiner<'a> {
    inquiry: &'a Inquiry,
    case: &'a Case,
    rule: &'a Rule,
    wording: &'a Wording,
    evidence: Evidence,
    rows: &'a Cell<u64>,
}

impl Examiner<'_> {
    fn examine(&self, conclusion: Option<&Arc<Conclusion>>) -> Finding {
        let Inquiry { rule, trouble, .. } = self.inquiry;
        let key = (rule.key_variables.iter().cloned()).zip(self.case.group.key.iter().cloned());
        let mut finding = Finding {
            values: conclusion.map_or_else(|| key.collect(), |one| one.values.clone()),
            conclusion: conclusion.cloned(),
            computed: self.case.computed.clone().filter(|one| !one.is_end()),
            remarks: trouble.iter().cloned().collect(),
            ..Finding::default()
        };
        let hides_values = self.case.group.is_confined() && !self.inquiry.shows_confined;
        let obstacle = if hides_values {
            // Even which condition fails first would tell of a confined value.
            Some("The rule reads confined sensors here, so its conditions are not shown.".into())
        } else if self
            .rule
            .shacl
            .as_ref()
            .is_some_and(|it| it.obstacle.is_some())
        {
            Some("These SHACL rules are not one query, so no condition can be singled out.".into())
        } else {
            let outcome = self.evaluate(&mut finding).err();
            outcome.map(|cause| format!("The rule could not be evaluated again: {cause}."))
        };
        let mut others = self.evidence.inputs.clone();
        if let Some(remark) = obstacle {
            finding.remarks.push(remark);
            others
                .iter_mut()
                .filter(|_| hides_values)
                .for_each(Input::hide_if_confined);
            finding.inputs = std::mem::take(&mut others);
        }
        let named = finding.miss.iter().flat_map(|miss| &miss.inputs);
        let named =
            std::collections::BTreeSet::from_iter(named.chain(&finding.inputs).map(Input::id));
        others.retain(|input| !named.contains(&input.id()));
        finding.other_inputs = others;
        finding
    }

    fn solver(&self, inputs: &[Input]) -> Solver<'_> {
        let Inquiry {
            rule, context, now, ..
        } = self.inquiry;
        let triples = self.evidence.triples(inputs);
        Solver::new(self.rule, &rule.measured, context, triples, *now, self.rows)
    }

    fn evaluate(&self, finding: &mut Finding) -> Result<(), String> {
        let template = &self.rule.template;
        let identity = &template.variables[..template.identity_count];
        let value_of = |name: &str| finding.values.iter().find(|(own, _)| **own == *name);
        let fixed = identity
            .iter()
            .filter_map(|name| Some((name.clone(), value_of(name.as_str())?.1.clone())));
        let (fixed, solver) = (
            Solution::from_iter(fixed),
            self.solver(&self.evidence.inputs),
        );
        let search = Search {
            solver: &solver,
            evidence: &self.evidence,
            wording: self.wording,
            upstream: &self.inquiry.rule.upstream,
            group: &self.case.group,
        };
        match search.run(&self.rule.body, &fixed, &self.inquiry.subject, identity)? {
            Ok(solution) => {
                finding.inputs = self.support(&solution, &fixed)?;
                finding.facts = solver.facts_of(&solution, &self.case.group.facts, self.wording);
                finding.remarks.extend(self.remark_on_holding(finding));
            }
            Err(miss) => {
                finding.miss = Some(miss);
                let raised = finding.conclusion.as_ref().filter(|one| one.is_raised);
                finding
                    .remarks
                    .extend(raised.map(|one| self.remark_on_staying(one)));
            }
        }
        Ok(())
    }

    /// Returns the inputs that the solution has matched, if those give it by themselves. Otherwise,
    /// and for an aggregate, it returns all that have a value.
    fn support(&self, solution: &Solution, fixed: &Solution) -> Result<Vec<Input>, String> {
        let body = &self.rule.body;
        let is_aggregate = |part| matches!(part, &GraphPattern::Group { .. });
        if !Part::Pattern(body).patterns().any(is_aggregate) {
            let used = self.evidence.matched_by(body, solution);
            if self.solver(&used).solve(body, fixed)?.contains(solution) {
                return Ok(used);
            }
        }
        Ok(self.evidence.present())
    }

    fn remark_on_holding(&self, finding: &Finding) -> Option<String> {
        let source = &self.rule.source;
        Some(match (&finding.conclusion, &source.alarm.after) {
            (Some(pending), _) if !pending.is_raised => format!(
                "It must hold for {}, and is raised in {} if it goes on holding.",
                describe_duration(source.hold_for),
                describe_duration((pending.since + source.hold_for).since(self.inquiry.now))
            ),
            (Some(_), _) => return None,
            _ if finding.computed.is_some() || self.inquiry.trouble.is_some() => return None,
            _ if source.alarm.gives_readings => {
                "The rule has a solution, but gives no reading: an input is missing under `hold`, or the value is not one literal.".into()
            }
            (None, Some(after)) => format!(
                "Its conditions hold, but `{}` has not been {} within the last {}, as `after` requires.",
                after.rule,
                if after.is_clear { "cleared" } else { "raised" },
                describe_duration(after.within)
            ),
            (None, None) => "Its conditions have only just begun to hold.".into(),
        })
    }

    fn remark_on_staying(&self, raised: &Conclusion) -> String {
        let alarm = &self.rule.source.alarm;
        let cause = match (raised.release(), raised.unknown(), &alarm.clear_when) {
            (Some(release), ..) => {
                let left = (release.since + alarm.clear_after).since(self.inquiry.now);
                format!(
                    "for another {}, because of `clearAfter`",
                    describe_duration(left)
                )
            }
            (_, Some(unknown), _) => {
                format!(
                    "while these are missing: {}",
                    unknown.missing.names().join(", ")
                )
            }
            (.., Some(pattern)) => format!("until `clearWhen` matches: `{}`", pattern.trim()),
            _ => "until the rule's next step".into(),
        };
        format!("Its conditions no longer hold, but it stays raised {cause}.")
    }
}

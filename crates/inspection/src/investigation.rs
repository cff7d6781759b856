//! Answers "why?" for a subtree, by asking its nodes down the chain of rules.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{
    Assignment, Context, GroupKey, Input, Inquiry, Prefixes, Rule, RuleSource, Selection, Sensor,
    Time, explain_absence,
};
use leafward_protocol::Node;
use leafward_sparql::syntax::nearest;
use serde::{Deserialize, Serialize};

use crate::{Explanation, Miss, SensorStatus, Verdict};

/// The most explanations for the question itself, and for each question that follows from it.
const EXPLANATIONS_MAX: usize = 20;
const CAUSES_MAX: usize = 3;
/// How far the chain of rules is followed, and how many questions each step down may have.
const DEPTH_MAX: usize = 8;
const ASKS_MAX: usize = 40;
const LOCATED_MAX_SENSORS: usize = 2000;
const LISTED_MAX_NAMES: usize = 10;

/// A question about the conclusions of one rule that have these values.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ask {
    pub rule: String,
    pub values: Vec<(String, String)>,
}

impl Ask {
    pub(crate) fn about_group((rule, key): &(Arc<str>, GroupKey)) -> Ask {
        let values = key
            .iter()
            .enumerate()
            .map(|(at, value)| (format!("#{at}"), value.to_string()));
        Ask {
            rule: rule.to_string(),
            values: values.collect(),
        }
    }

    /// Returns `None` for a sensor that no rule computes.
    pub(crate) fn about_input(input: &Input) -> Option<Ask> {
        match input {
            Input::Conclusion { conclusion, .. } => Some(Ask {
                rule: conclusion.rule.to_string(),
                values: (conclusion
                    .values
                    .iter()
                    .map(|(name, value)| (name.to_string(), value.to_string())))
                .collect(),
            }),
            Input::Sensor(own) => {
                let (rule, feature) = own.sensor.name.strip_suffix(')')?.split_once('(')?;
                let values =
                    Vec::from_iter((!feature.is_empty()).then(|| ("#0".into(), feature.into())));
                Some(Ask {
                    rule: rule.into(),
                    values,
                })
            }
        }
    }

    fn subject(&self, node: &Node) -> Selection {
        Selection::new(
            self.values.clone(),
            node.config().context.prefixes().clone().into(),
        )
    }
}

/// One node's answer to an [`Ask`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    pub explanations: Vec<Explanation>,
    /// Counts the groups and conclusions that were left out.
    pub skipped_count: usize,
}

/// A copy of what one node needs for its answers. Working them out needs no access to the node.
pub struct NodeInquiries {
    node: Arc<str>,
    prefixes: Prefixes,
    now: Time,
    inquiries: Vec<(Ask, Option<Inquiry>)>,
}

impl NodeInquiries {
    pub fn of(node: &Node, asks: &[Ask], shows_confined: bool, now: Time) -> Self {
        let inquire = |ask: &Ask| {
            (
                ask.clone(),
                node.engine()
                    .inquire(&ask.rule, ask.subject(node), shows_confined, now),
            )
        };
        NodeInquiries {
            node: node.config().name.clone(),
            prefixes: node.config().context.prefixes().clone(),
            now,
            inquiries: asks.iter().take(ASKS_MAX).map(inquire).collect(),
        }
    }

    /// Whether the node runs none of the rules, so that `answer` takes no time.
    pub fn is_empty(&self) -> bool {
        self.inquiries.iter().all(|(_, inquiry)| inquiry.is_none())
    }

    pub fn answer(self) -> Vec<Findings> {
        let answer = |(ask, inquiry): (Ask, Option<Inquiry>)| {
            let Some(inquiry) = inquiry else {
                return Findings::default();
            };
            let skipped_count = inquiry.skipped_count;
            let explain =
                |finding| Explanation::of(finding, &ask, &self.node, &self.prefixes, self.now);
            let mut explanations = Vec::from_iter(inquiry.answer().into_iter().map(explain));
            let skipped_count = skipped_count + keep_nearest(&mut explanations, EXPLANATIONS_MAX);
            Findings {
                explanations,
                skipped_count,
            }
        };
        self.inquiries.into_iter().map(answer).collect()
    }
}

/// Puts the raised conclusions first, and then the nearest misses. Returns how many it has dropped.
fn keep_nearest(explanations: &mut Vec<Explanation>, count: usize) -> usize {
    let rank = |one: &Explanation| {
        let miss = one.miss.as_ref();
        [
            -miss.map_or(1.0, |it| it.progress),
            miss.and_then(|it| it.distance).unwrap_or(f64::MAX),
        ]
    };
    explanations.sort_by(|a, b| {
        let nearness = rank(a)
            .partial_cmp(&rank(b))
            .unwrap_or(std::cmp::Ordering::Equal);
        a.state
            .cmp(&b.state)
            .then(nearness)
            .then_with(|| a.subject.cmp(&b.subject))
    });
    explanations.drain(count.min(explanations.len())..).count()
}

/// A rule or a variable that does not exist. The message suggests the nearest name.
#[derive(Debug)]
pub struct UnknownName(pub String);

fn suggest<'a>(word: &str, plural: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let names = Vec::from_iter(names);
    let listed = Vec::from_iter(
        names
            .iter()
            .take(LISTED_MAX_NAMES)
            .map(|name| format!("`{name}`")),
    )
    .join(", ");
    match nearest(word, names.iter().copied()) {
        Some(guess) => format!("did you mean `{guess}`?"),
        None if names.is_empty() => format!("there are no {plural}"),
        None if names.len() > LISTED_MAX_NAMES => format!("the {plural} include {listed}"),
        None => format!("the {plural} are {listed}"),
    }
}

fn shortened(name: &str) -> String {
    name.chars().take(253).collect()
}

/// Fails unless the node's subtree has the rule.
pub fn check_rule(top: &Node, rule: &str) -> Result<(), UnknownName> {
    let names = top.inspect().rule_names();
    if names.iter().any(|name| ***name == *rule) {
        return Ok(());
    }
    let rule = shortened(rule);
    let place = match &top.config().parent {
        Some(_) => format!(" on or below {}", top.config().name),
        None => String::new(),
    };
    let advice = suggest(&rule, "rules", names.iter().map(|name| &***name));
    Err(UnknownName(format!(
        "there is no rule `{rule}`{place}; {advice}"
    )))
}

/// The top node's side of one question.
///
/// 1. [`new`](Self::new) copies what it needs of the top node, and [`prepare`](Self::prepare) does
///    the work that needs no node.
/// 2. While [`asks`](Self::asks) is not empty, put those to every node, and [`take`](Self::take)
///    their answers.
/// 3. Ask every node for the [`sensor_names`](Self::sensor_names), and [`finish`](Self::finish).
pub struct Investigation {
    question: Ask,
    source: Option<RuleSource>,
    assignment: Option<Assignment>,
    refusal: Option<String>,
    subject: Selection,
    context: Arc<Context>,
    /// The subtree's sensors, if no group fits the question.
    sensors: Option<Vec<Arc<Sensor>>>,
    asks: Vec<Ask>,
    answers: BTreeMap<Ask, Vec<Explanation>>,
    depth: usize,
    warnings: Vec<String>,
}

impl Investigation {
    pub fn new(top: &Node, mut question: Ask) -> Result<Self, UnknownName> {
        check_rule(top, &question.rule)?;
        for (name, _) in &mut question.values {
            *name = name.trim_start_matches(['?', '$']).into();
        }
        let (subject, assignment) = (
            question.subject(top),
            top.inspect().assignment(&question.rule),
        );
        let fits = |it: &Assignment| {
            it.groups
                .iter()
                .any(|group| subject.admits_key(&it.rule.key_variables, &group.key))
        };
        let has_group = assignment.is_some_and(fits);
        let reports = (!has_group)
            .then(|| top.report().rules)
            .flatten()
            .unwrap_or_default();
        let spec = top.inspect().spec(&question.rule);
        Ok(Investigation {
            source: (spec
                .map(|it| &it.source)
                .or(assignment.map(|it| &it.rule.source)))
            .cloned(),
            refusal: reports
                .into_iter()
                .find(|it| *it.name == question.rule)
                .and_then(|it| it.refusal),
            context: top.config().context.clone(),
            sensors: (!has_group).then(|| top.inspect().subtree_sensors().to_vec()),
            assignment: assignment.cloned(),
            asks: Vec::new(),
            answers: BTreeMap::new(),
            depth: 0,
            warnings: Vec::new(),
            subject,
            question,
        })
    }

    /// Checks the question's variables, and answers it if no node runs the rule for its subject.
    pub fn prepare(&mut self) -> Result<(), UnknownName> {
        let Ask { rule, values } = self.question.clone();
        if let Some(parsed) = self
            .source
            .take()
            .and_then(|source| Rule::parse(source).ok())
        {
            let names = parsed.template_variables();
            if let Some((name, _)) = values
                .iter()
                .find(|(name, _)| !names.iter().any(|own| **own == **name))
            {
                let name = shortened(name);
                let advice = suggest(
                    &name,
                    "variables of its template",
                    names.iter().map(|own| &**own),
                );
                return Err(UnknownName(format!(
                    "the conclusions of rule `{rule}` have no variable `{name}`; {advice}"
                )));
            }
        }
        // Two rules with one envelope are evaluated under the name of the first.
        self.question.rule = self
            .assignment
            .as_ref()
            .map_or(rule.clone(), |it| it.name().to_string());
        let Some(sensors) = self.sensors.take() else {
            self.asks = vec![self.question.clone()];
            return Ok(());
        };
        let text = match (self.refusal.take(), &self.assignment) {
            (Some(refusal), _) => format!("the rule is refused: {refusal}"),
            (_, Some(assignment)) => {
                explain_absence(assignment, &self.context, &sensors, &self.subject)
            }
            (_, None) => "the rule has not been placed yet".into(),
        };
        let explanation = Explanation {
            rule,
            subject: Vec::from_iter(values.iter().map(|(name, text)| format!("{name}={text}")))
                .join(" "),
            values: values
                .into_iter()
                .map(|(name, text)| (name, text.into()))
                .collect(),
            miss: Some(Miss {
                text,
                ..Miss::default()
            }),
            ..Explanation::default()
        };
        self.answers
            .insert(self.question.clone(), vec![explanation]);
        Ok(())
    }

    pub fn asks(&self) -> &[Ask] {
        &self.asks
    }

    /// Takes each node's answer to `asks`.
    pub fn take(&mut self, answers: impl IntoIterator<Item = Vec<Findings>>) {
        let asks = std::mem::take(&mut self.asks);
        let mut merged = Vec::from_iter(asks.iter().map(|_| Findings::default()));
        for (index, own) in answers
            .into_iter()
            .flat_map(|own| own.into_iter().enumerate())
        {
            if let Some(all) = merged.get_mut(index) {
                all.explanations.extend(own.explanations);
                all.skipped_count += own.skipped_count;
            }
        }
        let mut next = BTreeSet::new();
        for (ask, mut found) in asks.into_iter().zip(merged) {
            let count = if self.depth == 0 {
                EXPLANATIONS_MAX
            } else {
                CAUSES_MAX
            };
            let skipped_count = found.skipped_count + keep_nearest(&mut found.explanations, count);
            if self.depth == 0 && skipped_count > 0 {
                self.warnings.push(format!(
                    "{skipped_count} more subjects are not shown; choose one with VARIABLE=VALUE"
                ));
            }
            next.extend(found.explanations.iter().flat_map(|it| &it.asks).cloned());
            self.answers.insert(ask, found.explanations);
        }
        next.retain(|ask| !self.answers.contains_key(ask));
        self.depth += 1;
        let count = if self.depth < DEPTH_MAX { ASKS_MAX } else { 0 };
        if next.len() > count {
            self.warnings.push(
                "some rules further down the chain are not explained; ask about them by name"
                    .into(),
            );
        }
        self.asks = next.into_iter().take(count).collect();
    }

    /// Returns the sensors that the explanations name, whose nodes only those nodes know.
    pub fn sensor_names(&mut self) -> Vec<String> {
        let inputs = self
            .answers
            .values_mut()
            .flatten()
            .flat_map(Explanation::inputs_mut);
        let names = BTreeSet::from_iter(inputs.filter_map(|input| input.sensor.clone()));
        names.into_iter().take(LOCATED_MAX_SENSORS).collect()
    }

    /// Returns the explanations, and sentences on what they leave out.
    pub fn finish(
        mut self,
        sensors: impl IntoIterator<Item = SensorStatus>,
    ) -> (Vec<Explanation>, Vec<String>) {
        let homes = BTreeMap::from_iter(sensors.into_iter().map(|it| (it.name, it.node)));
        for explanation in self.answers.values_mut().flatten() {
            for input in explanation
                .inputs_mut()
                .filter(|input| input.node.is_none())
            {
                input.node = input
                    .sensor
                    .as_ref()
                    .and_then(|name| homes.get(name))
                    .cloned();
            }
            explanation.complete_miss();
        }
        let question = self.question.clone();
        let mut explanations = self.assemble(&question);
        if explanations.is_empty() {
            explanations.push(Explanation {
                rule: question.rule,
                state: Verdict::Unknown,
                remarks: vec!["No node that has answered runs the rule for this subject. It is on an unreachable node, or on its way to another.".into()],
                ..Explanation::default()
            });
        }
        self.warnings.dedup();
        (explanations, self.warnings)
    }

    /// A cause that several explanations share appears under the first, so the result has a bound.
    fn assemble(&mut self, ask: &Ask) -> Vec<Explanation> {
        let mut explanations = self.answers.remove(ask).unwrap_or_default();
        for explanation in &mut explanations {
            for ask in std::mem::take(&mut explanation.asks) {
                explanation.causes.extend(self.assemble(&ask));
            }
        }
        explanations
    }
}

//! Why a conclusion is raised, or why it is not.

use std::fmt;

use leafward_engine::{self as engine, Finding, Freshness, Prefixes, Time, describe_term};
use serde::{Deserialize, Serialize};

use crate::{AlarmState, Ask, SensorState, Timestamp, Values, json_of, subject_of, values_of};

/// The most inputs in each list of an explanation. The inputs that a raise needs are never cut.
const LISTED_MAX: usize = 20;
const CLAUSES_MAX: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Verdict {
    Raised,
    Unknown,
    Pending,
    /// The rule gives readings, and has one.
    Computed,
    #[default]
    NotRaised,
}

impl Verdict {
    pub fn describe(self) -> &'static str {
        ["raised", "unknown", "pending", "computed", "not raised"][self as usize]
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Explanation {
    pub rule: String,
    pub values: Values,
    /// The same values with prefixes, as `machine=f:filler`.
    pub subject: String,
    pub state: Verdict,
    pub since: Option<Timestamp>,
    /// `None` if no node runs the rule for this subject.
    pub node: Option<String>,
    pub message: Option<String>,
    pub severity: Option<String>,
    /// If the rule's conditions hold: inputs that are enough for that, with the context.
    pub inputs: Vec<Input>,
    /// What the conditions have matched in the context.
    pub facts: Vec<String>,
    /// If the conditions do not hold: the first that fails.
    pub miss: Option<Miss>,
    pub remarks: Vec<String>,
    pub other_inputs: Vec<Input>,
    /// The explanations of the conclusions and computed readings that this one has, or lacks.
    pub causes: Vec<Explanation>,
    /// What a node asks the top node to find out for `causes`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) asks: Vec<Ask>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Miss {
    /// The whole finding, as a sentence without its full stop.
    pub text: String,
    /// The pattern or the filter that fails, in SPARQL.
    pub condition: String,
    /// The values for which it fails.
    pub bindings: Values,
    pub inputs: Vec<Input>,
    /// The share of the conditions that hold before this one.
    pub progress: f64,
    /// For a comparison of numbers, how far apart they are.
    pub distance: Option<f64>,
}

/// A sensor's newest reading, or a conclusion of another rule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Input {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    pub node: Option<String>,
    pub state: SensorState,
    /// The reading, or the conclusion's values. It is null for a confined sensor.
    pub value: serde_json::Value,
    pub time: Option<Timestamp>,
    /// What the input says, as the end of a sentence that begins with its name.
    pub says: String,
}

impl Input {
    fn of(input: &engine::Input, prefixes: &Prefixes, now: Time) -> Self {
        let own = match input {
            engine::Input::Sensor(own) => own,
            engine::Input::Conclusion {
                conclusion,
                is_reachable,
            } => {
                let subject = subject_of(&conclusion.values, prefixes);
                let what = if subject.is_empty() {
                    "is raised".into()
                } else {
                    format!("has raised {subject}")
                };
                return Input {
                    rule: Some(conclusion.rule.to_string()),
                    node: Some(conclusion.node.to_string()),
                    state: if *is_reachable {
                        SensorState::Current
                    } else {
                        SensorState::Unreachable
                    },
                    value: serde_json::Value::Object(
                        values_of(&conclusion.values).into_iter().collect(),
                    ),
                    time: Some(Timestamp(conclusion.since)),
                    says: if *is_reachable {
                        what
                    } else {
                        format!("{what}, but is unreachable")
                    },
                    ..Input::default()
                };
            }
        };
        let mut says = match (own.freshness, &own.value) {
            (Freshness::Current, Some(value)) => format!("says {}", describe_term(value, prefixes)),
            (Freshness::Current, None) => "has a confined reading".into(),
            (Freshness::Expired(time), _) => format!("expired {}", Timestamp(time).ago(now)),
            (Freshness::Unreachable, _) => "is unreachable".into(),
            (Freshness::Absent, _) => "has no reading".into(),
        };
        if own.window.len() > 1 {
            says += &format!(", with {} readings in the window", own.window.len());
        }
        Input {
            sensor: Some(own.sensor.name.to_string()),
            state: own.freshness.into(),
            value: own.value.as_ref().map(json_of).unwrap_or_default(),
            time: own.time.map(Timestamp),
            says,
            ..Input::default()
        }
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.sensor, &self.rule) {
            (Some(name), _) if self.state != SensorState::Current => {
                write!(f, "the sensor `{name}`")?
            }
            (Some(name), _) => write!(f, "`{name}`")?,
            (_, name) => write!(f, "the rule `{}`", name.as_deref().unwrap_or_default())?,
        }
        self.node
            .iter()
            .try_for_each(|node| write!(f, " on `{node}`"))?;
        write!(f, " {}", self.says)
    }
}

impl Explanation {
    pub(crate) fn of(
        finding: Finding,
        ask: &Ask,
        node: &str,
        prefixes: &Prefixes,
        now: Time,
    ) -> Self {
        let inputs = |all: &[engine::Input], count| {
            Vec::from_iter(
                all.iter()
                    .take(count)
                    .map(|one| Input::of(one, prefixes, now)),
            )
        };
        let mut remarks = finding.remarks;
        if finding.other_inputs.len() > LISTED_MAX {
            remarks.push(format!(
                "The rule has {} more inputs here.",
                finding.other_inputs.len() - LISTED_MAX
            ));
        }
        let conclusion = finding.conclusion.as_deref();
        let read = finding
            .inputs
            .iter()
            .chain(finding.miss.iter().flat_map(|miss| &miss.inputs));
        let lacked = finding.miss.iter().flat_map(|miss| &miss.causes);
        Explanation {
            rule: ask.rule.clone(),
            values: values_of(&finding.values),
            subject: subject_of(&finding.values, prefixes),
            state: match conclusion.map(AlarmState::of) {
                Some(AlarmState::Raised) => Verdict::Raised,
                Some(AlarmState::Unknown) => Verdict::Unknown,
                Some(AlarmState::Pending) => Verdict::Pending,
                None if finding.computed.is_some() => Verdict::Computed,
                None => Verdict::NotRaised,
            },
            since: (conclusion
                .map(|it| it.since)
                .or(finding.computed.as_ref().map(|it| it.time)))
            .map(Timestamp),
            node: Some(node.into()),
            message: (conclusion.and_then(|it| it.message()).map(Into::into)).or(finding
                .computed
                .map(|it| format!("The reading is {}.", describe_term(&it.value, prefixes)))),
            severity: conclusion
                .and_then(|it| it.severity())
                .map(|it| it.as_str().into()),
            asks: (read
                .filter_map(Ask::about_input)
                .chain(lacked.map(Ask::about_group)))
            .take(LISTED_MAX)
            .collect(),
            inputs: inputs(&finding.inputs, usize::MAX),
            other_inputs: inputs(&finding.other_inputs, LISTED_MAX),
            miss: finding.miss.map(|miss| Miss {
                text: miss.problem,
                condition: miss.condition,
                bindings: values_of(&miss.bindings),
                inputs: inputs(&miss.inputs, LISTED_MAX),
                progress: miss.progress,
                distance: miss.distance,
            }),
            facts: finding.facts,
            remarks,
            causes: Vec::new(),
        }
    }

    pub(crate) fn inputs_mut(&mut self) -> impl Iterator<Item = &mut Input> {
        let missed = self.miss.iter_mut().flat_map(|miss| &mut miss.inputs);
        self.inputs
            .iter_mut()
            .chain(&mut self.other_inputs)
            .chain(missed)
    }

    /// Completes the miss's sentence. Call it once, when the inputs have their nodes.
    pub(crate) fn complete_miss(&mut self) {
        let Some(miss) = &mut self.miss else { return };
        let Some(first) = miss.inputs.first() else {
            return;
        };
        let clauses = Vec::from_iter(miss.inputs.iter().take(CLAUSES_MAX).map(Input::to_string));
        miss.text += if first.state == SensorState::Current {
            ": "
        } else {
            "; "
        };
        miss.text += &clauses.join(", and ");
        if miss.inputs.len() > CLAUSES_MAX {
            miss.text += ", among others";
        }
    }

    /// Returns the explanation as lines of text, with its causes indented.
    pub fn lines(&self, now: Time) -> Vec<String> {
        let mut first = Vec::from_iter(
            [&self.rule, &self.subject]
                .into_iter()
                .filter(|it| !it.is_empty())
                .cloned(),
        )
        .join(" ");
        first += &format!(": {}", self.state.describe());
        first.extend(self.node.iter().map(|node| format!(" on {node}")));
        first.extend(
            self.since
                .map(|since| format!(", {} ({since})", since.ago(now))),
        );
        let mut rest = Vec::from_iter(
            self.message
                .iter()
                .map(|text| Vec::from_iter(text.split_whitespace()).join(" ")),
        );
        rest.extend(self.miss.iter().map(|miss| miss.text.clone()));
        rest.extend(self.remarks.iter().cloned());
        rest.extend(self.inputs.iter().map(Input::to_string));
        rest.extend(
            self.facts
                .iter()
                .map(|fact| format!("the context has `{fact}`")),
        );
        rest.extend(
            self.other_inputs
                .iter()
                .map(|input| format!("also read: {input}")),
        );
        rest.extend(self.causes.iter().flat_map(|cause| cause.lines(now)));
        [first]
            .into_iter()
            .chain(rest.iter().map(|line| format!("  {line}")))
            .collect()
    }
}

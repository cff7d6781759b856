//! Builds a rule's conclusions from the solutions of its body.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_sparql::contain;
use leafward_template::verbatim;
use oxrdf::vocab::rdfs;
use smallvec::SmallVec;

use crate::expression::{Expr, Row, Slot};
use crate::rule::template::Template;
use crate::{
    Annotations, Assignment, Conclusion, ConclusionKey, Context, Graph, PreparedRule, Rule, Time,
    Triple, Value,
};

/// A longer message is cut off, because every event of its conclusion repeats it.
const MESSAGE_MAX_BYTES: usize = 4096;

pub(super) struct Composer {
    pub template: Arc<Template>,
    message: Option<Arc<leafward_template::Template>>,
    deferred_binds: Vec<(Slot, Expr)>,
    context: Arc<Context>,
    /// The labels among the facts of the rule's sensors, if it has a message.
    labels: Arc<Graph>,
    pub node: Arc<str>,
    /// Why the latest message could not be rendered, until it is taken.
    failure: Option<String>,
}

impl Composer {
    pub fn new(
        rule: &Rule,
        assignment: &Assignment,
        deferred_binds: Vec<(Slot, Expr)>,
        context: Arc<Context>,
        node: Arc<str>,
    ) -> Self {
        let groups = assignment
            .groups
            .iter()
            .take_while(|_| rule.message.is_some());
        let facts = groups.flat_map(|group| {
            let of_sensors = group.sensors.iter().flat_map(|sensor| &sensor.facts);
            of_sensors.chain(&group.facts)
        });
        let is_label =
            |[_, predicate, _]: &&Triple| predicate.as_iri() == Some(rdfs::LABEL.as_str());
        Composer {
            labels: Arc::new(facts.filter(is_label).cloned().collect()),
            template: rule.template.clone(),
            message: rule.message.clone(),
            deferred_binds,
            context,
            node,
            failure: None,
        }
    }

    /// Returns a pending conclusion that has no values.
    pub fn blank(&self, rule: &PreparedRule) -> Conclusion {
        Conclusion {
            key: ConclusionKey(0),
            rule: rule.source.name.clone(),
            version: rule.source.version,
            node: self.node.clone(),
            since: Time::default(),
            is_raised: false,
            values: Vec::new(),
            triples: Vec::new(),
            annotations: None,
            status: None,
        }
    }

    /// Builds a pending conclusion, which has triples only if `row` binds all of the template's
    /// variables.
    pub fn pending(&self, rule: &PreparedRule, row: &[Option<Value>], since: Time) -> Conclusion {
        let values: SmallVec<[Value; 4]> = row.iter().flatten().cloned().collect();
        let key = self.template.key(&values[..self.template.identity_count]);
        let is_complete = values.len() == self.template.names.len();
        Conclusion {
            key,
            since,
            triples: if is_complete {
                self.template.instantiate(&values, key, since)
            } else {
                Vec::new()
            },
            values: self.template.names.iter().cloned().zip(values).collect(),
            ..self.blank(rule)
        }
    }

    /// Builds the conclusion that is raised at `now`. `solution` is needed only if the conclusion
    /// has volatile values or details.
    pub fn raised(
        &mut self,
        rule: &PreparedRule,
        identity: &Row,
        solution: Option<Row>,
        now: Time,
    ) -> Conclusion {
        let solution = solution.map(|mut row| {
            for (slot, bind) in &self.deferred_binds {
                if row[*slot].is_some()
                    && let Ok(Some(value)) = contain(|| bind.evaluate(&row, now))
                {
                    row[*slot] = Some(value);
                }
            }
            row
        });
        let row = solution.as_ref().unwrap_or(identity);
        let (own, rest) = row.split_at(row.len().min(self.template.names.len()));
        let mut conclusion = self.pending(rule, own, now);
        conclusion.is_raised = true;
        let alarm = &rule.source.alarm;
        if self.message.is_some() || alarm.severity.is_some() || !alarm.labels.is_empty() {
            let details = self.template.details().iter().zip(rest);
            let details =
                details.filter_map(|(name, value)| Some((name.as_str().into(), value.clone()?)));
            let details = Vec::from_iter(details);
            conclusion.annotations = Some(Arc::new(Annotations {
                message: self.render(&conclusion, &details),
                details,
                severity: alarm.severity,
                labels: alarm.labels.clone(),
            }));
        }
        conclusion
    }

    /// If the template fails, the message names the conclusion and the failure instead.
    fn render(&mut self, conclusion: &Conclusion, details: &[(Arc<str>, Value)]) -> Option<String> {
        let message = self.message.as_ref()?;
        let pairs = conclusion.values.iter().chain(details);
        let variables = BTreeMap::from_iter(pairs.map(|(name, value)| (&**name, value)));
        let (context, labels) = (self.context.clone(), self.labels.clone());
        let labeller = Arc::new(move |iri: &str| context.label_beside(&labels, iri));
        let rendered = contain(|| message.render(&variables, labeller, verbatim));
        let rendered = rendered.unwrap_or_else(|panic| Err(panic.to_string()));
        let mut text = rendered.unwrap_or_else(|cause| {
            let show = |(name, value): (&&str, &&Value)| match (value.as_iri(), value.as_f64()) {
                (Some(iri), _) => format!(" {name}={}", self.context.label(iri)),
                (_, Some(number)) => format!(" {name}={number}"),
                _ => format!(" {name}={value}"),
            };
            let values: String = variables.iter().map(show).collect();
            let text = format!("{}:{values} (its message failed: {cause})", conclusion.rule);
            self.failure = Some(cause);
            text
        });
        if text.len() > MESSAGE_MAX_BYTES {
            text.truncate(text.floor_char_boundary(MESSAGE_MAX_BYTES - '…'.len_utf8()));
            text.push('…');
        }
        Some(text)
    }

    pub fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }
}

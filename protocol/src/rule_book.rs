//! The rules that the root was handed, and its analysis of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Context, Influence, Rule, Sensor, analyze};

use crate::holdings::Holdings;
use crate::{RuleReport, RuleSpec, Strategy};

#[derive(Default)]
pub(crate) struct RuleBook {
    entries: BTreeMap<Arc<str>, Entry>,
}

struct Entry {
    spec: RuleSpec,
    parsed: Result<Rule, String>,
    /// `None` until the rule has been analysed.
    influence: Option<Result<Influence, String>>,
}

impl RuleBook {
    /// Gives whether anything changed.
    pub fn replace(&mut self, specs: Vec<RuleSpec>) -> bool {
        let mut earlier = std::mem::take(&mut self.entries);
        let mut has_changed = false;
        for spec in specs {
            let entry = earlier
                .remove(&spec.source.name)
                .filter(|entry| entry.spec == spec)
                .unwrap_or_else(|| {
                    has_changed = true;
                    Entry {
                        parsed: Rule::parse(spec.source.clone()).map_err(|error| error.to_string()),
                        spec,
                        influence: None,
                    }
                });
            self.entries.insert(entry.spec.source.name.clone(), entry);
        }
        has_changed || !earlier.is_empty()
    }

    /// Gives every group of every rule that is not refused.
    pub fn analyze(&mut self, context: &Context, sensors: &[Arc<Sensor>]) -> Holdings {
        let rules: Vec<&Rule> = self
            .entries
            .values()
            .filter_map(|entry| entry.parsed.as_ref().ok())
            .collect();
        let mut results = analyze(context, sensors, &rules).into_iter();
        for entry in self.entries.values_mut() {
            entry.influence = match &entry.parsed {
                Ok(_) => results
                    .next()
                    .map(|result| result.map_err(|cycle| describe_cycle(&cycle))),
                Err(error) => Some(Err(error.clone())),
            };
        }
        self.entries
            .keys()
            .filter_map(|name| self.influence(name))
            .map(|influence| influence.assignment.clone())
            .collect()
    }

    pub fn influence(&self, rule: &str) -> Option<&Influence> {
        self.entries.get(rule)?.influence.as_ref()?.as_ref().ok()
    }

    pub fn is_central(&self, rule: &str) -> bool {
        self.entries
            .get(rule)
            .is_some_and(|entry| entry.spec.strategy == Strategy::Central)
    }

    pub fn reports(&self) -> Vec<RuleReport> {
        let report = |(name, entry): (&Arc<str>, &Entry)| RuleReport {
            name: name.clone(),
            version: entry.spec.source.version,
            refusal: entry
                .influence
                .as_ref()
                .and_then(|influence| influence.as_ref().err().cloned()),
            group_count: self
                .influence(name)
                .map_or(0, |influence| influence.assignment.groups.len() as u32),
        };
        self.entries.iter().map(report).collect()
    }
}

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

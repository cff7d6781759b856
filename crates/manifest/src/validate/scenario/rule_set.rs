//! The Rules that a Scenario runs on one topology.

use std::collections::BTreeSet;
use std::sync::Arc;

use kube::ResourceExt;
use leafward_api::{FieldError, FieldPath, Rule, did_you_mean, quoted};
use leafward_protocol::RuleSpec;

use crate::validate::{ValidTopology, validate_rules};

pub(super) struct RuleSet {
    /// This includes the names of invalid Rules, so that naming one is no further error.
    names: BTreeSet<Arc<str>>,
    valid: Arc<[RuleSpec]>,
    with_own_strategy: Vec<Arc<str>>,
    errors: Vec<FieldError>,
}

impl RuleSet {
    /// Validates, for `topology`, the Rules that have `rules_from` as their topology.
    pub fn new(topology: &ValidTopology, rules_from: &str, all: &[Rule]) -> RuleSet {
        let own = all.iter().filter(|rule| rule.spec.topology == rules_from);
        let mut written = Vec::from_iter(own.cloned());
        // Neither the order of the files nor a Rule's edits on a cluster may change the results.
        written.sort_by_cached_key(ResourceExt::name_any);
        for rule in &mut written {
            rule.metadata.generation = None;
        }
        let (mut valid, mut errors) = (Vec::new(), Vec::new());
        for (rule, outcome) in written.iter().zip(validate_rules(topology, &written)) {
            match outcome {
                Ok(spec) => valid.push(spec),
                // The errors of a topology's own Rules are reported at those Rules.
                Err(_) if rules_from == topology.name => {}
                Err(found) => errors.extend(found.first().map(|cause| {
                    let message =
                        format!("Rule {} is not valid: {cause}", quoted(&rule.name_any()));
                    FieldError::new(FieldPath::in_spec("rulesFrom"), message)
                })),
            }
        }
        let enveloped = valid.iter().filter(|rule| rule.has_own_strategy());
        RuleSet {
            names: written.iter().map(|rule| rule.name_any().into()).collect(),
            with_own_strategy: enveloped.map(|rule| rule.source.name.clone()).collect(),
            valid: valid.into(),
            errors,
        }
    }

    /// Returns the valid rules, sorted by name.
    pub fn valid(&self) -> &Arc<[RuleSpec]> {
        &self.valid
    }

    pub fn errors(&self) -> &[FieldError] {
        &self.errors
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn with_own_strategy(&self) -> &[Arc<str>] {
        &self.with_own_strategy
    }

    pub fn name(&self, name: &str, path: FieldPath) -> Result<Arc<str>, FieldError> {
        self.names.get(name).cloned().ok_or_else(|| {
            let names = self.names.iter().map(|name| &**name);
            FieldError::new(path, format!("there is no Rule {}", quoted(name)))
                .suggest(did_you_mean(name, "Rules", names))
        })
    }
}

//! Validates the variants that a Scenario compares.

use std::collections::HashSet;
use std::sync::Arc;

use leafward_api::limits::VARIANTS_MAX;
use leafward_api::scenario::VariantSpec;
use leafward_api::{FieldError, FieldPath, ScenarioSpec, quoted};

use super::rule_set::RuleSet;
use crate::scenario::Variant;
use crate::validate::{Adaptation, Errors, rules};

const NAME_MAX_BYTES: usize = 63;

/// Checks what no parameter can change, so that all points have the same variants.
pub(super) fn check_names(spec: &ScenarioSpec, errors: &mut Errors) {
    let mut names = HashSet::new();
    for (index, mechanism) in spec.compare.iter().enumerate() {
        if !names.insert(mechanism.name().to_ascii_lowercase()) {
            let message = format!("{} is given twice", mechanism.name());
            let advice = "use `repeat` for more runs of each";
            errors.advise(FieldPath::in_spec("compare").index(index), message, advice);
        }
    }
    let list_path = FieldPath::in_spec("variants");
    errors.within(&list_path, spec.variants.len(), VARIANTS_MAX, "variants");
    for (index, VariantSpec { name, .. }) in spec.variants.iter().enumerate() {
        let path = list_path.index(index).field("name");
        let is_name = name.len() <= NAME_MAX_BYTES
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && (name.chars()).all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !is_name {
            let message = format!("{} is not a valid name for a variant", quoted(name));
            let advice = format!(
                "use up to {NAME_MAX_BYTES} letters, digits, hyphens, underscores and dots, with a letter or digit first"
            );
            errors.advise(path, message, advice);
        } else if !names.insert(name.to_ascii_lowercase()) {
            let message = format!("there is already a variant {}", quoted(name));
            errors.advise(path, message, "give each variant a name of its own");
        }
    }
}

pub(super) fn read(spec: &ScenarioSpec, rules: &RuleSet, errors: &mut Errors) -> Vec<Variant> {
    let mut variants = Vec::from_iter(spec.compare.iter().copied().map(Variant::of_mechanism));
    for (index, written) in spec.variants.iter().enumerate().take(VARIANTS_MAX) {
        let field = |name| FieldPath::in_spec("variants").index(index).field(name);
        let (failover, balance) = (written.failover.as_ref(), written.balance.as_ref());
        let path = field("rules");
        variants.push(Variant {
            name: written.name.clone(),
            mechanism: None,
            strategy: written.strategy.map(rules::strategy),
            delivery: written.delivery.map(rules::delivery),
            rules: (written.rules.as_ref()).map(|names| rule_names(names, rules, &path, errors)),
            adaptation: Adaptation::read(failover, balance, field, errors),
        });
    }
    if variants.is_empty() {
        variants.push(Variant::as_written());
    }
    variants
}

fn rule_names(
    names: &[String],
    rules: &RuleSet,
    path: &FieldPath,
    errors: &mut Errors,
) -> Vec<Arc<str>> {
    if names.is_empty() {
        let advice = "leave `rules` out to run all Rules";
        errors.advise(path.clone(), "the variant would run no Rule", advice);
    }
    let mut found = Vec::new();
    for (index, name) in names.iter().enumerate() {
        if !errors.is_full() {
            found.extend(errors.ok(rules.name(name, path.index(index))));
        }
    }
    found.sort();
    found.dedup();
    found
}

/// Returns the field of the variant with this index among all variants.
pub(crate) fn path_of(variants: &[Variant], index: usize) -> FieldPath {
    let compared = variants.iter().filter(|it| it.mechanism.is_some());
    match index.checked_sub(compared.count()) {
        None => FieldPath::in_spec("compare").index(index),
        Some(index) => FieldPath::in_spec("variants").index(index),
    }
}

/// Warns of each variant that sets a strategy for a rule whose EDR envelope overrides it.
pub(super) fn warn_of_envelopes(variants: &[Variant], rules: &RuleSet, warnings: &mut Errors) {
    for (index, variant) in variants.iter().enumerate() {
        let overridden = |rule: &&Arc<str>| variant.strategy.is_some() && variant.includes(rule);
        for rule in rules.with_own_strategy().iter().filter(overridden) {
            let (name, rule) = (&variant.name, quoted(rule));
            let message = format!(
                "{name} cannot set the strategy of rule {rule}, which runs where its EDR envelope places it"
            );
            let advice = "add a Rule without the envelope, and choose between the two with `rules` in `variants`";
            warnings.push(FieldError::new(path_of(variants, index), message).suggest(advice));
        }
    }
}

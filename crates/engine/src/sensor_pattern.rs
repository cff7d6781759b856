//! Describes the sensors that discovery may bring, and the facts that they come with.

use std::sync::LazyLock;

use leafward_sparql::values::LEAFWARD_NAMESPACE;

use crate::vocabulary::SOSA;
use crate::{Value, ValueType};

/// Stands for every sensor whose IRIs result from replacing each `{placeholder}` with some text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SensorPattern {
    pub feature: String,
    pub property: String,
    /// `None` if each device announces its own types.
    pub value_type: Option<ValueType>,
}

impl SensorPattern {
    pub fn may_have_feature(&self, term: &Value) -> bool {
        term.as_iri().is_some_and(|iri| fits(&self.feature, iri))
    }

    pub fn may_have_property(&self, term: &Value) -> bool {
        term.as_iri().is_some_and(|iri| fits(&self.property, iri))
    }
}

fn fits(template: &str, iri: &str) -> bool {
    let mut literals = template.split(['{', '}']).step_by(2);
    let Some(rest) = iri.strip_prefix(literals.next().unwrap_or_default()) else {
        return false;
    };
    let mut literals = Vec::from_iter(literals);
    let Some(last) = literals.pop() else {
        return rest.is_empty();
    };
    let rest = (literals.into_iter()).try_fold(rest, |rest, part| Some(rest.split_once(part)?.1));
    rest.is_some_and(|rest| rest.ends_with(last))
}

/// The predicates of a discovered sensor's facts.
pub struct DeviceTerms {
    pub observes: Value,
    pub is_hosted_by: Value,
    pub unit: Value,
    pub label: Value,
    pub model: Value,
    pub manufacturer: Value,
    pub area: Value,
}

pub static DEVICE_TERMS: LazyLock<DeviceTerms> = LazyLock::new(|| {
    let own = |name: &str| Value::iri(format!("{LEAFWARD_NAMESPACE}{name}"));
    DeviceTerms {
        observes: Value::iri(format!("{SOSA}observes")),
        is_hosted_by: Value::iri(format!("{SOSA}isHostedBy")),
        unit: own("unit"),
        label: Value::iri(oxrdf::vocab::rdfs::LABEL.as_str()),
        model: own("model"),
        manufacturer: own("manufacturer"),
        area: own("area"),
    }
});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_iri_fits_a_template_if_the_fixed_parts_are_in_it_in_order() {
        for (template, iri, expected) in [
            ("urn:a", "urn:a", true),
            ("urn:a", "urn:ab", false),
            ("urn:{x}", "urn:a", true),
            ("urn:{x}", "tag:a", false),
            ("urn:{x}-{y}.t", "urn:a-b-c.t", true),
            ("urn:{x}-{y}.t", "urn:ab.t", false),
            ("urn:{x}-{y}.t", "urn:a-b", false),
        ] {
            assert_eq!(fits(template, iri), expected, "{template} {iri}");
        }
    }
}

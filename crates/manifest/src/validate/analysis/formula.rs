//! Validates the temporal formula or the SPARQL query of an Analysis.

use leafward_analysis::temporal::{self, Field, Language, Spec, SpecError};
use leafward_api::{AnalysisSpec, FieldError, FieldPath, TextPosition};
use leafward_engine::Prefixes;

use crate::validate::Errors;

pub(super) fn read(
    written: &AnalysisSpec,
    prefixes: Prefixes,
    errors: &mut Errors,
) -> Option<Spec> {
    let mut spec = match &written.temporal {
        None => Spec::new(Language::Sparql, written.sparql.clone()?),
        Some(temporal) => {
            let texts = [
                (Language::Ctl, &temporal.ctl),
                (Language::Ltl, &temporal.ltl),
                (Language::Stl, &temporal.stl),
            ];
            let given = texts.map(|(language, text)| (language.name(), text.is_some()));
            errors.exactly_one(&FieldPath::in_spec("temporal"), &given);
            let mut specs = texts.into_iter();
            let spec =
                specs.find_map(|(language, text)| Some(Spec::new(language, text.clone()?)))?;
            Spec {
                follow: temporal.follow.clone(),
                ..spec
            }
        }
    };
    spec.prefixes = prefixes;
    errors.ok(temporal::validate(&spec).map_err(|error| to_field_error(&spec, &error)))?;
    Some(spec)
}

fn to_field_error(spec: &Spec, error: &SpecError) -> FieldError {
    let temporal = FieldPath::in_spec("temporal");
    let path = match (&error.field, spec.language) {
        (Field::Follow(index), _) => {
            return FieldError::advising(temporal.field("follow").index(*index), &error.message);
        }
        (Field::Text, Language::Sparql) => FieldPath::in_spec("sparql"),
        (Field::Text, language) => temporal.field(language.name()),
    };
    FieldError {
        position: Some(TextPosition::at_offset(&spec.text, error.offset)),
        ..FieldError::advising(path, &error.message)
    }
}

//! Validates an Analysis, and converts it to the form that the search algorithms take.

mod formula;
mod graph_seq;
mod input;

use leafward_api::limits::{PARALLELISM_MAX, RESULTS_MAX_DEFAULT};
use leafward_api::{Analysis, FieldError, FieldPath};

use super::{Errors, names, placement, terms};
use crate::analysis::{Question, ValidAnalysis};

/// Validates an Analysis without reading its input. An undeclared prefix is not an error here,
/// because the input may declare it.
pub fn validate_analysis(analysis: &Analysis) -> Result<ValidAnalysis, Vec<FieldError>> {
    let spec = &analysis.spec;
    let path = FieldPath::in_spec;
    let mut errors = Errors::default();
    let name = names::object_name(&analysis.metadata, &mut errors);
    let prefixes = terms::prefixes(&spec.prefixes, &mut errors);
    let kinds = [
        ("graphSeq", spec.graph_seq.is_some()),
        ("temporal", spec.temporal.is_some()),
        ("sparql", spec.sparql.is_some()),
    ];
    errors.exactly_one(&FieldPath::spec(), &kinds);
    let question = match &spec.graph_seq {
        Some(written) => Some(Question::GraphSeq(graph_seq::read(written, &mut errors))),
        None => formula::read(spec, prefixes, &mut errors).map(Question::Temporal),
    };
    let input = spec
        .input
        .as_ref()
        .and_then(|written| input::read(written, &mut errors));
    if let Some(written) = &spec.placement {
        placement::check(written, &path("placement"), &mut errors);
    }
    let pod_counts = 1..=PARALLELISM_MAX as i64;
    let parallelism = errors.count(spec.parallelism, pod_counts, path("parallelism"));
    let results_max = errors.count(spec.max_results, 1..=i64::MAX, path("maxResults"));
    let steps_max = errors.count(spec.max_steps, 1..=i64::MAX, path("maxSteps"));
    match question {
        Some(question) if errors.0.is_empty() => Ok(ValidAnalysis {
            name,
            question,
            input,
            parallelism: parallelism.unwrap_or(1) as u32,
            results_max: results_max.unwrap_or(RESULTS_MAX_DEFAULT),
            steps_max,
        }),
        _ => Err(errors.0),
    }
}

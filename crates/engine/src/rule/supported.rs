//! Refuses the parts of SPARQL that a rule cannot use.

use leafward_sparql::syntax::is_cast;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};
use spargebra::term::NamedNode;

use super::syntax::error_at_word;
use super::walk::{self, Part};
use crate::TextError;

pub(super) fn check_supported(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    use GraphPattern::*;
    let refuse = |word: &str, message: &str| Err(error_at_word(text, word, message));
    let unknown_function = |name: &NamedNode| {
        let iri = name.as_str();
        let as_written = if text.contains(iri) {
            iri.to_owned()
        } else {
            let local = iri.rsplit(['#', '/', ':']).next().unwrap_or_default();
            format!(":{local}")
        };
        refuse(&as_written, &format!("unknown function {name}"))
    };
    for (part, _) in Part::Pattern(body).with_depths() {
        match part {
            Part::Pattern(Service { .. }) => {
                let message = "SERVICE is not allowed: a rule reads only its topology";
                return refuse("SERVICE", message);
            }
            Part::Pattern(Graph { .. }) => {
                let message = "GRAPH can match nothing: a topology has no named graphs";
                return refuse("GRAPH", message);
            }
            Part::Pattern(Group { aggregates, .. }) => {
                for (_, aggregate) in aggregates {
                    if let AggregateExpression::FunctionCall {
                        name: AggregateFunction::Custom(name),
                        ..
                    } = aggregate
                    {
                        return unknown_function(name);
                    }
                }
            }
            Part::Pattern(Bgp { .. } | Path { .. } | Values { .. }) => {}
            Part::Pattern(other) if walk::children(other).is_empty() => {
                return refuse("LATERAL", "LATERAL is not SPARQL 1.1");
            }
            Part::Expression(Expression::FunctionCall(Function::Custom(name), arguments))
                if !is_cast(name) || arguments.len() != 1 =>
            {
                return unknown_function(name);
            }
            _ => {}
        }
    }
    Ok(())
}

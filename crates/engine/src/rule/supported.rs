//! Refuses the parts of SPARQL that a rule cannot use.

use leafward_sparql::check_calls;
use spargebra::algebra::GraphPattern;

use super::syntax::error_at_word;
use super::walk::{self, Part};
use crate::TextError;

pub(super) fn check_supported(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    use GraphPattern::*;
    let refuse = |word: &str, message: &str| Err(error_at_word(text, word, message));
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
            Part::Pattern(Bgp { .. } | Path { .. } | Values { .. }) => {}
            Part::Pattern(other) if walk::children(other).is_empty() => {
                return refuse("LATERAL", "LATERAL is not SPARQL 1.1");
            }
            _ => {}
        }
    }
    check_calls(text, body, &|_| false)
}

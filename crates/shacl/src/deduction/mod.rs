//! The SHACL rules that make a Leafward rule's conclusions: `rules` selects them, `footprint` works
//! out what they read and write, and the other submodules translate them to SPARQL.

mod condition;
mod construct;
mod footprint;
mod inline;
mod rules;
mod translator;
mod triple_rule;

pub use construct::{Construct, Inexpressible};
pub use footprint::{Footprint, Mask};
pub use rules::DeductionRules;
pub use translator::CLASS_VARIABLE_START;

//! Parses SPARQL with a topology's prefixes.

use leafward_sparql::syntax;
use spargebra::Query;

use crate::vocabulary::with_built_in;
use crate::{Prefixes, TextError};

pub(crate) use leafward_sparql::syntax::error_at_word;

pub(super) fn all_prefixes(own: &Prefixes) -> Prefixes {
    with_built_in(own)
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .collect()
}

pub(crate) fn parse_query(text: &str, prefixes: &Prefixes) -> Result<Query, TextError> {
    syntax::parse_query(
        text,
        &all_prefixes(prefixes),
        "add it to the Topology's `prefixes`",
    )
}

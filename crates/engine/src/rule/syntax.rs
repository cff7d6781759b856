//! Parsing SPARQL, with errors that point at the word at fault.

use leafward_shacl::ShaclError;
use leafward_shacl::sparql::syntax;
use spargebra::Query;

use crate::vocabulary::with_built_in;
use crate::{Prefixes, TextError};

impl From<ShaclError> for TextError {
    fn from(
        ShaclError {
            line,
            column,
            message,
        }: ShaclError,
    ) -> Self {
        TextError {
            line,
            column,
            message,
        }
    }
}

pub(super) fn all_prefixes(own: &Prefixes) -> Prefixes {
    with_built_in(own)
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .collect()
}

pub(crate) fn parse_query(text: &str, prefixes: &Prefixes) -> Result<Query, TextError> {
    Ok(syntax::parse_query(text, &all_prefixes(prefixes))?)
}

/// An error at the first token that contains `word`, in any case.
pub(crate) fn error_at_word(text: &str, word: &str, message: impl Into<String>) -> TextError {
    syntax::error_at_word(text, word, message).into()
}

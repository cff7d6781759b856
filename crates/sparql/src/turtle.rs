//! Bounds the memory that parsing a Turtle text may take.

use oxrdf::{NamedOrBlankNode, Term, Triple};

use crate::TextError;
use crate::tokens::each_token;

const NESTING_MAX: usize = 256;

/// Refuses deeply nested Turtle. Each open bracket costs the parser about 60 bytes of memory.
pub fn check_turtle_nesting(text: &str) -> Result<(), TextError> {
    let mut depth = 0_usize;
    for token in each_token(text) {
        match token.text {
            "[" | "(" => depth += 1,
            "]" | ")" => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > NESTING_MAX {
            let message = format!("brackets are nested more than {NESTING_MAX} deep");
            return Err(TextError::at(text, token.offset, message));
        }
    }
    Ok(())
}

/// Expanding the prefixes of real Turtle multiplies its size by 2 to 10.
const FACTOR_MAX: usize = 32;
const FREE_BYTES: usize = 16 << 20;

/// Limits the total size of the IRIs in a text's triples. With a long prefix or base, a small text
/// could otherwise exhaust the memory. Create one for each text, and `add` each parsed triple.
pub struct ExpansionLimit {
    left_bytes: usize,
}

impl ExpansionLimit {
    pub fn of_text(length_bytes: usize) -> Self {
        let left_bytes = length_bytes
            .saturating_mul(FACTOR_MAX)
            .saturating_add(FREE_BYTES);
        ExpansionLimit { left_bytes }
    }

    /// Counts the triple's IRIs. Returns a message that names the limit if they exceed it.
    pub fn add(&mut self, triple: &Triple) -> Result<(), String> {
        let subject_bytes = match &triple.subject {
            NamedOrBlankNode::NamedNode(node) => node.as_str().len(),
            NamedOrBlankNode::BlankNode(_) => 0,
        };
        let object_bytes = match &triple.object {
            Term::NamedNode(node) => node.as_str().len(),
            Term::Literal(literal) => literal.datatype().as_str().len(),
            _ => 0,
        };
        let bytes = subject_bytes + triple.predicate.as_str().len() + object_bytes;
        self.left_bytes = self.left_bytes.checked_sub(bytes).ok_or_else(|| {
            format!(
                "with their prefixes expanded, the IRIs are over the limit of {} MiB plus {FACTOR_MAX} times the text; shorten the prefixes and the base",
                FREE_BYTES >> 20
            )
        })?;
        Ok(())
    }
}

//! The syntax tree of a formula, as the user wrote it.

mod parser;
mod tokens;

use std::ops::Range;

pub use parser::{parse, parse_predicate};

pub type Span = Range<usize>;

/// A term whose prefix is not resolved yet.
#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    Iri(String),
    Prefixed {
        prefix: String,
        local: String,
    },
    Text {
        text: String,
        language: Option<String>,
    },
    Typed {
        text: String,
        datatype: Box<Name>,
    },
}

/// The way in which a formula uses a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    State,
    Class,
    Predicate,
}

/// One occurrence of a term in a formula.
#[derive(Clone, Debug)]
pub struct Mention {
    pub name: Name,
    pub role: Role,
    pub span: Span,
}

/// The path quantifier of a temporal operator: `E`, `A`, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Paths {
    Some,
    All,
    /// The operator has no quantifier and applies to the current path, as in LTL.
    This,
}

/// The number in a variant is an index into [`Formula::mentions`], or for a placeholder into
/// [`Formula::placeholders`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Constant(bool),
    Term(usize),
    Class(usize),
    Placeholder(usize),
    Not,
    /// `And` and `Or` have two or more operands.
    And,
    Or,
    Implies,
    Equivalent,
    Next(Paths, Option<usize>),
    Finally(Paths),
    Globally(Paths),
    Until(Paths),
    WeakUntil,
    Release,
}

#[derive(Clone, Debug)]
pub struct Expression {
    pub operator: Operator,
    pub operands: Vec<Expression>,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Formula {
    pub body: Expression,
    pub mentions: Vec<Mention>,
    /// Each placeholder's name and first occurrence, in the order of the text.
    pub placeholders: Vec<(String, Span)>,
}

//! A formula as it was written.

mod parser;
mod tokens;

use std::ops::Range;

pub use parser::{parse, parse_predicate};

pub type Span = Range<usize>;

/// A term whose prefix is not yet looked up.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    State,
    Class,
    Predicate,
}

#[derive(Clone, Debug)]
pub struct Mention {
    pub name: Name,
    pub role: Role,
    pub span: Span,
}

/// The paths that a temporal operator speaks of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Paths {
    Some,
    All,
    /// The one at hand, as in LTL.
    This,
}

/// A number is an index into the formula's mentions, or into its placeholders.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Constant(bool),
    Term(usize),
    Class(usize),
    Placeholder(usize),
    Not,
    /// Of two operands or more, as `Or` is.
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
    /// Each name with its first place, in the order of the text.
    pub placeholders: Vec<(String, Span)>,
}

//! The request and result types of temporal formulas and SPARQL queries.

use std::ops::Range;

use leafward_sparql::Prefixes;
use serde::{Serialize, Serializer};
use serde_json::Value;

pub const STEPS_MAX_DEFAULT: u64 = 2_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Ctl,
    Ltl,
    /// The notation of the ScaleSem paper, which is translated to CTL.
    Stl,
    Sparql,
}

impl Language {
    pub fn name(self) -> &'static str {
        match self {
            Language::Ctl => "ctl",
            Language::Ltl => "ltl",
            Language::Stl => "stl",
            Language::Sparql => "sparql",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub language: Language,
    pub text: String,
    /// The predicates whose triples are transitions. If the list is empty, all triples are.
    pub follow: Vec<String>,
    /// These prefixes override those that the input declares.
    pub prefixes: Prefixes,
    /// The limit on work. A step is roughly one visit to a state or a transition.
    pub steps_max: u64,
}

impl Spec {
    pub fn new(language: Language, text: impl Into<String>) -> Self {
        Spec {
            language,
            text: text.into(),
            follow: Vec::new(),
            prefixes: Prefixes::new(),
            steps_max: STEPS_MAX_DEFAULT,
        }
    }
}

/// The field of a [`Spec`] that an error is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Text,
    Follow(usize),
}

/// An error in a [`Spec`]. `offset` and `length` locate it within the field, in bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SpecError {
    pub field: Field,
    pub offset: usize,
    pub length: usize,
    pub message: String,
}

impl SpecError {
    pub(super) fn at(span: Range<usize>, message: impl Into<String>) -> Self {
        SpecError {
            field: Field::Text,
            offset: span.start,
            length: span.len(),
            message: message.into(),
        }
    }

    pub(super) fn in_follow(self, index: usize) -> Self {
        let field = Field::Follow(index);
        SpecError { field, ..self }
    }
}

/// The value of each placeholder or variable, in the query's order.
#[derive(Clone, Debug, PartialEq)]
pub struct Values(pub Vec<(String, Value)>);

impl Serialize for Values {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Answer {
    Solution {
        values: Values,
    },
    Verdict {
        holds: bool,
        /// A witness or counterexample. It is empty if no single path can demonstrate the verdict.
        path: Vec<Value>,
        /// If the path is a lasso, the index in `path` of the state that follows the last state.
        #[serde(rename = "loopStart", skip_serializing_if = "Option::is_none")]
        loop_start: Option<usize>,
    },
}

/// The summary of a finished search.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Whether the spec asks for a verdict and not for solutions.
    pub asks_verdict: bool,
    /// The verdict, if it was reached.
    pub holds: Option<bool>,
    pub answer_count: u64,
    pub state_count: usize,
    pub transition_count: usize,
    pub warnings: Vec<String>,
    /// Names the limit at which the search stopped. The answers so far are correct but incomplete.
    pub limit: Option<String>,
    /// The verdict's path as a fragment of HTML.
    pub picture: Option<maud::Markup>,
    /// The verdict's path as text for a terminal.
    pub path_text: Option<String>,
}

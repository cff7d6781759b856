//! What a caller asks, and what it gets back.

use std::ops::Range;

use leafward_sparql::Prefixes;
use serde::{Serialize, Serializer};
use serde_json::Value;

pub const STEPS_MAX_DEFAULT: u64 = 2_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Ctl,
    Ltl,
    /// The wording of the ScaleSem paper, which stands for CTL.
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
    /// The predicates whose triples are transitions. None means all.
    pub follow: Vec<String>,
    /// They win over the input's.
    pub prefixes: Prefixes,
    /// A step is about one state or transition looked at.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Text,
    Follow(usize),
}

/// A fault in a [`Spec`]. `offset` and `length` count bytes of the field.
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
        /// Empty where no single path can show the verdict.
        path: Vec<Value>,
        /// The index in `path` of the state that follows its last.
        #[serde(rename = "loopStart", skip_serializing_if = "Option::is_none")]
        loop_start: Option<usize>,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// A verdict was asked for, not solutions.
    pub asks_verdict: bool,
    /// The verdict, if it was reached.
    pub holds: Option<bool>,
    pub answer_count: u64,
    pub state_count: usize,
    pub transition_count: usize,
    pub warnings: Vec<String>,
    /// Names the limit at which the search stopped. The answers given are right, but not all.
    pub limit: Option<String>,
    /// The verdict's path as a fragment of HTML.
    pub picture: Option<maud::Markup>,
    /// The same for a terminal.
    pub path_text: Option<String>,
}

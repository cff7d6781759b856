//! Exports the model, and a formula about it, to the languages of other tools.
//!
//! States and atoms are numbered, so that users' text appears only in comments and quoted labels.

mod dot;
mod formula;
mod nusmv;
mod promela;

use std::io::{self, Write};

use super::model::State;
use super::question::Question;
use super::syntax::{Formula, parse};
use super::{Graph, Language, Spec, SpecError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Promela,
    NuSmv,
    Dot,
}

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Writes the model and the formula, and returns warnings. If `spec.text` is empty, only the model
/// is written. If the spec has an error, nothing is written.
pub fn export(
    graph: &Graph,
    spec: &Spec,
    target: Target,
    out: &mut dyn Write,
) -> Result<Vec<String>, ExportError> {
    let formula = match spec.language {
        _ if spec.text.trim().is_empty() => None,
        Language::Sparql => {
            return Err(SpecError::at(0..0, "only a temporal formula can be exported").into());
        }
        language => Some(parse(&spec.text, language)?),
    };
    let placeholder = formula.as_ref().and_then(|it| it.placeholders.first());
    if let Some((_, span)) = placeholder.filter(|_| target != Target::Dot) {
        let message = "SPIN and NuSMV have no placeholders; write a term in its place";
        return Err(SpecError::at(span.clone(), message).into());
    }
    let source = Source {
        question: Question::new(graph, spec, formula.as_ref())?,
        formula,
        spec,
    };
    let mut out = io::BufWriter::new(out);
    match target {
        Target::Promela => promela::write(&source, &mut out)?,
        Target::NuSmv => nusmv::write(&source, &mut out)?,
        Target::Dot => dot::write(&source, &mut out)?,
    }
    out.flush()?;
    Ok(source.question.warnings())
}

struct Source<'a> {
    question: Question<'a>,
    formula: Option<Formula>,
    spec: &'a Spec,
}

impl Source<'_> {
    fn name(&self, state: State) -> String {
        let model = &self.question.model;
        match model.term(state) {
            Some(term) => self.question.names.shown(term),
            None if state == model.sink() => "the sink".to_owned(),
            None => "the virtual root".to_owned(),
        }
    }

    /// Returns the state's distinct successors, although several predicates may lead to one.
    fn successors(&self, state: State) -> Vec<State> {
        let mut states = self.question.model.successors.of(state).to_vec();
        states.sort_unstable();
        states.dedup();
        states
    }
}

/// Escapes text so that it cannot end a comment, start one, or join two lines, in SPIN, in NuSMV or
/// in the C preprocessor that SPIN runs.
fn comment(text: &str) -> String {
    let mut safe = String::new();
    let mut last = ' ';
    for c in text.chars() {
        let is_pair = matches!((last, c), ('*', '/') | ('/', '*') | ('?', '?'));
        match c {
            _ if c.is_whitespace() => safe.push(' '),
            _ if is_pair || c.is_control() => safe.extend(c.escape_unicode()),
            _ => safe.push(c),
        }
        last = c;
    }
    safe
}

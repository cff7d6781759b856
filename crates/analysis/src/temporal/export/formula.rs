//! Writes a formula in the syntax of SPIN or NuSMV, with numbered atoms.

use super::{Source, comment};
use crate::temporal::SpecError;
use crate::temporal::graph::{ABSENT, TermId};
use crate::temporal::logic::Atom;
use crate::temporal::model::State;
use crate::temporal::syntax::{Expression, Operator, Paths};

/// The output is limited because `W` is written by its definition, which repeats an operand and so
/// can grow exponentially.
const TEXT_MAX_BYTES: usize = 1 << 20;

pub struct Printer<'a> {
    source: &'a Source<'a>,
    /// SPIN's syntax has no path quantifiers, so they are left out.
    is_for_spin: bool,
    /// The atoms `p0`, `p1` and so on, each with its text for a comment.
    pub atoms: Vec<(Atom, String)>,
    /// The predicates `via0`, `via1` and so on, each with its text for a comment.
    pub predicates: Vec<(TermId, String)>,
}

fn number<T: PartialEq>(list: &mut Vec<(T, String)>, item: T, text: &str) -> usize {
    list.iter().position(|it| it.0 == item).unwrap_or_else(|| {
        list.push((item, comment(text)));
        list.len() - 1
    })
}

impl<'a> Printer<'a> {
    pub fn new(source: &'a Source<'a>, is_for_spin: bool) -> Self {
        Printer {
            source,
            is_for_spin,
            atoms: Vec::new(),
            predicates: Vec::new(),
        }
    }

    /// Returns the sorted states in which an atom holds.
    pub fn states(&self, atom: Atom) -> Vec<State> {
        let model = &self.source.question.model;
        match atom {
            Atom::Class(class) => model.instances(class).collect(),
            Atom::Term(term) => model.state(term).into_iter().collect(),
            Atom::Placeholder(_) | Atom::Along(_) => Vec::new(),
        }
    }

    fn mentioned(&self, mention: usize) -> (TermId, String) {
        let question = &self.source.question;
        match question.terms[mention] {
            ABSENT => (ABSENT, "what is not in the graph".to_owned()),
            term => (term, question.names.shown(term)),
        }
    }

    pub fn print(&mut self, expression: &Expression) -> Result<String, SpecError> {
        let mut operands = Vec::new();
        for operand in &expression.operands {
            operands.push(self.print(operand)?);
        }
        let text = self.apply(expression.operator, &operands);
        if text.len() > TEXT_MAX_BYTES {
            let message =
                format!("the exported formula exceeds the limit of {TEXT_MAX_BYTES} bytes");
            return Err(SpecError::at(expression.span.clone(), message));
        }
        Ok(text)
    }

    fn apply(&mut self, operator: Operator, operands: &[String]) -> String {
        let is_for_spin = self.is_for_spin;
        let either = |spin, nusmv| if is_for_spin { spin } else { nusmv };
        let quantifier = |paths| match paths {
            Paths::Some => either("", "E"),
            Paths::All => either("", "A"),
            Paths::This => "",
        };
        let infix = |sign: &str| format!("({})", operands.join(&format!(" {sign} ")));
        let prefix = |paths, sign| format!("({}{sign} {})", quantifier(paths), operands[0]);
        match operator {
            Operator::Constant(true) => either("true", "TRUE").to_owned(),
            Operator::Constant(false) | Operator::Placeholder(_) => {
                either("false", "FALSE").to_owned()
            }
            Operator::Term(mention) => {
                let (term, text) = self.mentioned(mention);
                format!("p{}", number(&mut self.atoms, Atom::Term(term), &text))
            }
            Operator::Class(mention) => {
                let (class, text) = self.mentioned(mention);
                let text = format!("is {text}");
                format!("p{}", number(&mut self.atoms, Atom::Class(class), &text))
            }
            Operator::Not => prefix(Paths::This, "!"),
            Operator::And => infix(either("&&", "&")),
            Operator::Or => infix(either("||", "|")),
            Operator::Implies => infix("->"),
            Operator::Equivalent => infix("<->"),
            Operator::Next(paths, None) => prefix(paths, "X"),
            Operator::Next(paths, Some(mention)) => {
                let (predicate, text) = self.mentioned(mention);
                let index = number(&mut self.predicates, predicate, &text);
                let sign = if paths == Paths::All { "->" } else { "&" };
                let (quantifier, operand) = (quantifier(paths), &operands[0]);
                format!("({quantifier}X (via{index} {sign} {operand}))")
            }
            Operator::Finally(paths) => prefix(paths, either("<>", "F")),
            Operator::Globally(paths) => prefix(paths, either("[]", "G")),
            Operator::Until(paths) => match quantifier(paths) {
                "" => infix("U"),
                quantifier => format!("{quantifier} [{} U {}]", operands[0], operands[1]),
            },
            Operator::WeakUntil => format!("({} V {})", operands[1], infix(either("||", "|"))),
            Operator::Release => infix("V"),
        }
    }
}

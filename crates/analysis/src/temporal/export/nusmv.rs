//! Writes the model in NuSMV's language.

use std::io::{self, Write};

use super::formula::Printer;
use super::{ExportError, Source, comment};
use crate::temporal::Language;
use crate::temporal::model::State;

pub fn write(source: &Source<'_>, out: &mut impl Write) -> Result<(), ExportError> {
    let model = &source.question.model;
    let mut printer = Printer::new(source, false);
    let body = source.formula.as_ref().map(|formula| &formula.body);
    let claim = body.map(|body| printer.print(body)).transpose()?;

    writeln!(out, "MODULE main\nVAR")?;
    // NuSMV requires a range to have at least two values.
    writeln!(out, "  state : 0..{};", model.state_count().max(2) - 1)?;
    for (index, (_, name)) in printer.predicates.iter().enumerate() {
        writeln!(
            out,
            "  via{index} : boolean; -- the last step was along {name} ."
        )?;
    }
    writeln!(out, "ASSIGN\n  init(state) := {};", model.root)?;
    writeln!(out, "  next(state) := case")?;
    for state in model.successors.nodes() {
        let (next, name) = (set(&source.successors(state)), comment(&source.name(state)));
        writeln!(out, "    state = {state} : {next}; -- {name} .")?;
    }
    writeln!(out, "    TRUE : state;\n  esac;")?;
    for (index, &(predicate, _)) in printer.predicates.iter().enumerate() {
        write_via(source, index, predicate, out)?;
    }
    if !printer.atoms.is_empty() {
        writeln!(out, "DEFINE")?;
    }
    for (index, (atom, name)) in printer.atoms.iter().enumerate() {
        let test = match &printer.states(*atom)[..] {
            [] => "FALSE".to_owned(),
            states => format!("state in {}", set(states)),
        };
        writeln!(out, "  p{index} := {test}; -- {name} .")?;
    }
    if let Some(claim) = claim {
        let kind = match source.spec.language {
            Language::Ltl => "LTL",
            _ => "CTL",
        };
        let text = comment(&source.spec.text);
        writeln!(out, "-- {text} .\n{kind}SPEC {claim}")?;
    }
    Ok(())
}

/// Defines the variable that says whether the last transition can be along `predicate`.
fn write_via(
    source: &Source<'_>,
    index: usize,
    predicate: u32,
    out: &mut impl Write,
) -> io::Result<()> {
    let model = &source.question.model;
    writeln!(out, "  init(via{index}) := FALSE;")?;
    writeln!(out, "  next(via{index}) := case")?;
    for state in model.successors.nodes() {
        let next: Vec<State> = model.along(state, Some(predicate)).collect();
        if !next.is_empty() {
            writeln!(out, "    state = {state} : next(state) in {};", set(&next))?;
        }
    }
    writeln!(out, "    TRUE : FALSE;\n  esac;")
}

fn set(states: &[State]) -> String {
    let states = Vec::from_iter(states.iter().map(State::to_string));
    format!("{{{}}}", states.join(", "))
}

//! Writes the model in Promela. SPIN's `ltl` block lacks `X`, so a formula that has `X`, or that is
//! too long, is written as a never claim.

use std::io::Write;

use rustc_hash::FxHashMap;

use super::formula::Printer;
use super::{ExportError, Source, comment};
use crate::temporal::budget::{Bounded, Budget, fits_memory};
use crate::temporal::logic::{Formulas, Id, Node, not};
use crate::temporal::ltl::tableau::Tableau;
use crate::temporal::model::State;
use crate::temporal::syntax::{Expression, Operator, Paths};
use crate::temporal::{Language, SpecError};

/// SPIN adds brackets to a formula and then reads it into a buffer of a fixed size.
const LTL_MAX_BYTES: usize = 800;

pub fn write(source: &Source<'_>, out: &mut impl Write) -> Result<(), ExportError> {
    let model = &source.question.model;
    let mut printer = Printer::new(source, true);
    let body = source.formula.as_ref().map(|formula| &formula.body);
    let claim = body
        .map(|body| claim(source, &mut printer, body))
        .transpose()?;
    let truths = Vec::from_iter(printer.atoms.iter().map(|it| printer.states(it.0)));
    let truth = |atom: usize, state: State| truths[atom].binary_search(&state).is_ok();

    writeln!(
        out,
        "/* spin -a FILE && cc -DNOREDUCE -o pan pan.c && ./pan -a */"
    )?;
    writeln!(out, "int state = {};", model.root)?;
    for (index, (_, name)) in printer.atoms.iter().enumerate() {
        let initial = truth(index, model.root);
        writeln!(out, "bool p{index} = {initial}; /* {name} */")?;
    }
    writeln!(out, "\nactive proctype graph() {{\n  do")?;
    for state in model.successors.nodes() {
        writeln!(out, "  /* {} */", comment(&source.name(state)))?;
        for next in source.successors(state) {
            write!(out, "  :: d_step {{ state == {state} -> state = {next}")?;
            for atom in (0..truths.len()).filter(|&it| truth(it, state) != truth(it, next)) {
                write!(out, "; p{atom} = {}", truth(atom, next))?;
            }
            writeln!(out, " }}")?;
        }
    }
    writeln!(out, "  od\n}}")?;
    if let Some(claim) = claim {
        writeln!(out, "\n/* {} */\n{claim}", comment(&source.spec.text))?;
    }
    Ok(())
}

fn claim(
    source: &Source<'_>,
    printer: &mut Printer<'_>,
    body: &Expression,
) -> Result<String, SpecError> {
    let mut formulas = Formulas::default();
    let mut id = formulas.lower(body, &source.question.terms, None);
    if source.spec.language != Language::Ltl {
        if !formulas.is_ltl_and_ctl(id) {
            let advice = if formulas.is_ltl_and_ctl(not(id)) {
                "export its negation, whose counterexample is its witness"
            } else {
                "export it to nusmv, or write it in ltl"
            };
            let message = format!(
                "SPIN checks only LTL, and this formula has no direct LTL equivalent; {advice}"
            );
            return Err(SpecError::at(body.span.clone(), message));
        }
        id = formulas.requantified(id, Paths::This);
    }
    let text = printer.print(body)?;
    if !has_next(body) && text.len() <= LTL_MAX_BYTES {
        return Ok(format!("ltl formula {{ {text} }}"));
    }
    let budget = Budget::new(source.spec.steps_max);
    never_claim(&formulas, not(id), printer, &budget).map_err(|stop| {
        let limit = budget.limit(stop).unwrap_or_default();
        let message = format!("the formula's never claim exceeds {limit}");
        SpecError::at(body.span.clone(), message)
    })
}

fn has_next(expression: &Expression) -> bool {
    matches!(expression.operator, Operator::Next(..)) || expression.operands.iter().any(has_next)
}

/// Writes the formula's automaton as a never claim. The automaton is degeneralized with the usual
/// counter: a state counts the untils that were fulfilled in turn, and accepts after a full round.
fn never_claim(
    formulas: &Formulas,
    id: Id,
    printer: &Printer<'_>,
    budget: &Budget,
) -> Bounded<String> {
    let mut untils = formulas.subformulas(id, |_| false);
    untils.retain(|&part| matches!(formulas.node(part), Node::Until(..)));
    let label = |number: usize, fulfilled_count: usize| {
        if fulfilled_count == untils.len() {
            format!("accept_{number}")
        } else {
            format!("owing_{number}")
        }
    };
    let test = |&condition: &Id| {
        let Node::Atom(atom, is_positive) = formulas.node(condition) else {
            return None;
        };
        let index = printer.atoms.iter().position(|it| it.0 == atom)?;
        Some(format!("{}p{index}", if is_positive { "" } else { "!" }))
    };
    let mut tableau = Tableau::for_any(formulas, id, budget, true);
    let mut claim_states = vec![(tableau.start, 0)];
    let mut numbers = FxHashMap::from_iter([(claim_states[0], 0)]);
    let mut text = "never {\n".to_owned();
    let mut number = 0;
    while let Some(&(obligations, fulfilled_count)) = claim_states.get(number) {
        text += &format!("{}:\n  if\n", label(number, fulfilled_count));
        let transitions = tableau.transitions(obligations, &[])?;
        for transition in transitions.iter() {
            let is_accepting = fulfilled_count == untils.len();
            let from = if is_accepting { 0 } else { fulfilled_count };
            let is_fulfilled = |until: &&Id| !tableau.set(transition.promises).contains(until);
            let counter = from + untils[from..].iter().take_while(is_fulfilled).count();
            let next = (transition.obligations, counter);
            let target = *numbers.entry(next).or_insert_with(|| {
                claim_states.push(next);
                claim_states.len() - 1
            });
            let tests = Vec::from_iter(tableau.set(transition.conditions).iter().filter_map(test));
            let guard = if tests.is_empty() {
                "true".to_owned()
            } else {
                tests.join(" && ")
            };
            let line = format!("  :: ({guard}) -> goto {}\n", label(target, counter));
            budget.spend(line.len())?;
            fits_memory(text.len())?;
            text += &line;
        }
        if transitions.is_empty() {
            text += &format!("  :: (false) -> goto {}\n", label(number, fulfilled_count));
        }
        text += "  fi;\n";
        number += 1;
    }
    Ok(text + "}")
}

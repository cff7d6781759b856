//! Decides a formula at the root, finds a witness or counterexample, and detects vacuity.

use super::budget::Bounded;
use super::ctl::Checker;
use super::graph::{ABSENT, TermId};
use super::logic::{FALSE, Id, TRUE, not};
use super::ltl::{Path, Search, is_satisfiable, shortest_path};
use super::names::excerpt;
use super::syntax::{Expression, Formula, Operator, Paths};

/// Vacuity detection checks the formula again for each subformula, so it has limits of its own.
const VACUITY_PASSES_MAX: usize = 500;
const VACUITY_FREE_STEPS: usize = 2_000_000;
const VACUITY_CHECKS_MAX: usize = 200;
const QUOTED_MAX_CHARS: usize = 80;

/// Returns whether the formula holds at the root. Placeholder literals are read as false, so a
/// formula that holds does so for all values of its placeholders.
pub fn holds(checker: &mut Checker<'_>, mut id: Id) -> Bounded<bool> {
    if checker.formulas.contents(id).is_linear {
        if !checker.formulas.is_ltl_and_ctl(id) {
            return Ok(Search::new(checker, id).check(checker, &[], false)?.holds);
        }
        id = checker.formulas.requantified(id, Paths::All);
    }
    Ok(checker.label(id, false)?[checker.model.root as usize])
}

/// Returns a shortest witness if the formula holds, or a shortest counterexample if it does not.
/// The path is empty if no single path is evidence, as for a true claim about all paths.
pub fn evidence(checker: &mut Checker<'_>, id: Id, holds: bool) -> Bounded<Path> {
    let formulas = &mut checker.formulas;
    let (contents, true_id) = (formulas.contents(id), if holds { id } else { not(id) });
    if contents.is_linear && holds {
        return Ok(Path::default());
    }
    let shown = if contents.is_linear {
        true_id
    } else {
        formulas.witness(true_id)
    };
    if contents.is_temporal && !formulas.contents(shown).is_linear {
        return Ok(Path::default());
    }
    Ok(shortest_path(checker, shown)?.unwrap_or_default())
}

/// Detects vacuity as Beer et al. define it: a subformula could be replaced by any other formula,
/// and the whole would still hold.
pub struct VacuityCheck<'a, 'b> {
    pub checker: &'b mut Checker<'a>,
    pub text: &'b str,
    pub formula: &'b Formula,
    pub terms: &'b [TermId],
}

impl VacuityCheck<'_, '_> {
    /// Returns a warning if the formula holds vacuously. The formula must hold or have
    /// placeholders.
    pub fn warning(&mut self) -> Option<String> {
        let budget = self.checker.budget;
        let steps = VACUITY_FREE_STEPS + VACUITY_PASSES_MAX * self.checker.model.pass_steps();
        let id = self.lower(None);
        if !self.formula.placeholders.is_empty() {
            let cause = "the formula holds vacuously, whatever its placeholders stand for";
            let is_vacuous = budget.attempt(steps, || holds(self.checker, id))?;
            return is_vacuous.then(|| format!("{cause}{}", self.advice()));
        }
        let formulas = &self.checker.formulas;
        let may_fail = || is_satisfiable(formulas, not(id), budget);
        // All terms that the graph lacks share one atom, which could make the formula look valid.
        let checks_validity = formulas.contents(id).is_linear && !self.terms.contains(&ABSENT);
        if checks_validity && budget.attempt(VACUITY_FREE_STEPS, may_fail) == Some(false) {
            return Some("the formula holds vacuously: it is true of every graph".to_owned());
        }
        budget.attempt(steps, || self.vacuous_subformula())?
    }

    fn lower(&mut self, replaced: Option<(&Expression, Id)>) -> Id {
        let formulas = &mut self.checker.formulas;
        formulas.lower(&self.formula.body, self.terms, replaced)
    }

    /// Replaces each subformula in turn by the constant that is worst for its polarity, and
    /// describes the first one for which the formula still holds.
    fn vacuous_subformula(&mut self) -> Bounded<Option<String>> {
        // The search is breadth first, so that the warning names an outermost subformula.
        let mut parts = vec![(&self.formula.body, true)];
        let mut index = 0;
        while let Some(&(whole, is_positive)) = parts.get(index) {
            index += 1;
            // The operands of `<->` have both polarities, so no single constant is the worst case.
            if whole.operator == Operator::Equivalent {
                continue;
            }
            for (position, part) in whole.operands.iter().enumerate().rev() {
                if matches!(part.operator, Operator::Constant(_))
                    || parts.len() > VACUITY_CHECKS_MAX
                {
                    continue;
                }
                let is_negated = matches!(
                    (whole.operator, position),
                    (Operator::Not | Operator::Implies, 0)
                );
                let is_positive = is_positive != is_negated;
                let worst = if is_positive { FALSE } else { TRUE };
                let id = self.lower(Some((part, worst)));
                if holds(self.checker, id)? {
                    return Ok(Some(self.describe(whole, position, is_positive)));
                }
                parts.push((part, is_positive));
            }
        }
        Ok(None)
    }

    fn describe(&self, whole: &Expression, position: usize, is_positive: bool) -> String {
        let quoted = |at: usize| {
            let span = whole.operands[at].span.clone();
            excerpt(&self.text[span], QUOTED_MAX_CHARS)
        };
        let cause = match (whole.operator, position, is_positive) {
            (Operator::Implies, 1, true) => {
                format!("`{}` is false wherever it matters, so ", quoted(0))
            }
            _ => String::new(),
        };
        let (vacuous, advice) = (quoted(position), self.advice());
        format!(
            "the formula holds vacuously: {cause}`{vacuous}` does not affect the result{advice}"
        )
    }

    /// Returns advice for `EF (a -> b)`, which is true of nearly any graph and is seldom what the
    /// user meant.
    fn advice(&self) -> &'static str {
        let body = &self.formula.body;
        match (body.operator, body.operands.first()) {
            (Operator::Finally(_), Some(inner)) if inner.operator == Operator::Implies => {
                "; for a state where both are true, write `&`, not `->`"
            }
            _ => "",
        }
    }
}

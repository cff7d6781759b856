//! The entry points that validate a spec and answer it.

use std::ops::ControlFlow;

use super::budget::{Budget, Stop};
use super::ctl::Checker;
use super::logic::Id;
use super::model::State;
use super::names::json;
use super::picture::Picture;
use super::query::Query;
use super::question::Question;
use super::syntax::{Formula, parse, parse_predicate};
use super::verdict::{self, VacuityCheck};
use super::{Answer, Graph, Language, Outcome, Spec, SpecError, Values, sparql};

/// Finds the errors that can be found without the input. An unknown prefix is not an error yet,
/// because the input may declare it.
pub fn validate(spec: &Spec) -> Result<(), SpecError> {
    if spec.language == Language::Sparql {
        return sparql::validate(spec);
    }
    for (index, text) in spec.follow.iter().enumerate() {
        parse_predicate(text).map_err(|error| error.in_follow(index))?;
    }
    parse(&spec.text, spec.language).map(drop)
}

/// Answers a spec, and calls `emit` with each answer.
///
/// `shard` is a shard's index and the number of shards. Concatenating the shards' answers gives the
/// answers of an unsharded run, in the same order. Only the first shard gives verdicts, SPARQL rows
/// and warnings.
pub fn run(
    graph: &Graph,
    spec: &Spec,
    shard: (usize, usize),
    emit: &mut dyn FnMut(Answer) -> ControlFlow<()>,
) -> Result<Outcome, SpecError> {
    if shard.0 >= shard.1 {
        let message = format!("there is no shard {} among {}", shard.0, shard.1);
        return Err(SpecError::at(0..0, message));
    }
    let mut report = Report {
        outcome: Outcome::default(),
        budget: &Budget::new(spec.steps_max),
        emit,
    };
    if spec.language == Language::Sparql {
        sparql::run(graph, spec, shard.0 == 0, &mut report)?;
        return Ok(report.outcome);
    }
    let formula = parse(&spec.text, spec.language)?;
    let question = Question::new(graph, spec, Some(&formula))?;
    report.outcome.state_count = question.model.sink() as usize;
    report.outcome.transition_count = question.model.transition_count;
    let mut checker = Checker::new(&question.model, report.budget);
    let id = checker.formulas.lower(&formula.body, &question.terms, None);
    if shard.0 == 0 {
        report.outcome.warnings = question.warnings();
    }
    let is_query = !formula.placeholders.is_empty();
    report.outcome.asks_verdict = !is_query;
    if is_query {
        report.solutions(&mut checker, &formula, id, shard);
    } else if shard.0 == 0 {
        report.verdict(&mut checker, &question, id);
    }
    if shard.0 == 0 && (is_query || report.outcome.holds == Some(true)) {
        let mut vacuity = VacuityCheck {
            checker: &mut checker,
            text: &spec.text,
            formula: &formula,
            terms: &question.terms,
        };
        report.outcome.warnings.extend(vacuity.warning());
    }
    Ok(report.outcome)
}

/// Sends answers to the caller, and accumulates the [`Outcome`].
pub struct Report<'a> {
    pub outcome: Outcome,
    pub budget: &'a Budget,
    emit: &'a mut dyn FnMut(Answer) -> ControlFlow<()>,
}

impl Report<'_> {
    pub fn send(&mut self, answer: Answer) -> Result<(), Stop> {
        self.outcome.answer_count += 1;
        if let Answer::Verdict { holds, .. } = answer {
            self.outcome.holds = Some(holds);
        }
        (self.emit)(answer).continue_value().ok_or(Stop::Caller)
    }

    /// Records in the outcome which limit stopped the search, if one did.
    pub fn finish(&mut self, result: Result<(), Stop>) {
        let no_verdict = if self.outcome.asks_verdict {
            ", with no verdict"
        } else {
            ""
        };
        let stop = result.err();
        let advice = match stop {
            Some(Stop::Steps) => "narrow the question, or raise `maxSteps`",
            _ => "narrow the question",
        };
        let limit = stop.and_then(|stop| self.budget.limit(stop));
        self.outcome.limit =
            limit.map(|limit| format!("the search stopped at {limit}{no_verdict}; {advice}"));
    }

    fn solutions(
        &mut self,
        checker: &mut Checker<'_>,
        formula: &Formula,
        id: Id,
        shard: (usize, usize),
    ) {
        let model = checker.model;
        let mut send = |states: &[State]| {
            let names = formula.placeholders.iter().map(|it| it.0.clone());
            let terms = states.iter().filter_map(|&state| model.term(state));
            let terms = terms.map(|it| json(model.graph.term(it)));
            let values = Values(names.zip(terms).collect());
            self.send(Answer::Solution { values })
        };
        let result = Query::new(checker, formula.placeholders.len(), shard, &mut send).solve(id);
        self.finish(result);
    }

    fn verdict(&mut self, checker: &mut Checker<'_>, question: &Question<'_>, id: Id) {
        let result = verdict::holds(checker, id).and_then(|holds| {
            let path = verdict::evidence(checker, id, holds).unwrap_or_else(|stop| {
                let limit = self.budget.limit(stop).unwrap_or_default();
                let warning =
                    format!("the verdict is final, but the search for its path stopped at {limit}");
                self.outcome.warnings.push(warning);
                Default::default()
            });
            if path.may_be_longer {
                let warning = "a shorter path may exist; the search for one stopped at a limit";
                self.outcome.warnings.push(warning.to_owned());
            }
            if !path.states.is_empty() {
                let picture = Picture::new(question, &path, holds);
                self.outcome.picture = Some(picture.html());
                self.outcome.path_text = Some(picture.text());
            }
            let model = &question.model;
            let terms = path.states.iter().filter_map(|&state| model.term(state));
            self.send(Answer::Verdict {
                holds,
                path: terms.map(|term| json(model.graph.term(term))).collect(),
                loop_start: path.loop_start,
            })
        });
        self.finish(result);
    }
}

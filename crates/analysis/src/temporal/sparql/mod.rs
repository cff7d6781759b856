//! Runs SPARQL queries on the graph. The default graph is the union of all graphs, and nothing is
//! fetched from the network.

mod dataset;

use std::fmt::Display;

use dataset::Meter;
use leafward_sparql::syntax::{check_depth, error_at_word, parse_query};
use leafward_sparql::values::{LEAFWARD_NAMESPACE, MATH_NAMESPACE};
use leafward_sparql::walk::{self, Part};
use leafward_sparql::{Interruption, Prefixes, TextError, check_calls, execute, invalid_constants};
use oxrdf::{BlankNode, NamedNode, Term};
use rustc_hash::{FxHashMap, FxHashSet};
use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults};
use spargebra::Query;
use spargebra::algebra::{GraphPattern, PropertyPathExpression as Path};
use spargebra::term::TermPattern;

use super::budget::{ANSWER_STEPS, Stop};
use super::graph::{ABSENT, Graph, TermId};
use super::names::{Names, UNDECLARED_ADVICE, json};
use super::question::SUGGESTIONS_MAX;
use super::run::Report;
use super::{Answer, Spec, SpecError, Values};

/// Triple patterns are limited because planning takes cubic time in their number, and evaluation
/// recurses on them.
const TRIPLE_PATTERNS_MAX: usize = 200;
const UNDECLARED_PREFIXES_MAX: usize = 100;

pub fn validate(spec: &Spec) -> Result<(), SpecError> {
    let mut prefixes = spec.prefixes.clone();
    for _ in 0..UNDECLARED_PREFIXES_MAX {
        let parsed = parse_query(&spec.text, &prefixes, UNDECLARED_ADVICE);
        let Some(prefix) = parsed.err().and_then(|error| error.undeclared_prefix) else {
            return parse(spec, &prefixes).map(drop);
        };
        // The input may declare the prefix later. XSD stands in for it, so that a cast that uses
        // the prefix is not refused as an unknown function.
        let namespace = match &*prefix {
            "lw" => LEAFWARD_NAMESPACE,
            "math" => MATH_NAMESPACE,
            _ => "http://www.w3.org/2001/XMLSchema#",
        };
        prefixes.insert(prefix.into(), namespace.into());
    }
    Ok(())
}

fn parse(spec: &Spec, prefixes: &Prefixes) -> Result<Query, SpecError> {
    let text = &spec.text;
    if let Some(first) = spec.follow.first() {
        let message = "`follow` is for temporal formulas, not for sparql";
        return Err(SpecError::at(0..first.len(), message).in_follow(0));
    }
    let checked = parse_query(text, prefixes, UNDECLARED_ADVICE)
        .and_then(|query| check(text, &query).map(|()| query));
    checked.map_err(|error| {
        let earlier_lines = text.split_inclusive('\n').take(error.line - 1);
        let line_start: usize = earlier_lines.map(str::len).sum();
        let before = text[line_start..].chars().take(error.column - 1);
        let offset = line_start + before.map(char::len_utf8).sum::<usize>();
        let length = text[offset..].chars().next().map_or(0, char::len_utf8);
        SpecError::at(offset..offset + length, error.message)
    })
}

fn body(query: &Query) -> &GraphPattern {
    let (Query::Select { pattern, .. }
    | Query::Construct { pattern, .. }
    | Query::Describe { pattern, .. }
    | Query::Ask { pattern, .. }) = query;
    pattern
}

/// Refuses queries that read other data, use extensions, or are too large.
fn check(text: &str, query: &Query) -> Result<(), TextError> {
    let refuse = |word: &str| {
        let message = format!("{word} is not allowed: a query reads only its input");
        Err(error_at_word(text, word, message))
    };
    if query.dataset().is_some() {
        return refuse("FROM");
    }
    check_depth(text, body(query))?;
    check_calls(text, body(query), &|_| false)?;
    let mut triple_count = 0;
    for (part, _) in Part::Pattern(body(query)).with_depths() {
        match part {
            Part::Pattern(GraphPattern::Service { .. }) => return refuse("SERVICE"),
            Part::Pattern(GraphPattern::Bgp { patterns }) => triple_count += patterns.len(),
            Part::Pattern(GraphPattern::Path { .. } | GraphPattern::Values { .. }) => {}
            Part::Pattern(other) if walk::children(other).is_empty() => {
                return Err(error_at_word(text, "LATERAL", "LATERAL is not SPARQL 1.1"));
            }
            _ => {}
        }
    }
    if triple_count > TRIPLE_PATTERNS_MAX {
        let message = format!("the query has more than {TRIPLE_PATTERNS_MAX} triple patterns");
        return Err(error_at_word(text, "{", message));
    }
    Ok(())
}

pub fn run(
    graph: &Graph,
    spec: &Spec,
    is_first_shard: bool,
    report: &mut Report<'_>,
) -> Result<(), SpecError> {
    let mut names = Names::new(graph, spec);
    // XML and JSON-LD allow namespaces that SPARQL does not.
    names
        .prefixes
        .retain(|name, iri| spec.prefixes.contains_key(name) || NamedNode::new(&*iri).is_ok());
    let query = parse(spec, &names.prefixes)?;
    report.outcome.asks_verdict = matches!(query, Query::Ask { .. });
    report.outcome.transition_count = graph.triple_count();
    report.outcome.state_count = graph.node_count();
    if !is_first_shard {
        return Ok(());
    }
    report.outcome.warnings = unknown_terms(&names, body(&query));
    let mistakes = invalid_constants(body(&query));
    report.outcome.warnings.extend(mistakes);
    let failed = |cause: &dyn Display| SpecError::at(0..0, format!("the query failed: {cause}"));
    let meter = Meter::new(graph, report.budget);
    let result = match execute(&QueryEvaluator::new(), query, &meter, |results| {
        answer(results?, graph, report)
    }) {
        Ok(Err(error)) => return Err(failed(&error)),
        Err(Interruption::Panic(panic)) => return Err(failed(&panic)),
        Ok(Ok(result)) => result,
        Err(Interruption::Limit(stop)) => Err(stop),
    };
    report.finish(result);
    Ok(())
}

fn answer(
    results: QueryResults<'_>,
    graph: &Graph,
    report: &mut Report<'_>,
) -> Result<Result<(), Stop>, QueryEvaluationError> {
    type Row = Vec<(String, Term)>;
    let rows: Box<dyn Iterator<Item = Result<Row, QueryEvaluationError>>> = match results {
        QueryResults::Boolean(holds) => {
            return Ok(report.send(Answer::Verdict {
                holds,
                path: Vec::new(),
                loop_start: None,
            }));
        }
        QueryResults::Solutions(solutions) => Box::new(solutions.map(|solution| {
            let solution = solution?;
            let bound = solution.iter();
            Ok(bound
                .map(|(name, term)| (name.as_str().to_owned(), term.clone()))
                .collect())
        })),
        QueryResults::Graph(triples) => Box::new(triples.map(|triple| {
            let triple = triple?;
            let terms = [
                triple.subject.into(),
                triple.predicate.into(),
                triple.object,
            ];
            let names = ["subject", "predicate", "object"].map(str::to_owned);
            Ok(names.into_iter().zip(terms).collect())
        })),
    };
    // A blank node that the query creates has a random label, so it is renumbered to make the
    // output reproducible.
    let mut created: FxHashMap<Term, usize> = FxHashMap::default();
    for row in rows {
        let value = |(name, mut term): (String, Term)| {
            if term.is_blank_node() && graph.id(&term) == ABSENT {
                let count = created.len();
                let number = created.entry(term).or_insert(count + 1);
                term = BlankNode::new_unchecked(format!("made{number}")).into();
            }
            (name, json(term.as_ref()))
        };
        let values = Values(row?.into_iter().map(value).collect());
        let spent = report.budget.spend(ANSWER_STEPS);
        let sent = spent.and_then(|()| report.send(Answer::Solution { values }));
        if sent.is_err() {
            return Ok(sent);
        }
    }
    Ok(Ok(()))
}

/// Returns warnings about the constants in the query's patterns that the graph lacks.
fn unknown_terms(names: &Names<'_>, body: &GraphPattern) -> Vec<String> {
    let mut terms: Vec<TermPattern> = Vec::new();
    let mut paths = Vec::new();
    for pattern in Part::Pattern(body).patterns() {
        match pattern {
            GraphPattern::Bgp { patterns } => terms.extend(patterns.iter().flat_map(walk::terms)),
            GraphPattern::Path {
                subject,
                path,
                object,
            } => {
                terms.extend([subject.clone(), object.clone()]);
                paths.push(path);
            }
            _ => {}
        }
    }
    while let Some(path) = paths.pop() {
        match path {
            Path::NamedNode(iri) => terms.push(iri.clone().into()),
            Path::Sequence(a, b) | Path::Alternative(a, b) => paths.extend([&**a, &**b]),
            Path::Reverse(a) | Path::ZeroOrMore(a) | Path::OneOrMore(a) | Path::ZeroOrOne(a) => {
                paths.push(a)
            }
            Path::NegatedPropertySet(_) => {}
        }
    }
    let constants = terms.into_iter().filter_map(|term| match term {
        TermPattern::NamedNode(iri) => Some(Term::from(iri)),
        TermPattern::Literal(literal) => Some(literal.into()),
        _ => None,
    });
    let mut seen = FxHashSet::default();
    let unknown =
        constants.filter(|term| names.graph.id(term) == ABSENT && seen.insert(term.clone()));
    let warning = |term: Term| {
        let advice = names.suggestion(term.as_ref(), 0..names.graph.term_count() as TermId);
        let name = names.shown_term(term.as_ref());
        format!("{name} is not in the graph{advice}")
    };
    unknown.take(SUGGESTIONS_MAX).map(warning).collect()
}

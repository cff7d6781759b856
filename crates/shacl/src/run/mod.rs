//! Interprets the model on a data graph: runs each rule once, or validates.

mod nodes;
mod query;
mod state;
mod store;
mod validate;

use leafward_sparql::walk::terms;
use nodes::{evaluate, focus_nodes};
use oxrdf::{Graph, Term, Triple};
use query::{clear_call_results, digest, new_blank_node, solutions, value_in};
use rustc_hash::{FxHashMap, FxHashSet};
use spargebra::term::TermPattern;
use state::Run;
use store::{SHAPES_GRAPH, Store};
use validate::{conforming_count, meets_constraints};

use crate::model::{Bindings, Body, Query, SelectedRule, Shape, variable};
use crate::term::{triple, triple_key};
use crate::{InferError, Options, Shapes};

pub(crate) use query::holds;
pub use validate::{Violation, validate};

/// The cost of inferring a triple. Keeping one takes far more memory than reading one.
const TRIPLE_STEPS: usize = 20;

type Outcome<T> = Result<T, InferError>;

/// Returns every triple that the rules conclude, sorted, even those that the data already has, and
/// the number of steps that it took.
pub fn infer(
    shapes: &Shapes,
    data: &Graph,
    options: &Options,
    selected: &[SelectedRule],
) -> Outcome<(Vec<Triple>, u64)> {
    let run = &mut Run::new(shapes, data, options);
    let mut triples: Vec<Triple> = Vec::new();
    let mut stored_count = 0;
    for stage in selected.chunk_by(|a, b| a.stage == b.stage) {
        run.store.add_inferred(&triples[stored_count..]);
        stored_count = triples.len();
        clear_call_results(run);
        for of_shape in stage.chunk_by(|a, b| a.shape == b.shape) {
            let SelectedRule {
                shape,
                must_conform,
                ..
            } = of_shape[0];
            for focus in focus_nodes(run, &run.model.shapes[shape])? {
                if !must_conform || meets_constraints(run, shape, &focus)? {
                    of_shape
                        .iter()
                        .try_for_each(|rule| apply(run, rule, &focus, &mut triples))?;
                }
            }
        }
    }
    triples.sort_unstable_by(|a, b| triple_key(a.as_ref()).cmp(&triple_key(b.as_ref())));
    triples.dedup();
    Ok((triples, run.store.step_count()))
}

fn apply(
    run: &Run<'_>,
    selected: &SelectedRule,
    focus: &Term,
    triples: &mut Vec<Triple>,
) -> Outcome<()> {
    let shape = &run.model.shapes[selected.shape];
    let rule = &shape.rules[selected.rule];
    if conforming_count(run, &rule.conditions, focus)? < rule.conditions.len() {
        return Ok(());
    }
    match &rule.body {
        Body::Triple([subjects, predicates, objects]) => {
            let (predicates, objects) = (
                evaluate(run, predicates, focus)?,
                evaluate(run, objects, focus)?,
            );
            for subject in evaluate(run, subjects, focus)? {
                for predicate in &predicates {
                    run.store.charge(objects.len() * TRIPLE_STEPS)?;
                    triples.extend(
                        objects
                            .iter()
                            .filter_map(|object| triple(&subject, predicate, object)),
                    );
                }
            }
            Ok(())
        }
        Body::Construct { query, binds_this } => {
            let bindings = if *binds_this {
                shape_bindings(shape, focus)
            } else {
                Vec::new()
            };
            let seed = run.options.seed ^ query.digest ^ selected.rule as u64;
            construct(run, query, &bindings, seed, triples)
        }
    }
}

/// Runs a SPARQL rule. A new blank node's label is derived from its solution, so that it stays
/// the same when other data changes.
fn construct(
    run: &Run<'_>,
    query: &Query,
    bindings: &Bindings,
    seed: u64,
    triples: &mut Vec<Triple>,
) -> Outcome<()> {
    let template: Vec<[TermPattern; 3]> = query.template.iter().map(terms).collect();
    let mut seen = FxHashSet::default();
    let is_new_blank = |term: &&TermPattern| {
        matches!(term, TermPattern::BlankNode(_)) && seen.insert((*term).clone())
    };
    let blanks: Vec<&TermPattern> = template.iter().flatten().filter(is_new_blank).collect();
    let mut repeats: FxHashMap<u64, u64> = FxHashMap::default();
    for row in solutions(run, query, bindings)? {
        run.store.charge(template.len() * TRIPLE_STEPS)?;
        let mut row_seed = 0;
        if !blanks.is_empty() {
            let values = bindings.iter().map(|(_, value)| Some(value));
            row_seed = digest(seed, values.chain(row.iter().map(Option::as_ref)));
            let count = repeats.entry(row_seed).or_default();
            *count += 1;
            row_seed = row_seed.wrapping_add(*count);
        }
        let fill = |term: &TermPattern| match term {
            TermPattern::NamedNode(iri) => Some(Term::from(iri.clone())),
            TermPattern::Literal(literal) => Some(literal.clone().into()),
            TermPattern::Variable(name) => value_in(query, &row, bindings, name).cloned(),
            TermPattern::BlankNode(_) => {
                let number = blanks.iter().position(|blank| *blank == term)?;
                Some(new_blank_node(row_seed, number as u64).into())
            }
        };
        triples.extend(
            template
                .iter()
                .filter_map(|[s, p, o]| triple(&fill(s)?, &fill(p)?, &fill(o)?)),
        );
    }
    Ok(())
}

/// Returns the variables that are pre-bound in every query of a shape.
fn shape_bindings(shape: &Shape, focus: &Term) -> Bindings {
    vec![
        (variable("this"), focus.clone()),
        (variable("currentShape"), shape.node.clone()),
        (variable("shapesGraph"), SHAPES_GRAPH.into_owned().into()),
    ]
}

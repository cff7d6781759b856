//! Read-only SPARQL on a copy of a node's knowledge, on a thread of its own.

mod dataset;
mod parse;
mod write;

use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use dataset::Dataset;
use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Triple};
use leafward_protocol::{Node, TURTLE_PREFIXES};
use leafward_sparql::execute;
use spareval::QueryEvaluator;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

pub use write::{Answer, TURTLE};

pub const QUERY_MAX_BYTES: usize = 16 * 1024;
const TIME_MAX: Duration = Duration::from_secs(5);
const RESULT_MAX_BYTES: usize = 8 << 20;
/// The parser, the optimizer and the evaluator all recurse. Only the pages that they touch take
/// memory.
const STACK_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("the query is over the limit of {} KiB", QUERY_MAX_BYTES >> 10)]
    Size,
    #[error("the query has more than {0} {1}, which is the limit")]
    Complexity(usize, &'static str),
    #[error("{0}")]
    Effort(String),
    #[error("the query is not valid SPARQL: {0}")]
    Syntax(String),
    #[error("a node's knowledge is read-only, so updates are refused")]
    Update,
    #[error("SERVICE is refused: a query sees this node's knowledge alone")]
    Service,
    #[error("FROM and other choices of graph are refused: a node's knowledge is one graph")]
    Dataset,
    #[error("the query was stopped at the limit of {} s; join its patterns on shared variables", TIME_MAX.as_secs())]
    Time,
    #[error(
        "the query was stopped at the limit on what it may hold at once; join its patterns on shared variables"
    )]
    Memory,
    #[error("the result is over the limit of {} MiB; use LIMIT", RESULT_MAX_BYTES >> 20)]
    ResultSize,
    #[error("the query failed: {0}")]
    Failed(String),
}

/// A copy of a node's knowledge, so that a query runs without the driver's lock.
pub struct Snapshot {
    triples: Vec<Triple>,
    prefixes: Prefixes,
}

impl Snapshot {
    pub fn of(node: &Node) -> Self {
        let standard = BUILT_IN_PREFIXES.iter().chain(TURTLE_PREFIXES);
        let mut prefixes: Prefixes = standard
            .map(|&(name, iri)| (name.into(), iri.into()))
            .collect();
        prefixes.extend(node.config().context.prefixes().clone());
        Snapshot {
            triples: node.knowledge(),
            prefixes,
        }
    }

    pub fn to_turtle(&self) -> Result<Vec<u8>, QueryError> {
        let mut sorted: Vec<&Triple> = self.triples.iter().collect();
        sorted.sort();
        sorted.dedup();
        write::turtle(sorted, &self.prefixes)
    }
}

/// Evaluates a query. `permit` is held for as long as the thread works, even if the caller has
/// gone.
pub async fn answer(
    snapshot: Snapshot,
    query: String,
    accept: String,
    permit: OwnedSemaphorePermit,
) -> Result<Answer, QueryError> {
    let (sender, outcome) = oneshot::channel();
    let work = move || {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| evaluate(snapshot, &query, &accept)));
        drop(permit);
        drop(sender.send(outcome));
    };
    let thread = std::thread::Builder::new()
        .name("sparql".into())
        .stack_size(STACK_BYTES);
    thread.spawn(work).map_err(failed)?;
    match tokio::time::timeout(TIME_MAX, outcome).await {
        Ok(Ok(Ok(outcome))) => outcome,
        Ok(Ok(Err(_))) => Err(failed("the evaluator panicked")),
        Ok(Err(_)) | Err(_) => Err(QueryError::Time),
    }
}

fn evaluate(snapshot: Snapshot, text: &str, accept: &str) -> Result<Answer, QueryError> {
    let deadline = Instant::now() + TIME_MAX;
    let query = parse::parse(text, &snapshot.prefixes)?;
    let dataset = Dataset::new(snapshot.triples, deadline);
    execute(&QueryEvaluator::new(), query, &dataset, |results| {
        write::results(results.map_err(failed)?, accept, &snapshot.prefixes)
    })?
}

fn failed(error: impl ToString) -> QueryError {
    QueryError::Failed(error.to_string())
}

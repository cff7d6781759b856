//! Read-only SPARQL on a snapshot of a node's knowledge, on a thread of its own.

mod dataset;
mod parse;
mod write;

use std::time::{Duration, Instant};

use dataset::Dataset;
use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Triple};
use leafward_protocol::{Knowledge, Node, TURTLE_PREFIXES};
use leafward_sparql::{Interruption, contain, execute};
use spareval::QueryEvaluator;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::memory::Charge;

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
    #[error("the result has the character U+{:04X}, which XML cannot carry; ask for JSON, CSV or TSV", u32::from(*.0))]
    NotXml(char),
    #[error("the query failed: {0}")]
    Failed(String),
}

impl From<Interruption<QueryError>> for QueryError {
    fn from(interruption: Interruption<QueryError>) -> Self {
        match interruption {
            Interruption::Limit(error) => error,
            Interruption::Panic(panic) => failed(panic),
        }
    }
}

/// A snapshot of a node's knowledge, so that a query runs without the driver's lock.
pub struct Snapshot {
    knowledge: Knowledge,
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
            knowledge: node.knowledge(),
            prefixes,
        }
    }

    pub fn into_turtle(self) -> Result<Vec<u8>, QueryError> {
        let graph = self.knowledge.index();
        let mut sorted: Vec<&Triple> = graph.iter().collect();
        sorted.sort_unstable();
        write::turtle(sorted, &self.prefixes)
    }
}

/// Runs `work` on a thread of its own. `permit` is held for as long as the thread works, even if
/// the caller has gone.
pub async fn on_own_thread<T: Send + 'static>(
    permit: OwnedSemaphorePermit,
    work: impl FnOnce() -> Result<T, QueryError> + Send + 'static,
) -> Result<T, QueryError> {
    let (sender, outcome) = oneshot::channel();
    let work = move || {
        let outcome = contain(work);
        drop(permit);
        drop(sender.send(outcome));
    };
    let thread = std::thread::Builder::new()
        .name("sparql".into())
        .stack_size(STACK_BYTES);
    thread.spawn(work).map_err(failed)?;
    outcome.await.map_err(failed)?.map_err(failed)?
}

pub async fn answer(
    snapshot: Snapshot,
    query: String,
    accept: String,
    charge: Charge,
    permit: OwnedSemaphorePermit,
) -> Result<Answer, QueryError> {
    let work = on_own_thread(permit, move || evaluate(snapshot, &query, &accept, charge));
    let outcome = tokio::time::timeout(TIME_MAX, work).await;
    outcome.unwrap_or(Err(QueryError::Time))
}

fn evaluate(
    snapshot: Snapshot,
    text: &str,
    accept: &str,
    charge: Charge,
) -> Result<Answer, QueryError> {
    let deadline = Instant::now() + TIME_MAX;
    let query = parse::parse(text, &snapshot.prefixes)?;
    let dataset = Dataset::new(snapshot.knowledge.index(), charge, deadline);
    execute(&QueryEvaluator::new(), query, &dataset, |results| {
        write::results(results.map_err(failed)?, accept, &snapshot.prefixes)
    })?
}

fn failed(error: impl ToString) -> QueryError {
    QueryError::Failed(error.to_string())
}

//! The adapter through which spareval reads a graph, and which stops a query at its limit.
//!
//! spareval checks its cancellation token only when it reads a triple, and a join can exhaust the
//! memory between two reads. However, it clones a term for each cell of each row, so the work is
//! counted in `Clone`. A clone cannot fail, so a query that reaches its limit is stopped by
//! unwinding.

use std::convert::Infallible;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use oxrdf::Term;
use spareval::{ExpressionTerm, InternalQuad, QueryableDataset};

pub(crate) const TEXT_MAX_BYTES: usize = 64 << 20;

/// A triple, and the name of its graph unless that is the default graph.
pub type Quad<V> = ([V; 3], Option<V>);

/// A graph that queries read, together with the limit on a query's work.
///
/// An implementation is a cheap handle, such as a reference. Each method may end the query by
/// returning a [`Limit`](Self::Limit), which [`execute`](crate::execute) then returns.
pub trait MeteredGraph<'a>: Copy + 'a {
    /// The graph's own form of a term. It should be cheap to clone.
    type Value: Clone + Eq + Hash + 'a;
    /// Says which limit a query has reached.
    type Limit: Send + 'static;
    /// CONCAT, REPLACE and GROUP_CONCAT give an error in place of a longer text.
    const TEXT_MAX_BYTES: usize = TEXT_MAX_BYTES;

    /// Returns the quads that match `pattern`, in which `None` matches any term. `graph` is
    /// `Some(None)` for the default graph, and `None` for all named graphs.
    fn quads(
        self,
        pattern: [Option<&Self::Value>; 3],
        graph: Option<Option<&Self::Value>>,
    ) -> Result<impl Iterator<Item = Quad<Self::Value>> + use<'a, Self>, Self::Limit>;

    fn value_of(self, term: Term) -> Result<Self::Value, Self::Limit>;

    /// Converts an expression's result. Overriding this avoids formatting a number as text.
    fn computed_value_of(self, term: ExpressionTerm) -> Result<Self::Value, Self::Limit> {
        self.value_of(term.into())
    }

    fn term_of(self, value: &Self::Value) -> Result<Term, Self::Limit>;

    /// Charges for a value that the query has read, computed or copied.
    fn hold(self, value: &Self::Value, origin: Origin) -> Result<(), Self::Limit>;

    /// Notes that the query has dropped a value that it held.
    fn release(self, _value: &Self::Value) {}

    /// Charges for comparing two values, which is all that a join with no result does.
    fn compare(self) -> Result<(), Self::Limit> {
        Ok(())
    }
}

/// How a query came to hold a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The value comes from the graph, the query's text or an expression.
    New,
    /// The value is a clone of one that the query already holds.
    Copy,
}

/// Runs `query`, and returns the limit if a method of the graph ended it.
pub(crate) fn until_limit<L: 'static, T>(query: impl FnOnce() -> T) -> Result<T, L> {
    catch_unwind(AssertUnwindSafe(query)).map_err(|payload| match payload.downcast() {
        Ok(limit) => *limit,
        Err(panic) => resume_unwind(panic),
    })
}

/// Ends the running query if `result` is a limit. An iterator of quads calls this, as it cannot
/// return one. Unlike a panic, the unwinding prints nothing.
pub fn or_stop<T, L: Send + 'static>(result: Result<T, L>) -> T {
    result.unwrap_or_else(|limit| resume_unwind(Box::new(limit)))
}

/// A value that reports to its graph whenever spareval copies, compares or drops it.
pub(crate) struct Held<'a, G: MeteredGraph<'a>> {
    value: G::Value,
    graph: G,
}

impl<'a, G: MeteredGraph<'a>> Held<'a, G> {
    fn new(graph: G, value: G::Value, origin: Origin) -> Self {
        or_stop(graph.hold(&value, origin));
        Held { value, graph }
    }
}

impl<'a, G: MeteredGraph<'a>> Clone for Held<'a, G> {
    fn clone(&self) -> Self {
        Held::new(self.graph, self.value.clone(), Origin::Copy)
    }
}

impl<'a, G: MeteredGraph<'a>> Drop for Held<'a, G> {
    fn drop(&mut self) {
        self.graph.release(&self.value);
    }
}

impl<'a, G: MeteredGraph<'a>> PartialEq for Held<'a, G> {
    fn eq(&self, other: &Self) -> bool {
        or_stop(self.graph.compare());
        self.value == other.value
    }
}

impl<'a, G: MeteredGraph<'a>> Eq for Held<'a, G> {}

impl<'a, G: MeteredGraph<'a>> Hash for Held<'a, G> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

pub(crate) struct Dataset<G>(pub G);

impl<'a, G: MeteredGraph<'a>> QueryableDataset<'a> for Dataset<G> {
    type InternalTerm = Held<'a, G>;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Held<'a, G>>,
        predicate: Option<&Held<'a, G>>,
        object: Option<&Held<'a, G>>,
        graph_name: Option<Option<&Held<'a, G>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Held<'a, G>>, Infallible>> + use<'a, G> {
        let graph = self.0;
        let pattern = [subject, predicate, object].map(|term| term.map(|term| &term.value));
        let graph_name = graph_name.map(|name| name.map(|name| &name.value));
        let hold = move |value| Held::new(graph, value, Origin::New);
        or_stop(graph.quads(pattern, graph_name)).map(move |(triple, graph_name)| {
            let [subject, predicate, object] = triple.map(hold);
            Ok(InternalQuad {
                subject,
                predicate,
                object,
                graph_name: graph_name.map(hold),
            })
        })
    }

    fn internalize_term(&self, term: Term) -> Result<Held<'a, G>, Infallible> {
        Ok(Held::new(
            self.0,
            or_stop(self.0.value_of(term)),
            Origin::New,
        ))
    }

    fn internalize_expression_term(&self, term: ExpressionTerm) -> Result<Held<'a, G>, Infallible> {
        let value = or_stop(self.0.computed_value_of(term));
        Ok(Held::new(self.0, value, Origin::New))
    }

    fn externalize_term(&self, term: Held<'a, G>) -> Result<Term, Infallible> {
        Ok(or_stop(self.0.term_of(&term.value)))
    }
}

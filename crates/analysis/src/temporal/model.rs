//! The Kripke structure of a graph.

use oxrdf::TermRef;

use super::adjacency::{Adjacency, NONE};
use super::graph::{Graph, TermId};

/// The index of a state. The graph's terms come first, then the sink, then the virtual root if
/// there is one.
pub type State = u32;

/// A Kripke structure whose states are the subjects and objects of the followed triples, and whose
/// transitions are those triples.
///
/// Every path must be infinite, so each dead end leads to an extra state, the sink, which loops to
/// itself. Formulas are checked at the root, from which every other term's state is reachable.
pub struct Model<'g> {
    pub graph: &'g Graph,
    /// The term of each state.
    terms: Vec<TermId>,
    /// The state of each term, or `NONE`.
    states: Vec<State>,
    pub successors: Adjacency,
    pub predecessors: Adjacency,
    /// The predicate of each edge of `successors`. An edge that stands for no triple has `NONE`.
    pub predicates: Vec<TermId>,
    /// The strongly connected component of each state. No transition leads to a higher number.
    pub components: Vec<u32>,
    pub root: State,
    /// The number of transitions that stand for a triple.
    pub transition_count: usize,
}

impl<'g> Model<'g> {
    /// Builds the model from the triples whose predicate is in `follow`, or from all triples if
    /// `follow` is empty.
    pub fn new(graph: &'g Graph, follow: &[TermId]) -> Self {
        let is_kept = |triple: &&[TermId; 3]| follow.is_empty() || follow.contains(&triple[1]);
        let mut states = vec![NONE; graph.term_count()];
        let mut transition_count = 0;
        for &[subject, _, object] in graph.triples().iter().filter(is_kept) {
            states[subject as usize] = 0;
            states[object as usize] = 0;
            transition_count += 1;
        }
        let mut terms = Vec::new();
        for (term, state) in states.iter_mut().enumerate().filter(|it| *it.1 != NONE) {
            *state = terms.len() as State;
            terms.push(term as TermId);
        }
        let sink = terms.len() as State;
        let mut successors = Adjacency::default();
        let mut predicates = Vec::with_capacity(transition_count + terms.len());
        let mut triples = graph.triples().iter().filter(is_kept).peekable();
        for &term in terms.iter().chain([&NONE]) {
            if triples.peek().is_none_or(|triple| triple[0] != term) {
                successors.push([sink]);
                predicates.push(NONE);
                continue;
            }
            successors.push(std::iter::from_fn(|| {
                let &[_, predicate, object] = triples.next_if(|triple| triple[0] == term)?;
                predicates.push(predicate);
                Some(states[object as usize])
            }));
        }
        let mut model = Model {
            graph,
            terms,
            states,
            components: successors.components(),
            successors,
            predecessors: Adjacency::default(),
            predicates,
            root: 0,
            transition_count,
        };
        model.elect_root();
        model.predecessors = model.successors.reversed();
        model
    }

    /// Chooses the root. Each source component (one that no transition enters) is represented by
    /// its least state in N-Triples order. If there are several, a virtual root leads to them all.
    fn elect_root(&mut self) {
        let component = |state: State| self.components[state as usize] as usize;
        let mut is_entered = vec![false; self.state_count()];
        for state in self.successors.nodes() {
            for &next in self.successors.of(state) {
                is_entered[component(next)] |= component(next) != component(state);
            }
        }
        let text = |state: State| as_n_triples(self.graph.term(self.terms[state as usize]));
        let mut least = vec![NONE; self.state_count()];
        for state in (0..self.sink()).filter(|&state| !is_entered[component(state)]) {
            let known = &mut least[component(state)];
            if *known == NONE || text(state).lt(text(*known)) {
                *known = state;
            }
        }
        least.retain(|&state| state != NONE);
        least.sort_unstable();
        if least.len() <= 1 {
            self.root = least.first().copied().unwrap_or(self.sink());
            return;
        }
        self.root = self.sink() + 1;
        self.predicates.extend(least.iter().map(|_| NONE));
        self.successors.push(least);
        self.components.push(self.root);
    }

    /// Returns the sink, whose index is also the number of states that stand for a term.
    pub fn sink(&self) -> State {
        self.terms.len() as State
    }

    pub fn state_count(&self) -> usize {
        self.successors.node_count()
    }

    /// Returns the cost of one pass over the model.
    pub fn pass_steps(&self) -> usize {
        self.state_count() + self.successors.edge_count()
    }

    /// Returns the state's term. The sink and the virtual root have no term.
    pub fn term(&self, state: State) -> Option<TermId> {
        self.terms.get(state as usize).copied()
    }

    pub fn state(&self, term: TermId) -> Option<State> {
        let state = self.states.get(term as usize).copied();
        state.filter(|&state| state != NONE)
    }

    /// Returns the state's successors along one predicate, or along all predicates.
    pub fn along(&self, state: State, predicate: Option<TermId>) -> impl Iterator<Item = State> {
        let mut edges = self.successors.edges(state);
        if let Some(wanted) = predicate {
            let sorted = &self.predicates[edges.clone()];
            edges.end = edges.start + sorted.partition_point(|&it| it <= wanted);
            edges.start += sorted.partition_point(|&it| it < wanted);
        }
        edges.map(|edge| self.successors.target(edge))
    }

    /// Returns the states that have this `rdf:type`, even if `rdf:type` is not followed.
    pub fn instances(&self, class: TermId) -> impl Iterator<Item = State> {
        self.graph
            .instances(class)
            .filter_map(|term| self.state(term))
    }
}

/// Returns a key that sorts terms as their N-Triples form does. Literals are only approximated,
/// because a literal is never in a source component.
fn as_n_triples(term: TermRef<'_>) -> impl Iterator<Item = u8> {
    let pieces = match term {
        TermRef::NamedNode(iri) => ["<", iri.as_str(), ">"],
        TermRef::BlankNode(node) => ["_:", node.as_str(), ""],
        TermRef::Literal(literal) => ["\"", literal.value(), "\""],
    };
    pieces.into_iter().flat_map(str::bytes)
}

//! Resolves the names of a spec against a graph, and warns about names that look wrong.

use oxrdf::Term;
use rustc_hash::FxHashSet;

use super::graph::{ABSENT, Graph, TermId};
use super::model::Model;
use super::names::Names;
use super::syntax::{Formula, Mention, Name, Role, parse_predicate};
use super::{Spec, SpecError};

/// The number of suggestions is limited, because each takes a pass over the graph's terms.
pub const SUGGESTIONS_MAX: usize = 10;

/// A spec that is resolved against a graph: its model, and the terms that its formula mentions.
pub struct Question<'g> {
    pub names: Names<'g>,
    pub model: Model<'g>,
    /// The term of each of the formula's mentions, or [`ABSENT`].
    pub terms: Vec<TermId>,
    follow: Vec<TermId>,
    /// The distinct terms that `follow` and the formula mention, with their roles.
    mentioned: Vec<(Term, Role)>,
    /// The prefixes that the spec uses and that the input files define differently.
    conflicting_prefixes: Vec<String>,
}

impl<'g> Question<'g> {
    pub fn new(
        graph: &'g Graph,
        spec: &Spec,
        formula: Option<&Formula>,
    ) -> Result<Self, SpecError> {
        let names = Names::new(graph, spec);
        let (mut mentioned, mut conflicting_prefixes) = (Vec::new(), Vec::new());
        let mut seen = FxHashSet::default();
        let mut look_up = |mention: &Mention| {
            let term = names.term(&mention.name, &mention.span)?;
            if let Name::Prefixed { prefix, .. } = &mention.name
                && graph.has_conflicting_prefix(prefix)
                && !spec.prefixes.contains_key(prefix)
                && !conflicting_prefixes.contains(prefix)
            {
                conflicting_prefixes.push(prefix.clone());
            }
            let id = graph.id(&term);
            if seen.insert((term.clone(), mention.role as u8)) {
                mentioned.push((term, mention.role));
            }
            Ok::<_, SpecError>(id)
        };
        let mut follow = Vec::new();
        for (index, text) in spec.follow.iter().enumerate() {
            let id = parse_predicate(text).and_then(|mention| look_up(&mention));
            follow.push(id.map_err(|error| error.in_follow(index))?);
        }
        let mentions = formula.iter().flat_map(|formula| &formula.mentions);
        let terms = mentions.map(look_up).collect::<Result<_, _>>()?;
        Ok(Question {
            names,
            model: Model::new(graph, &follow),
            terms,
            follow,
            mentioned,
            conflicting_prefixes,
        })
    }

    /// Returns warnings about ambiguous prefixes, and about names that the graph lacks, uses in
    /// another role, or loses through `follow`.
    pub fn warnings(&self) -> Vec<String> {
        let (graph, model) = (self.names.graph, &self.model);
        let mut warnings = Vec::new();
        for prefix in &self.conflicting_prefixes {
            let iri = &self.names.prefixes[prefix];
            warnings.push(format!(
                "the files disagree on the prefix `{prefix}:`; the first, <{iri}>, is used"
            ));
        }
        let type_id = graph.type_id();
        let in_role = |role: Role| {
            let mut is_used = vec![false; graph.term_count()];
            for &[subject, predicate, object] in graph.triples() {
                match role {
                    Role::State => {
                        (is_used[subject as usize], is_used[object as usize]) = (true, true)
                    }
                    Role::Class => is_used[object as usize] |= predicate == type_id,
                    Role::Predicate => is_used[predicate as usize] = true,
                }
            }
            is_used
        };
        let mut tables: [Option<Vec<bool>>; 3] = Default::default();
        for (term, role) in &self.mentioned {
            let id = graph.id(term);
            let is_used = tables[*role as usize].get_or_insert_with(|| in_role(*role));
            let name = self.names.shown_term(term.as_ref());
            if id != ABSENT && is_used[id as usize] {
                let is_followed = match role {
                    _ if self.follow.is_empty() => true,
                    Role::State => model.state(id).is_some(),
                    Role::Class => model.instances(id).next().is_some(),
                    Role::Predicate => self.follow.contains(&id),
                };
                warnings.extend((!is_followed).then(|| match role {
                    Role::Class => format!("`follow` leaves out every {name}"),
                    _ => format!("`follow` leaves out {name}"),
                }));
                continue;
            }
            let known = (0..graph.term_count() as TermId).filter(|&it| is_used[it as usize]);
            let advice = if warnings.len() < SUGGESTIONS_MAX {
                self.names.suggestion(term.as_ref(), known)
            } else {
                String::new()
            };
            warnings.push(match role {
                _ if id == ABSENT => format!("{name} is not in the graph{advice}"),
                Role::State => format!("{name} is neither a subject nor an object{advice}"),
                Role::Class => format!("nothing in the graph is a {name}{advice}"),
                Role::Predicate => format!("{name} is not a predicate in the graph{advice}"),
            });
        }
        if model.sink() == 0 {
            warnings.push("the model has no states".to_owned());
        }
        warnings
    }
}

//! The SPARQL queries inside a shapes graph.

use std::sync::Arc;

use leafward_sparql::syntax::{check_depth, error_at_word, is_cast, parse_query};
use leafward_sparql::tokens::tokens;
use leafward_sparql::walk::{Part, children, in_scope};
use leafward_sparql::{Prefixes, TextError};
use oxrdf::{NamedNodeRef, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern, PropertyPathExpression as Path};
use xxhash_rust::xxh3::xxh3_64;

use super::{Read, Reader};
use crate::bind::mentioned;
use crate::model::{Form, Query};
use crate::term::local_name;
use crate::turtle::Statement;

const OWL_IMPORTS: NamedNodeRef<'_> =
    NamedNodeRef::new_unchecked("http://www.w3.org/2002/07/owl#imports");
const USUAL_PREFIXES: [(&str, &str); 4] = [
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

/// What is put into a query before it runs.
pub(super) struct Binding<'a> {
    pub variables: Vec<Variable>,
    /// Stands for `$PATH`.
    pub path: Option<&'a Path>,
    /// SHACL forbids MINUS, VALUES and most subqueries in constraints. People write them in rules.
    pub is_strict: bool,
}

impl Binding<'_> {
    pub fn lenient(variables: Vec<Variable>) -> Self {
        Binding {
            variables,
            path: None,
            is_strict: false,
        }
    }
}

impl Reader<'_> {
    pub(super) fn query(
        &self,
        at: &Statement,
        form: Form,
        binding: &Binding<'_>,
    ) -> Read<Arc<Query>> {
        let written = self.literal(at)?.value();
        let prefixes = self.prefixes(at)?;
        let in_document = |error: TextError| {
            self.document
                .error_within(at, error.characters_before(written), error.message)
        };
        // As written first, so that errors point into the user's text.
        let query = self
            .parse(written, &prefixes, form, binding)
            .map_err(in_document)?;
        let Some(path) = binding
            .path
            .filter(|_| query.mentioned.iter().any(|name| name.as_str() == "PATH"))
        else {
            return Ok(Arc::new(query));
        };
        let mut text = written.to_owned();
        for token in tokens(written)
            .iter()
            .rev()
            .filter(|token| matches!(token.text, "$PATH" | "?PATH"))
        {
            text.replace_range(
                token.offset..token.offset + token.text.len(),
                &path.to_string(),
            );
        }
        match self.parse(&text, &prefixes, form, binding) {
            Ok(query) => Ok(Arc::new(query)),
            Err(_) => self.fail(at, "$PATH may only be the predicate of a triple pattern"),
        }
    }

    /// An import is followed only within this text.
    fn prefixes(&self, at: &Statement) -> Read<Prefixes> {
        let mut prefixes: Prefixes = USUAL_PREFIXES
            .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
            .into();
        prefixes.extend(self.document.prefixes.clone());
        let sources = self.all(&at.triple.subject.clone().into(), "prefixes");
        let sources = sources.into_iter().map(|at| &at.triple.object).collect();
        for source in self.reached(sources, OWL_IMPORTS).into_iter().rev() {
            for declare in self.all(source, "declare") {
                let text = |name| {
                    let statement = self.required(declare, &declare.triple.object, name)?;
                    Ok(match &statement.triple.object {
                        oxrdf::Term::NamedNode(iri) => iri.as_str().to_owned(),
                        _ => self.literal(statement)?.value().to_owned(),
                    })
                };
                prefixes.insert(text("prefix")?, text("namespace")?);
            }
        }
        Ok(prefixes)
    }

    /// Its errors are placed in `text`.
    fn parse(
        &self,
        text: &str,
        prefixes: &Prefixes,
        wanted: Form,
        binding: &Binding<'_>,
    ) -> Read<Query> {
        use spargebra::Query::{Ask, Construct, Select};
        let (template, dataset, pattern, base_iri) = match (
            parse_query(text, prefixes, "declare it with @prefix")?,
            wanted,
        ) {
            (
                Select {
                    dataset,
                    pattern,
                    base_iri,
                },
                Form::Select,
            )
            | (
                Ask {
                    dataset,
                    pattern,
                    base_iri,
                },
                Form::Ask,
            ) => (Vec::new(), dataset, pattern, base_iri),
            (
                Construct {
                    template,
                    dataset,
                    pattern,
                    base_iri,
                },
                Form::Construct,
            ) => (template, dataset, pattern, base_iri),
            _ => {
                let keyword = format!("{wanted:?}").to_uppercase();
                return Err(TextError::at(
                    text,
                    0,
                    format!("this query must start with {keyword}"),
                ));
            }
        };
        if dataset.is_some() {
            return Err(error_at_word(
                text,
                "FROM",
                "FROM is not allowed: shapes read only the data that they are given",
            ));
        }
        check_depth(text, &pattern)?;
        let mut top = &pattern;
        while let GraphPattern::Slice { inner, .. }
        | GraphPattern::Distinct { inner }
        | GraphPattern::Reduced { inner } = top
        {
            top = inner;
        }
        let (variables, body) = match top {
            GraphPattern::Project { variables, inner } => (variables.clone(), &**inner),
            other => (in_scope(other).into_iter().collect(), other),
        };
        check_patterns(text, body, binding)?;
        let mut calls = Vec::new();
        for expression in Part::Pattern(body).expressions() {
            let Expression::FunctionCall(Function::Custom(function), arguments) = expression else {
                continue;
            };
            let message = match self.signatures.get(function).map(Vec::len) {
                Some(count) if arguments.len() <= count => {
                    calls.push(function.clone());
                    continue;
                }
                Some(count) => format!(
                    "{function} is given {} arguments, and takes {count}",
                    arguments.len()
                ),
                None if is_cast(function) && arguments.len() == 1 => continue,
                None => format!(
                    "unknown function {function}; declare it as a sh:SPARQLFunction in this text"
                ),
            };
            let is_full = text.contains(function.as_str());
            let word = if is_full {
                function.to_string()
            } else {
                format!(":{}", local_name(function.as_str()))
            };
            return Err(error_at_word(text, &word, message));
        }
        Ok(Query {
            form: wanted,
            mentioned: mentioned(&pattern),
            base_iri: base_iri.map(|iri| iri.into_inner()),
            digest: xxh3_64(text.as_bytes()),
            pattern,
            variables,
            template,
            calls,
        })
    }
}

fn check_patterns(text: &str, body: &GraphPattern, binding: &Binding<'_>) -> Read<()> {
    use GraphPattern::*;
    let refuse = |word: &str, message: &str| Err(error_at_word(text, word, message));
    for pattern in Part::Pattern(body).patterns() {
        match pattern {
            Service { .. } => {
                return refuse(
                    "SERVICE",
                    "SERVICE is not allowed: shapes read only the data that they are given",
                );
            }
            Minus { .. } if binding.is_strict => {
                return refuse(
                    "MINUS",
                    "SHACL forbids MINUS in a constraint; write FILTER NOT EXISTS",
                );
            }
            Values { .. } if binding.is_strict => {
                return refuse(
                    "VALUES",
                    "SHACL forbids VALUES in a constraint; write FILTER(… IN (…))",
                );
            }
            Extend { variable, .. } if binding.variables.contains(variable) => {
                return refuse(
                    "AS",
                    &format!(
                        "${} has its value before the query runs; bind another variable",
                        variable.as_str()
                    ),
                );
            }
            Project { variables, .. } if binding.is_strict => {
                if let Some(missing) = binding
                    .variables
                    .iter()
                    .find(|name| !variables.contains(name))
                {
                    let selects = tokens(text)
                        .into_iter()
                        .filter(|token| token.text.eq_ignore_ascii_case("SELECT"));
                    let offset = selects.map(|token| token.offset).next_back().unwrap_or(0);
                    let message = format!(
                        "a subquery in a constraint must select ${}",
                        missing.as_str()
                    );
                    return Err(TextError::at(text, offset, message));
                }
            }
            Bgp { .. } | Path { .. } | Values { .. } => {}
            other if children(other).is_empty() => {
                return refuse("LATERAL", "LATERAL is not SPARQL 1.1");
            }
            _ => {}
        }
    }
    Ok(())
}

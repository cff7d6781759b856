//! Parses and checks the SPARQL queries inside a shapes graph.

use std::sync::Arc;

use leafward_sparql::syntax::{check_depth, error_at_word, parse_query};
use leafward_sparql::tokens::tokens;
use leafward_sparql::values::{LEAFWARD_NAMESPACE, MATH_NAMESPACE};
use leafward_sparql::walk::{Part, children, in_scope};
use leafward_sparql::{Prefixes, TextError, check_calls, is_built_in, time_and_value};
use oxrdf::{NamedNode, NamedNodeRef, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern, PropertyPathExpression as Path};
use xxhash_rust::xxh3::xxh3_64;

use super::{Read, Reader};
use crate::bind::mentioned;
use crate::model::{Form, Query};
use crate::term::local_name;
use crate::turtle::Statement;

const OWL_IMPORTS: NamedNodeRef<'_> =
    NamedNodeRef::new_unchecked("http://www.w3.org/2002/07/owl#imports");
const USUAL_PREFIXES: [(&str, &str); 6] = [
    ("lw", LEAFWARD_NAMESPACE),
    ("math", MATH_NAMESPACE),
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

/// What is substituted into a query before it runs.
pub struct PreBinding<'a> {
    pub variables: Vec<Variable>,
    /// The path that replaces `$PATH`.
    pub path: Option<&'a Path>,
    /// Whether to enforce SHACL's ban on MINUS, VALUES and most subqueries. It is enforced only in
    /// constraints, because real rules use those forms.
    pub is_strict: bool,
}

impl<'a> PreBinding<'a> {
    /// Returns the pre-binding for a constraint or a validator.
    pub fn strict(variables: Vec<Variable>, path: Option<&'a Path>) -> Self {
        PreBinding {
            variables,
            path,
            is_strict: true,
        }
    }

    /// Returns the pre-binding for a rule, a target or a function.
    pub fn lenient(variables: Vec<Variable>) -> Self {
        PreBinding {
            variables,
            path: None,
            is_strict: false,
        }
    }
}

pub fn read_query(
    reader: &Reader<'_>,
    at: &Statement,
    form: Form,
    binding: &PreBinding<'_>,
) -> Read<Arc<Query>> {
    let written = reader.literal(at)?.value();
    let prefixes = read_prefixes(reader, at)?;
    let in_document = |error: TextError| {
        reader
            .document
            .error_within(at, error.characters_before(written), error.message)
    };
    // Parse the query before `$PATH` is replaced, so that errors point into the user's own
    // text.
    let query = parse(reader, written, &prefixes, form, binding).map_err(in_document)?;
    let Some(path) = binding
        .path
        .filter(|_| query.mentioned.iter().any(|name| name.as_str() == "PATH"))
    else {
        return Ok(Arc::new(query));
    };
    let mut text = written.to_owned();
    for token in tokens(written).iter().rev() {
        if matches!(token.text, "$PATH" | "?PATH") {
            let range = token.offset..token.offset + token.text.len();
            text.replace_range(range, &path.to_string());
        }
    }
    match parse(reader, &text, &prefixes, form, binding) {
        Ok(query) => Ok(Arc::new(query)),
        Err(_) => reader.fail(at, "$PATH may only be the predicate of a triple pattern"),
    }
}

/// Collects the prefixes that a query may use. `owl:imports` is followed only within this text.
fn read_prefixes(reader: &Reader<'_>, at: &Statement) -> Read<Prefixes> {
    let mut prefixes: Prefixes = USUAL_PREFIXES
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .into();
    prefixes.extend(reader.document.prefixes.clone());
    let sources = reader.all(&at.subject.clone().into(), "prefixes");
    let sources = sources.into_iter().map(|at| &at.object).collect();
    for source in reader.reached(sources, OWL_IMPORTS).into_iter().rev() {
        for declare in reader.all(source, "declare") {
            let text = |name| {
                let statement = reader.required(declare, &declare.object, name)?;
                Ok(match &statement.object {
                    oxrdf::Term::NamedNode(iri) => iri.as_str().to_owned(),
                    _ => reader.literal(statement)?.value().to_owned(),
                })
            };
            prefixes.insert(text("prefix")?, text("namespace")?);
        }
    }
    Ok(prefixes)
}

/// Parses one query. Errors are located within `text`, not within the document.
fn parse(
    reader: &Reader<'_>,
    text: &str,
    prefixes: &Prefixes,
    wanted: Form,
    binding: &PreBinding<'_>,
) -> Read<Query> {
    use spargebra::Query::{Ask, Construct, Describe, Select};
    let parsed = parse_query(text, prefixes, "declare it with @prefix")?;
    let (form, template) = match &parsed {
        Select { .. } => (Some(Form::Select), Vec::new()),
        Ask { .. } => (Some(Form::Ask), Vec::new()),
        Construct { template, .. } => (Some(Form::Construct), template.clone()),
        Describe { .. } => (None, Vec::new()),
    };
    if form != Some(wanted) {
        let keyword = format!("{wanted:?}").to_uppercase();
        let message = format!("this query must start with {keyword}");
        return Err(TextError::at(text, 0, message));
    }
    let base_iri = parsed.base_iri().map(|iri| iri.as_str().to_owned());
    let has_dataset = parsed.dataset().is_some();
    let (Select { pattern, .. }
    | Ask { pattern, .. }
    | Construct { pattern, .. }
    | Describe { pattern, .. }) = parsed;
    if has_dataset {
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
    let is_own = |name: &NamedNode| reader.signatures().contains_key(name) || !is_built_in(name);
    check_calls(text, body, &is_own)?;
    let mut calls = Vec::new();
    for expression in Part::Pattern(body).expressions() {
        let Expression::FunctionCall(Function::Custom(function), arguments) = expression else {
            continue;
        };
        if !is_own(function) || time_and_value(expression).is_some() {
            continue;
        }
        let Err(message) = reader.check_call(function, arguments.len()) else {
            calls.push(function.clone());
            continue;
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
        base_iri,
        digest: xxh3_64(text.as_bytes()),
        pattern,
        variables,
        template,
        calls,
    })
}

fn check_patterns(text: &str, body: &GraphPattern, binding: &PreBinding<'_>) -> Read<()> {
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
                let name = variable.as_str();
                let message =
                    format!("${name} has its value before the query runs; bind another variable");
                return refuse("AS", &message);
            }
            Project { variables, .. } if binding.is_strict => {
                let mut required = binding.variables.iter();
                if let Some(missing) = required.find(|name| !variables.contains(name)) {
                    let selects = tokens(text)
                        .into_iter()
                        .filter(|token| token.text.eq_ignore_ascii_case("SELECT"));
                    let offset = selects.map(|token| token.offset).next_back().unwrap_or(0);
                    let name = missing.as_str();
                    let message = format!("a subquery in a constraint must select ${name}");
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

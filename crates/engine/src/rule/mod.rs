//! A rule's text, and what is read from it.

pub(crate) mod dependencies;
pub(crate) mod rewrite;
mod shacl;
#[cfg(test)]
mod shacl_tests;
pub(crate) mod shape;
mod slips;
mod syntax;
pub(crate) mod template;
#[cfg(test)]
mod tests;
pub(crate) mod volatile;

use std::sync::Arc;
use std::time::Duration;

use leafward_sparql::syntax::{check_depth, is_cast, nearest};
use spargebra::Query;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};
use spargebra::term::NamedNode;
use syntax::{error_at_word, parse_query};
use template::Template;
use volatile::Volatility;
use walk::{Part, in_scope};

use crate::{Prefixes, TextError, TriplePattern};

pub use leafward_sparql::syntax::QUERY_MAX_BYTES;
pub(crate) use leafward_sparql::walk;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Language {
    /// A SPARQL 1.1 CONSTRUCT query.
    #[default]
    Sparql,
    /// Turtle with SHACL-AF rules, or a whole EDR envelope.
    Shacl,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    pub name: Arc<str>,
    pub version: u64,
    pub language: Language,
    pub text: String,
    /// The topology's, without the built-in ones.
    pub prefixes: Arc<Prefixes>,
    /// How long a conclusion must hold before it is raised.
    pub hold_for: Duration,
    pub window: Option<Duration>,
}

#[derive(Debug)]
pub struct Rule {
    pub(crate) source: RuleSource,
    pub(crate) template: Arc<Template>,
    pub(crate) body: GraphPattern,
    pub(crate) base_iri: Option<String>,
    pub(crate) volatility: Volatility,
    /// Every triple that can matter to the body fits one of these, but for SHACL's subclasses,
    /// which `shapes_within` adds.
    pub(crate) shapes: Vec<TriplePattern>,
    pub(crate) shacl: Option<Box<shacl::Shacl>>,
}

const PATTERNS_MAX: usize = 200;

impl Rule {
    pub fn parse(source: RuleSource) -> Result<Rule, TextError> {
        if source.language == Language::Shacl {
            return shacl::parse(source);
        }
        let text = &source.text;
        let Query::Construct {
            template,
            dataset,
            pattern,
            base_iri,
        } = parse_query(text, &source.prefixes)?
        else {
            return Err(TextError::at(
                text,
                0,
                "a rule is a CONSTRUCT query: CONSTRUCT { … } WHERE { … }",
            ));
        };
        if dataset.is_some() {
            return Err(error_at_word(
                text,
                "FROM",
                "FROM is not allowed: a rule reads only its topology",
            ));
        }
        let mut body = match pattern {
            GraphPattern::Project { inner, .. } => *inner,
            other => other,
        };
        check_size(text, &body)?;
        rewrite::normalize(&mut body);
        check_size(text, &body)?;
        check_supported(text, &body)?;
        let volatility = Volatility::of(&body);
        let template = Template::new(&source.name, &template, &volatility.variables);
        check_template(text, &template, &body)?;
        Ok(Rule {
            shapes: shape::shapes_read(Part::Pattern(&body)),
            base_iri: base_iri.map(|iri| iri.into_inner()),
            template: Arc::new(template),
            shacl: None,
            source,
            body,
            volatility,
        })
    }

    pub fn source(&self) -> &RuleSource {
        &self.source
    }
}

fn check_size(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    check_depth(text, body)?;
    if shape::shapes_read(Part::Pattern(body)).len() > PATTERNS_MAX {
        return Err(TextError::at(
            text,
            0,
            format!("the query has more than {PATTERNS_MAX} triple patterns"),
        ));
    }
    Ok(())
}

fn check_supported(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    use GraphPattern::*;
    let unknown_function = |name: &NamedNode| {
        let local = name
            .as_str()
            .rsplit(['#', '/', ':'])
            .next()
            .unwrap_or_default();
        let as_written = if text.contains(name.as_str()) {
            name.as_str().to_owned()
        } else {
            format!(":{local}")
        };
        Err(error_at_word(
            text,
            &as_written,
            format!("unknown function {name}"),
        ))
    };
    for (part, _) in Part::Pattern(body).with_depths() {
        match part {
            Part::Pattern(Service { .. }) => {
                return Err(error_at_word(
                    text,
                    "SERVICE",
                    "SERVICE is not allowed: a rule reads only its topology",
                ));
            }
            Part::Pattern(Graph { .. }) => {
                return Err(error_at_word(
                    text,
                    "GRAPH",
                    "GRAPH can match nothing: a topology has no named graphs",
                ));
            }
            Part::Pattern(Group { aggregates, .. }) => {
                for (_, aggregate) in aggregates {
                    if let AggregateExpression::FunctionCall {
                        name: AggregateFunction::Custom(name),
                        ..
                    } = aggregate
                    {
                        return unknown_function(name);
                    }
                }
            }
            Part::Pattern(Bgp { .. } | Path { .. } | Values { .. }) => {}
            Part::Pattern(other) if walk::children(other).is_empty() => {
                return Err(error_at_word(text, "LATERAL", "LATERAL is not SPARQL 1.1"));
            }
            Part::Expression(Expression::FunctionCall(Function::Custom(name), arguments))
                if !is_cast(name) || arguments.len() != 1 =>
            {
                return unknown_function(name);
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_template(text: &str, template: &Template, body: &GraphPattern) -> Result<(), TextError> {
    if template.triples.is_empty() {
        return Err(error_at_word(
            text,
            "CONSTRUCT",
            "the template is empty, so the rule concludes nothing",
        ));
    }
    let bound = in_scope(body);
    let Some(unbound) = template
        .variables
        .iter()
        .find(|variable| !bound.contains(variable))
    else {
        return Ok(());
    };
    let advice = if Part::Pattern(body).variables().contains(unbound) {
        "; one inside a filter, a MINUS or a subquery is not seen outside it".to_owned()
    } else {
        let near = nearest(
            unbound.as_str(),
            bound.iter().map(|variable| variable.as_str()),
        );
        near.map(|near| format!("; did you mean ?{near}?"))
            .unwrap_or_default()
    };
    Err(error_at_word(
        text,
        &unbound.to_string(),
        format!("WHERE never binds the template's {unbound}{advice}"),
    ))
}

//! A rule's text, and what is read from it.

pub(crate) mod dependencies;
pub(crate) mod rewrite;
pub(crate) mod shape;
mod syntax;
pub(crate) mod template;
#[cfg(test)]
mod tests;
mod tokens;
pub(crate) mod volatile;
pub(crate) mod walk;

use std::sync::Arc;
use std::time::Duration;

use spargebra::Query;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, Function, GraphPattern,
};
use spargebra::term::NamedNode;

pub use dependencies::find_cycles;
pub use syntax::QUERY_MAX_BYTES;
use syntax::{error_at_word, nearest, parse_query};
use template::Template;
use volatile::Volatility;
use walk::{Part, in_scope};

use crate::{Prefixes, Shape, TextError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    pub name: Arc<str>,
    pub version: u64,
    /// A SPARQL 1.1 CONSTRUCT query.
    pub construct: String,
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
    /// Every triple that can matter to the body fits one of these.
    pub(crate) shapes: Vec<Shape>,
}

/// Planning and evaluation recurse on the algebra.
const DEPTH_MAX: usize = 100;
const PATTERNS_MAX: usize = 200;

impl Rule {
    pub fn parse(source: RuleSource) -> Result<Rule, TextError> {
        let text = &source.construct;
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
    let steps_max = tokens::tokens(text)
        .iter()
        .filter(|token| !token.is_quoted())
        .map(|token| token.text.matches(['|', '/']).count())
        .sum::<usize>();
    let depth = Part::Pattern(body)
        .with_depths()
        .map(|(_, depth)| depth)
        .max()
        .unwrap_or(0);
    if depth > DEPTH_MAX || steps_max > 2 * PATTERNS_MAX {
        let message = format!(
            "the query chains more than {DEPTH_MAX} operators; write long lists with IN or VALUES"
        );
        return Err(TextError::at(text, 0, message));
    }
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

fn is_cast(function: &NamedNode) -> bool {
    const TYPES: [&str; 12] = [
        "string",
        "boolean",
        "double",
        "float",
        "integer",
        "decimal",
        "date",
        "time",
        "dateTime",
        "duration",
        "yearMonthDuration",
        "dayTimeDuration",
    ];
    (function
        .as_str()
        .strip_prefix("http://www.w3.org/2001/XMLSchema#"))
    .is_some_and(|name| TYPES.contains(&name))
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

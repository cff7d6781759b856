//! Parses and checks a rule's text.

pub(crate) mod clear_when;
pub(crate) mod dependencies;
mod lints;
pub(crate) mod matching;
mod message;
pub(crate) mod output;
pub(crate) mod rewrite;
mod shacl;
#[cfg(test)]
mod shacl_tests;
mod supported;
mod syntax;
pub(crate) mod template;
#[cfg(test)]
mod tests;
pub(crate) mod volatile;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use leafward_sparql::contain;
use leafward_sparql::syntax::{check_depth, nearest};
use spargebra::Query;
use spargebra::algebra::GraphPattern;
use supported::check_supported;
use syntax::{error_at_word, parse_query};
use template::Template;
use volatile::Volatility;
use walk::{Part, in_scope};

use crate::{Alarm, Context, Prefixes, TextError, TriplePattern, Upstream, Value};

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

/// A rule as its author wrote it. Nodes exchange this form, and each parses it for itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    pub name: Arc<str>,
    pub version: u64,
    pub language: Language,
    pub text: String,
    /// The topology's prefixes, without the built-in ones.
    pub prefixes: Arc<Prefixes>,
    /// How long a conclusion must hold before it is raised.
    pub hold_for: Duration,
    /// How far back the rule sees observations. Without it, the rule sees only the current ones.
    pub window: Option<Duration>,
    pub alarm: Alarm,
}

/// A parsed and checked rule: a template, and a body whose solutions instantiate it.
///
/// Make one with `parse`, and pass all the rules of a topology to `analyze` to get assignments for
/// an `Engine`. SHACL rules are translated to a query where possible, and then treated like any
/// other.
#[derive(Debug)]
pub struct Rule {
    pub(crate) source: RuleSource,
    pub(crate) template: Arc<Template>,
    pub(crate) body: GraphPattern,
    pub(crate) base_iri: Option<String>,
    pub(crate) volatility: Volatility,
    /// The patterns that the body and `clear_when` read. `triple_patterns_in` adds those for SHACL's
    /// subclasses.
    pub(crate) triple_patterns: Vec<TriplePattern>,
    pub(crate) shacl: Option<Box<shacl::Shacl>>,
    /// The template's parts, if the rule gives readings.
    pub(crate) output: Option<Box<output::Output>>,
    /// The `clearWhen` pattern, as a rule whose template has the variables that it shares with this one.
    pub(crate) clear_when: Option<Box<Rule>>,
    pub(crate) message: Option<Arc<leafward_template::Template>>,
}

/// One of the texts of a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleField {
    /// The query or the shapes.
    Text,
    ClearWhen,
    Message,
}

const PATTERNS_MAX: usize = 200;
const EMPTY_TEMPLATE: &str = "the template is empty, so the rule concludes nothing";

impl Rule {
    pub fn parse(source: RuleSource) -> Result<Rule, TextError> {
        Rule::parse_fields(source).map_err(|mut errors| errors.swap_remove(0).1)
    }

    /// As `parse`, but returns at least one error, each with the text that it is in.
    pub fn parse_fields(source: RuleSource) -> Result<Rule, Vec<(RuleField, TextError)>> {
        contain(|| match Rule::parse_text(source) {
            Ok(rule) => rule.with_alarm(),
            Err(error) => Err(vec![(RuleField::Text, error)]),
        })
        .unwrap_or_else(|panic| {
            Err(vec![(
                RuleField::Text,
                TextError::at("", 0, panic.to_string()),
            )])
        })
    }

    fn with_alarm(mut self) -> Result<Rule, Vec<(RuleField, TextError)>> {
        let (alarm, mut errors) = (self.source.alarm.clone(), Vec::new());
        match alarm.clear_when.map(|text| clear_when::parse(&self, &text)) {
            Some(Ok(pattern)) => {
                self.triple_patterns
                    .extend(pattern.triple_patterns.iter().cloned());
                self.clear_when = Some(pattern.into());
            }
            Some(Err(error)) => errors.push((RuleField::ClearWhen, error)),
            None => {}
        }
        match alarm.message.map(|text| message::parse(&self, &text)) {
            Some(Ok((message, details))) => {
                Arc::make_mut(&mut self.template).variables.extend(details);
                self.message = Some(message.into());
            }
            Some(Err(error)) => errors.push((RuleField::Message, error)),
            None => {}
        }
        match alarm.gives_readings.then(|| output::Output::of(&mut self)) {
            Some(Ok(output)) => self.output = Some(output.into()),
            Some(Err(error)) => errors.push((RuleField::Text, error)),
            None => {}
        }
        if errors.is_empty() {
            Ok(self)
        } else {
            Err(errors)
        }
    }

    fn parse_text(source: RuleSource) -> Result<Rule, TextError> {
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
            let message = "a rule is a CONSTRUCT query: CONSTRUCT { … } WHERE { … }";
            return Err(TextError::at(text, 0, message));
        };
        if dataset.is_some() {
            let message = "FROM is not allowed: a rule reads only its topology";
            return Err(error_at_word(text, "FROM", message));
        }
        let mut body = match pattern {
            GraphPattern::Project { inner, .. } => *inner,
            other => other,
        };
        normalize_within_limits(text, &mut body)?;
        check_supported(text, &body)?;
        let volatility = Volatility::of(&body);
        let template = Template::new(&source.name, &template, &volatility.variables);
        check_template(text, &template, &body)?;
        Ok(Rule {
            triple_patterns: matching::triple_patterns_of(Part::Pattern(&body)),
            base_iri: base_iri.map(|iri| iri.into_inner()),
            template: Arc::new(template),
            shacl: None,
            clear_when: None,
            message: None,
            output: None,
            source,
            body,
            volatility,
        })
    }

    pub fn source(&self) -> &RuleSource {
        &self.source
    }

    /// Returns the names of the template's variables, which are the `values` of an event.
    pub fn template_variables(&self) -> &[Arc<str>] {
        &self.template.names
    }

    /// Describes the parts of the rule that are valid but probably mistakes.
    pub fn warnings(&self) -> Vec<String> {
        lints::warnings(self)
    }

    /// Returns the kinds of data that the rule concludes, as `Upstream::kinds` defines them.
    pub fn kinds_concluded(&self) -> BTreeSet<Value> {
        self.as_upstream().kinds()
    }

    pub(crate) fn as_upstream(&self) -> Upstream {
        Upstream {
            rule: self.source.name.clone(),
            template: self.template.triple_patterns(),
        }
    }

    /// Returns Turtle for the deduction shape of an EDR envelope that has this rule's conclusions.
    /// For a SHACL rule this is the rule's own text, whose shapes `core_shapes` names.
    pub fn as_shacl_core(&self, shape_iri: &str) -> String {
        match self.source.language {
            Language::Sparql => shacl::wrap_query(&self.source, shape_iri),
            Language::Shacl => self.source.text.clone(),
        }
    }

    /// Returns the IRIs of the SHACL shapes whose rules run, for `edr:hasDeductionShape`.
    pub fn core_shapes(&self) -> Vec<String> {
        let iris = self.shacl.as_ref().map(|shacl| shacl.core.shape_iris());
        iris.unwrap_or_default()
    }

    /// Returns patterns that together match every triple that can affect the rule in `context`.
    pub(crate) fn triple_patterns_in(&self, context: &Context) -> Vec<TriplePattern> {
        let mut patterns = self.triple_patterns.clone();
        if let Some(shacl) = &self.shacl {
            patterns.extend(shacl.subclass_patterns(context));
        }
        patterns
    }
}

/// The size is checked twice, because normalization both recurses on the body and can enlarge it.
fn normalize_within_limits(text: &str, body: &mut GraphPattern) -> Result<(), TextError> {
    check_size(text, body)?;
    rewrite::normalize(body);
    check_size(text, body)
}

fn check_size(text: &str, body: &GraphPattern) -> Result<(), TextError> {
    check_depth(text, body)?;
    if matching::triple_patterns_of(Part::Pattern(body)).len() > PATTERNS_MAX {
        let message = format!("the query has more than {PATTERNS_MAX} triple patterns");
        return Err(TextError::at(text, 0, message));
    }
    Ok(())
}

fn check_template(text: &str, template: &Template, body: &GraphPattern) -> Result<(), TextError> {
    if template.triples.is_empty() {
        return Err(error_at_word(text, "CONSTRUCT", EMPTY_TEMPLATE));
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
        "; a variable inside a FILTER, a MINUS or a subquery is not visible outside it".to_owned()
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

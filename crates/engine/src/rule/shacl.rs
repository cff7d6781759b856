//! Translates SHACL rules to one query where possible, so that they are planned like any other
//! rule.

use std::sync::Arc;

use leafward_shacl::{
    CLASS_VARIABLE_START, Construct, DeductionRules, Footprint, Inexpressible, Mask, ONCE,
};
use oxrdf::Literal;
use oxrdf::vocab::rdfs;
use rustc_hash::FxHashSet;
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::{TermPattern, Variable};

use super::matching::triple_patterns_of;
use super::syntax::all_prefixes;
use super::template::{TRIPLE_VARIABLES, Template};
use super::volatile::Volatility;
use super::walk::{Part, rewrite_patterns, terms};
use super::{
    EMPTY_TEMPLATE, Rule, RuleSource, check_supported, check_template, normalize_within_limits,
};
use crate::vocabulary::TERMS;
use crate::{Context, TextError, TriplePattern, Value};

/// The most branches of the union. It is a left-deep tree, on which planning recurses.
const BRANCHES_MAX: usize = 64;

#[derive(Debug)]
pub(crate) struct Shacl {
    pub core: DeductionRules,
    /// Why the rules could not be translated. In that case `core` is run on each change.
    pub obstacle: Option<Inexpressible>,
    /// The classes whose instances the rule reads, including the instances of their subclasses.
    classes: Vec<Value>,
}

pub(super) fn parse(source: RuleSource) -> Result<Rule, TextError> {
    let core = DeductionRules::parse(&source.text, &all_prefixes(&source.prefixes))?;
    let footprint = core.footprint();
    if footprint.writes.is_empty() {
        return Err(TextError::at("", 0, EMPTY_TEMPLATE));
    }
    let written =
        core.constructs()
            .and_then(|constructs| match <[Construct; 1]>::try_from(constructs) {
                Ok([only]) => from_construct(&source, only),
                Err(several) => from_union(&source, several, &footprint),
            });
    let obstacle = written.as_ref().err().copied();
    let mut rule = written.unwrap_or_else(|_| without_body(&source, &footprint));
    if obstacle.is_none() {
        check_supported(&source.text, &rule.body)?;
        check_template(&source.text, &rule.template, &rule.body)?;
    }
    let classes: Vec<Value> = footprint
        .classes
        .iter()
        .map(|class| Value::iri(class.as_str()))
        .collect();
    rule.triple_patterns.extend(classes.iter().map(typed_as));
    rule.shacl = Some(Box::new(Shacl {
        core,
        obstacle,
        classes,
    }));
    Ok(rule)
}

fn typed_as(class: &Value) -> TriplePattern {
    [None, Some(TERMS.rdf_type.clone()), Some(class.clone())]
}

fn patterns_of(masks: &[Mask]) -> Vec<TriplePattern> {
    masks
        .iter()
        .map(|mask| mask.clone().map(|term| term.map(Value::from)))
        .collect()
}

fn triple_template(source: &RuleSource, footprint: &Footprint) -> Arc<Template> {
    let written = patterns_of(&footprint.writes);
    Arc::new(Template::of_one_triple(&source.name, &written))
}

fn from_construct(source: &RuleSource, construct: Construct) -> Result<Rule, Inexpressible> {
    let mut body = construct.pattern;
    normalize_within_limits("", &mut body).map_err(|_| Inexpressible::Size)?;
    let volatility = Volatility::of(&body);
    // The pattern for a class target is left out of the patterns read, because it matches every
    // type, and any two rules that assign classes would then form a cycle.
    let mut named = body.clone();
    rewrite_patterns(&mut named, &mut |pattern| {
        if let GraphPattern::Bgp { patterns } = pattern {
            patterns.retain(|triple| !matches!(&triple.object, TermPattern::Variable(name) if name.as_str().starts_with(CLASS_VARIABLE_START)));
        }
    });
    Ok(Rule {
        source: source.clone(),
        template: Arc::new(Template::new(
            &source.name,
            &construct.template,
            &volatility.variables,
        )),
        triple_patterns: triple_patterns_of(Part::Pattern(&named)),
        base_iri: construct.base_iri,
        shacl: None,
        clear_when: None,
        message: None,
        output: None,
        body,
        volatility,
    })
}

/// Translates several rules to a union, with one branch for each triple of each template.
fn from_union(
    source: &RuleSource,
    constructs: Vec<Construct>,
    footprint: &Footprint,
) -> Result<Rule, Inexpressible> {
    let sizes = constructs.iter().map(|construct| construct.template.len());
    if sizes.sum::<usize>() > BRANCHES_MAX {
        return Err(Inexpressible::Size);
    }
    // The rules may use ?subject themselves, so the branches bind other names, which are renamed
    // last.
    let outputs = TRIPLE_VARIABLES.map(|name| Variable::new_unchecked(format!("inferred-{name}")));
    let extend = |inner: GraphPattern, (variable, expression): (Variable, Expression)| {
        GraphPattern::Extend {
            inner: inner.into(),
            variable,
            expression,
        }
    };
    let mut branches = Vec::new();
    for construct in &constructs {
        let volatile = Volatility::of(&construct.pattern).variables;
        for triple in &construct.template {
            let mut branch = construct.pattern.clone();
            for (output, term) in outputs.iter().zip(terms(triple)) {
                let value = match term {
                    _ if construct.base_iri.is_some() => return Err(Inexpressible::NewValues),
                    TermPattern::NamedNode(iri) => iri.into(),
                    TermPattern::Literal(literal) => literal.into(),
                    TermPattern::Variable(name) if !volatile.contains(&name) => name.into(),
                    _ => return Err(Inexpressible::NewValues),
                };
                branch = extend(branch, (output.clone(), value));
            }
            branches.push(GraphPattern::Project {
                inner: branch.into(),
                variables: outputs.to_vec(),
            });
        }
    }
    let union = branches.into_iter().reduce(|a, b| GraphPattern::Union {
        left: a.into(),
        right: b.into(),
    });
    let is = |function, index: usize| {
        Box::new(Expression::FunctionCall(
            function,
            vec![outputs[index].clone().into()],
        ))
    };
    let is_rdf = Expression::And(
        Expression::Not(is(Function::IsLiteral, 0)).into(),
        is(Function::IsIri, 1),
    );
    let checked = GraphPattern::Filter {
        expr: is_rdf,
        inner: union.unwrap_or_default().into(),
    };
    let names = TRIPLE_VARIABLES.map(Variable::new_unchecked).into_iter();
    let pattern = names
        .zip(outputs.map(Expression::from))
        .fold(checked, extend);
    let mut rule = from_construct(
        source,
        Construct {
            template: Vec::new(),
            pattern,
            base_iri: None,
        },
    )?;
    rule.template = triple_template(source, footprint);
    Ok(rule)
}

/// Makes the rule for SHACL that cannot be translated. Its body is empty and is never evaluated.
fn without_body(source: &RuleSource, footprint: &Footprint) -> Rule {
    let body = GraphPattern::default();
    Rule {
        source: source.clone(),
        template: triple_template(source, footprint),
        volatility: Volatility {
            follows_clock: footprint.reads_clock,
            ..Volatility::of(&body)
        },
        triple_patterns: patterns_of(&footprint.reads),
        base_iri: None,
        shacl: None,
        clear_when: None,
        message: None,
        output: None,
        body,
    }
}

/// Wraps a SPARQL rule in a shape, named `shape_iri`, that runs its query once.
pub(super) fn wrap_query(source: &RuleSource, shape_iri: &str) -> String {
    const SH: &str = "http://www.w3.org/ns/shacl#";
    let prefixes = all_prefixes(&source.prefixes);
    let declarations: String = prefixes
        .iter()
        .map(|(name, iri)| format!("PREFIX {name}: <{iri}>\n"))
        .collect();
    let lines = source.text.trim_end().split('\n').map(|line| {
        let quoted = Literal::new_simple_literal(line).to_string();
        format!("{}\n", &quoted[1..quoted.len() - 1])
    });
    let query: String = lines.collect();
    format!(
        "<{shape_iri}> a <{SH}NodeShape> ;\n  <{SH}targetNode> <{ONCE}> ;\n  <{SH}rule> [\n    a <{SH}SPARQLRule> ;\n    <{SH}construct> \"\"\"\n{declarations}{query}\"\"\" ] .\n"
    )
}

impl Shacl {
    /// Returns an `rdf:type` pattern for each subclass in `context` of a class that the rule reads.
    pub fn subclass_patterns(&self, context: &Context) -> Vec<TriplePattern> {
        let mut triple_patterns = Vec::new();
        let mut classes: Vec<&Value> = self.classes.iter().collect();
        let mut seen: FxHashSet<&Value> = classes.iter().copied().collect();
        while let Some(class) = classes.pop() {
            let below = context.graph.matching([
                None,
                Some(Value::iri(rdfs::SUB_CLASS_OF.as_str())),
                Some(class.clone()),
            ]);
            for [subclass, ..] in below.filter(|[subclass, ..]| seen.insert(subclass)) {
                triple_patterns.push(typed_as(subclass));
                classes.push(subclass);
            }
        }
        triple_patterns
    }
}

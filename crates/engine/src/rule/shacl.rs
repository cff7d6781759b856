//! Rules written in SHACL: as one query where they can be, so that they are planned like any other.

use std::sync::Arc;

use leafward_shacl::{CLASS_VARIABLE_START, Construct, Core, Footprint, Inexpressible, Mask, ONCE};
use oxrdf::Literal;
use oxrdf::vocab::rdfs;
use rustc_hash::FxHashSet;
use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::{TermPattern, Variable};

use super::shape::shapes_read;
use super::syntax::all_prefixes;
use super::template::{TRIPLE_VARIABLES, Template};
use super::volatile::Volatility;
use super::walk::{Part, rewrite_patterns, terms};
use super::{Language, Rule, RuleSource, check_size, check_supported, check_template, rewrite};
use crate::vocabulary::TERMS;
use crate::{Context, TextError, TriplePattern, Value};

/// A union is a chain, and planning recurses on it.
const BRANCHES_MAX: usize = 64;

#[derive(Debug)]
pub(crate) struct Shacl {
    pub core: Core,
    /// Why the rule has no body, so that `core` is run on each change.
    pub obstacle: Option<Inexpressible>,
    /// The rule reads who is an instance of these, and of their subclasses.
    classes: Vec<Value>,
}

pub(super) fn parse(source: RuleSource) -> Result<Rule, TextError> {
    let core = Core::parse(&source.text, &all_prefixes(&source.prefixes))?;
    let footprint = core.footprint();
    if footprint.writes.is_empty() {
        return Err(TextError::at(
            "",
            0,
            "the template is empty, so the rule concludes nothing",
        ));
    }
    let written =
        core.constructs()
            .and_then(|constructs| match <[Construct; 1]>::try_from(constructs) {
                Ok([only]) => single(&source, only),
                Err(several) => united(&source, several, &footprint),
            });
    let obstacle = written.as_ref().err().copied();
    let mut rule = written.unwrap_or_else(|_| unwritten(&source, &footprint));
    if obstacle.is_none() {
        check_supported(&source.text, &rule.body)?;
        check_template(&source.text, &rule.template, &rule.body)?;
    }
    let classes: Vec<Value> = footprint
        .classes
        .iter()
        .map(|class| Value::iri(class.as_str()))
        .collect();
    rule.shapes.extend(classes.iter().map(typed_as));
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

fn shapes_of(masks: &[Mask]) -> Vec<TriplePattern> {
    masks
        .iter()
        .map(|mask| mask.clone().map(|term| term.map(Value::from)))
        .collect()
}

fn single(source: &RuleSource, construct: Construct) -> Result<Rule, Inexpressible> {
    let mut body = construct.pattern;
    check_size("", &body).map_err(|_| Inexpressible::Size)?;
    rewrite::normalize(&mut body);
    check_size("", &body).map_err(|_| Inexpressible::Size)?;
    let volatility = Volatility::of(&body);
    // A class target does not read every type: if it did, any two rules that classify would be a cycle.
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
        shapes: shapes_read(Part::Pattern(&named)),
        base_iri: construct.base_iri,
        shacl: None,
        body,
        volatility,
    })
}

/// One branch for each triple of each template.
fn united(
    source: &RuleSource,
    constructs: Vec<Construct>,
    footprint: &Footprint,
) -> Result<Rule, Inexpressible> {
    if constructs
        .iter()
        .map(|construct| construct.template.len())
        .sum::<usize>()
        > BRANCHES_MAX
    {
        return Err(Inexpressible::Size);
    }
    // The rules may have variables of their own called ?subject, so these names come last.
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
    let mut rule = single(
        source,
        Construct {
            template: Vec::new(),
            pattern,
            base_iri: None,
        },
    )?;
    rule.template = Arc::new(Template::of_one_triple(
        &source.name,
        &shapes_of(&footprint.writes),
    ));
    Ok(rule)
}

fn unwritten(source: &RuleSource, footprint: &Footprint) -> Rule {
    let body = GraphPattern::default();
    Rule {
        source: source.clone(),
        template: Arc::new(Template::of_one_triple(
            &source.name,
            &shapes_of(&footprint.writes),
        )),
        volatility: Volatility {
            follows_clock: footprint.reads_clock,
            ..Volatility::of(&body)
        },
        shapes: shapes_of(&footprint.reads),
        base_iri: None,
        shacl: None,
        body,
    }
}

impl Rule {
    /// Turtle for the deduction shape of an envelope that gives this rule's conclusions. A SHACL
    /// rule is its own text, whose shapes are `core_shapes`.
    pub fn as_shacl_core(&self, shape_iri: &str) -> String {
        const SH: &str = "http://www.w3.org/ns/shacl#";
        if self.source.language == Language::Shacl {
            return self.source.text.clone();
        }
        let prefixes = all_prefixes(&self.source.prefixes);
        let declarations: String = prefixes
            .iter()
            .map(|(name, iri)| format!("PREFIX {name}: <{iri}>\n"))
            .collect();
        let lines = self.source.text.trim_end().split('\n').map(|line| {
            let quoted = Literal::new_simple_literal(line).to_string();
            format!("{}\n", &quoted[1..quoted.len() - 1])
        });
        let query: String = lines.collect();
        format!(
            "<{shape_iri}> a <{SH}NodeShape> ;\n  <{SH}targetNode> <{ONCE}> ;\n  <{SH}rule> [\n    a <{SH}SPARQLRule> ;\n    <{SH}construct> \"\"\"\n{declarations}{query}\"\"\" ] .\n"
        )
    }

    /// The IRIs of a SHACL rule's shapes whose rules run, for `edr:hasDeductionShape`.
    pub fn core_shapes(&self) -> Vec<String> {
        self.shacl
            .as_ref()
            .map(|shacl| shacl.core.shape_iris())
            .unwrap_or_default()
    }

    /// `shapes`, and the types that are subclasses in `context` of a class that the rule asks for.
    pub(crate) fn shapes_within(&self, context: &Context) -> Vec<TriplePattern> {
        let mut shapes = self.shapes.clone();
        let mut classes: Vec<&Value> = self.shacl.iter().flat_map(|shacl| &shacl.classes).collect();
        let mut seen: FxHashSet<&Value> = classes.iter().copied().collect();
        while let Some(class) = classes.pop() {
            let below = context.graph.matching([
                None,
                Some(Value::iri(rdfs::SUB_CLASS_OF.as_str())),
                Some(class.clone()),
            ]);
            for [subclass, ..] in below.filter(|[subclass, ..]| seen.insert(subclass)) {
                shapes.push(typed_as(subclass));
                classes.push(subclass);
            }
        }
        shapes
    }
}

//! Inlines the SHACL functions that are pure expressions of their arguments.

use leafward_sparql::walk::{Part, expressions_mut, rewrite_expression, rewrite_patterns};
use oxrdf::{Literal, NamedNode, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern};

use super::construct::{Inexpressible, Translated, query_pattern};
use super::translator::Translator;
use crate::algebra::{all, call, not, or_false};
use crate::model::{Form, variables_of};

/// Bounds an inlined expression, in which each use of a variable becomes a copy of its definition.
const PARTS_MAX: usize = 2_000;

type Definitions = Vec<(Variable, Expression)>;

fn size(expression: &Expression) -> usize {
    Part::Expression(expression).with_depths().count()
}

fn substituted(expression: &Expression, definitions: &Definitions) -> Translated<Expression> {
    let part = Part::Expression(expression);
    let is_defined = |name: &Variable| definitions.iter().any(|(defined, _)| defined == name);
    let asks_bound = part
        .expressions()
        .any(|part| matches!(part, Expression::Bound(_)));
    if part.has_exists()
        || part.is_random()
        || asks_bound
        || !part.variables().iter().all(is_defined)
    {
        return Err(Inexpressible::Function);
    }
    let largest = definitions
        .iter()
        .map(|(_, definition)| size(definition))
        .max();
    if size(expression) * largest.unwrap_or(1) > PARTS_MAX {
        return Err(Inexpressible::Size);
    }
    let mut expression = expression.clone();
    rewrite_expression(&mut expression, &mut |part| {
        if let Expression::Variable(name) = part
            && let Some((_, definition)) = definitions.iter().find(|(defined, _)| defined == name)
        {
            *part = definition.clone();
        }
    });
    Ok(expression)
}

/// Adds the pattern's BINDs to `definitions`, and returns its filters.
fn unfold(pattern: &GraphPattern, definitions: &mut Definitions) -> Translated<Vec<Expression>> {
    match pattern {
        GraphPattern::Bgp { patterns } if patterns.is_empty() => Ok(Vec::new()),
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => {
            let tests = unfold(inner, definitions)?;
            definitions.push((variable.clone(), substituted(expression, definitions)?));
            Ok(tests)
        }
        GraphPattern::Filter { expr, inner } => {
            let mut tests = unfold(inner, definitions)?;
            tests.push(substituted(expr, definitions)?);
            Ok(tests)
        }
        _ => Err(Inexpressible::Function),
    }
}

fn choose(test: Expression, then: Expression, otherwise: Expression) -> Expression {
    Expression::If(test.into(), then.into(), otherwise.into())
}

pub fn inline_calls(translator: &mut Translator<'_>, pattern: &mut GraphPattern) -> Translated<()> {
    let mut outcome = Ok(());
    let mut change = |part: &mut Expression| {
        if let Expression::FunctionCall(Function::Custom(name), arguments) = part
            && outcome.is_ok()
            && translator.model.functions.contains_key(name)
        {
            outcome = inline(translator, name, arguments.clone()).map(|inlined| *part = inlined);
        }
    };
    rewrite_patterns(pattern, &mut |part| {
        expressions_mut(part)
            .into_iter()
            .for_each(|expression| rewrite_expression(expression, &mut change));
    });
    outcome
}

pub fn inline(
    translator: &mut Translator<'_>,
    name: &NamedNode,
    arguments: Vec<Expression>,
) -> Translated<Expression> {
    let function = &translator.model.functions[name];
    let parameters = &function.parameters;
    let is_random = |argument: &Expression| Part::Expression(argument).is_random();
    if arguments.len() != parameters.len()
        || parameters.iter().any(|parameter| parameter.is_optional)
        || function.query.base_iri.is_some()
        || arguments.iter().any(is_random)
    {
        return Err(Inexpressible::Function);
    }
    let pattern =
        match translator.nested(|translator| query_pattern(translator, &function.query))? {
            GraphPattern::Project { inner, .. } => *inner,
            other => other,
        };
    // An unbound argument makes the call an error, even if the function's body does not use it.
    let has_value = |argument: &Expression| {
        let is_literal = call(Function::IsLiteral, argument.clone());
        Expression::Or(is_literal.clone().into(), not(is_literal).into())
    };
    let is_complete = all(arguments.iter().map(has_value).collect());
    let names = variables_of(parameters).into_iter();
    let mut definitions: Definitions = names.zip(arguments).collect();
    let tests = unfold(&pattern, &mut definitions)?;
    let no = || Expression::from(Literal::from(false));
    let result = match function.query.form {
        Form::Ask => or_false(choose(all(tests), Literal::from(true).into(), no())),
        _ if tests.is_empty() => {
            substituted(&function.query.variables[0].clone().into(), &definitions)?
        }
        _ => return Err(Inexpressible::Function),
    };
    Ok(choose(is_complete, result, no()))
}

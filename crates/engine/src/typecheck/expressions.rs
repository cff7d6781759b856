//! Infers the types of expressions, and warns of the operations that never have a value.

use oxrdf::Term;
use spargebra::algebra::{Expression, Function};

use super::bounds;
use super::checker::Checker;
use super::domain::Domain;
use super::kinds::*;
use super::patterns::{self, Binding, Need, Scope, as_variable, predicate_of, wanted_by};
use super::signatures::{misfit, overloads, result};
use super::text::Anchor;
use crate::Value;
use crate::expression::Operator;
use crate::rule::walk::{conjuncts, operands};
use crate::vocabulary::TERMS;

const SECONDS_ADVICE: &str = "turn the duration into a number with `lw:seconds(…)`";

/// Returns the value of a term, or of a negated number.
pub(super) fn constant_of(expression: &Expression) -> Option<Value> {
    match expression {
        Expression::NamedNode(iri) => Some(Term::from(iri.clone()).into()),
        Expression::Literal(literal) => Some(Term::from(literal.clone()).into()),
        Expression::UnaryMinus(inner) => Some(Value::Double(-constant_of(inner)?.as_f64()?)),
        _ => None,
    }
}

/// Returns the binding that a BIND of the expression makes.
pub(super) fn bind<'a>(
    checker: &mut Checker<'a>,
    expression: &'a Expression,
    scope: &Scope<'a>,
) -> Binding<'a> {
    match expression {
        Expression::Variable(name) if let Some(binding) = scope.get(name) => Binding {
            origin: binding.time_origin(),
            ..binding.clone()
        },
        Expression::NamedNode(_) | Expression::Literal(_) => {
            let value = constant_of(expression);
            Binding::new(value.map_or_else(Domain::any, Domain::of), true)
        }
        _ => Binding::new(infer(checker, expression, scope), false),
    }
}

/// Checks an expression whose truth is asked for by `sign`, which is a keyword or an operator.
pub(super) fn check_test<'a>(
    checker: &mut Checker<'a>,
    sign: &str,
    test: &'a Expression,
    scope: &Scope<'a>,
) {
    let kinds = infer(checker, test, scope).kinds();
    let (effect, advice) = if !kinds.overlaps(BOOLEAN | NUMBER | TEXT) {
        ("is neither true nor false", "compare it with something")
    } else if sign == "||" && kinds.is_within(TEXT | NUMBER) && constant_of(test).is_some() {
        let advice = "repeat the comparison on each side of `||`, or write `IN (…)`";
        ("is compared with nothing here", advice)
    } else if kinds.is_within(TEXT) && matches!(test, Expression::Variable(_)) {
        let advice = "compare it with a string, or give its sensor `type: boolean`";
        (
            "counts as true unless it is empty, even if it is \"false\" or \"off\"",
            advice,
        )
    } else {
        return;
    };
    let cause = format!("{} {effect}", describe(checker, test, kinds));
    checker.warn(&Anchor::of_operand(sign, test), cause, advice);
}

/// Returns the types of the expression's values. After a warning they are all types, so that one
/// mistake gives one warning.
pub(super) fn infer<'a>(
    checker: &mut Checker<'a>,
    expression: &'a Expression,
    scope: &Scope<'a>,
) -> Domain {
    let of_value = |domain: &Domain| {
        let kinds = domain.kinds();
        // The operators' treatment of other datatypes is not modelled.
        let kinds = if kinds.overlaps(OTHER) { ANY } else { kinds };
        Domain::open(kinds).measured_if(domain.is_measured())
    };
    let operands = operands(expression);
    let operator = match (expression, Operator::of(expression)) {
        (Expression::Variable(name), _) => {
            let binding = scope.get(name).filter(|_| !checker.is_type_tested(name));
            return binding.map_or_else(Domain::any, |binding| of_value(&binding.domain));
        }
        (Expression::Exists(pattern), _) => {
            patterns::check(checker, pattern, scope.clone(), Need::Optional);
            return Domain::open(BOOLEAN);
        }
        (_, Some(operator)) => operator,
        (_, None) => {
            let value = constant_of(expression).map(Domain::of);
            return value.map_or(Domain::open(BOOLEAN), |value| of_value(&value));
        }
    };
    let (sign, tests, values) = match operator {
        Operator::And => ("&&", conjuncts(expression), &[][..]),
        Operator::Or => ("||", operands.clone(), &[][..]),
        Operator::Not => ("!", operands.clone(), &[][..]),
        Operator::If => ("IF", operands[..1].to_vec(), &operands[1..]),
        _ => ("", Vec::new(), &operands[..]),
    };
    for test in tests {
        check_test(checker, sign, test, scope);
    }
    let domains = Vec::from_iter(values.iter().map(|value| infer(checker, value, scope)));
    let kinds = Vec::from_iter(domains.iter().map(Domain::kinds));
    match operator {
        Operator::And => bounds::check(checker, expression),
        Operator::Or => drop(bounds::check_either(checker, &operands)),
        Operator::If | Operator::Coalesce if !domains.is_empty() => {
            let mut either = Domain::default();
            domains.iter().for_each(|domain| either.add(domain));
            return either;
        }
        Operator::Equal | Operator::In => check_equality(checker, &operator, values, &kinds),
        _ => {}
    }
    let result = result(&overloads(&operator), &kinds);
    if result == NONE {
        explain(checker, &operator, values, &kinds);
        return Domain::any();
    }
    if let (Some(sign), [a, b], BOOLEAN) = (sign_of(&operator), values, result)
        && !matches!(operator, Operator::Equal | Operator::In)
    {
        let anchor = Anchor::of_operator(a, sign, b);
        check_each_subject(checker, a, kinds[1], &anchor, scope);
        check_each_subject(checker, b, kinds[0], &anchor, scope);
    }
    let is_measured = domains.iter().any(Domain::is_measured);
    Domain::open(result).measured_if(is_measured && !is_coarse(&operator, result))
}

/// Whether the result changes much less often than the operands do.
fn is_coarse(operator: &Operator, result: Kinds) -> bool {
    use Function::{Ceil, Floor, Round};
    result.is_within(BOOLEAN | INTEGER | DATE)
        || matches!(operator, Operator::Function(Ceil | Floor | Round))
        || *operator == Operator::Extension(leafward_sparql::values::Extension::StartOfDay)
}

pub(crate) fn sign_of(operator: &Operator) -> Option<&'static str> {
    Some(match operator {
        Operator::Equal => "=",
        Operator::In => "IN",
        Operator::Less => "<",
        Operator::LessOrEqual => "<=",
        Operator::Greater => ">",
        Operator::GreaterOrEqual => ">=",
        Operator::Add | Operator::Plus => "+",
        Operator::Subtract | Operator::Negate => "-",
        Operator::Multiply => "*",
        Operator::Divide => "/",
        _ => return None,
    })
}

/// Returns a phrase such as "a number (?t)".
pub(super) fn describe(checker: &Checker<'_>, operand: &Expression, kinds: Kinds) -> String {
    let (text, kinds) = (checker.text(), kinds.describe());
    match (operand, constant_of(operand)) {
        (_, Some(value)) => format!("{kinds} ({})", text.spell(&value)),
        (Expression::Variable(name), _) if text.has(name) => format!("{kinds} ({name})"),
        _ => kinds,
    }
}

fn check_equality(
    checker: &mut Checker<'_>,
    operator: &Operator,
    operands: &[&Expression],
    kinds: &[Kinds],
) {
    let mut pairs = operands.iter().zip(kinds);
    let Some((left, left_kinds)) = pairs.next() else {
        return;
    };
    // A list may have items of several types, for sensors of several types.
    let is_unequal = |(_, kinds): (_, &Kinds)| !kinds.overlaps(left_kinds.families());
    if let Some((right, right_kinds)) = pairs.clone().next()
        && pairs.all(is_unequal)
    {
        let cause = format!(
            "{} never equals {}",
            describe(checker, left, *left_kinds),
            describe(checker, right, *right_kinds)
        );
        let advice = advise_pair([left, right], [*left_kinds, *right_kinds]);
        let sign = sign_of(operator).unwrap_or_default();
        checker.warn(&Anchor::of_operator(left, sign, right), cause, advice);
    }
}

fn explain(
    checker: &mut Checker<'_>,
    operator: &Operator,
    operands: &[&Expression],
    kinds: &[Kinds],
) {
    let name = match (operator, sign_of(operator), operands) {
        (_, Some(sign), [a, b]) => {
            let (left, right) = (
                describe(checker, a, kinds[0]),
                describe(checker, b, kinds[1]),
            );
            let is_arithmetic = "+-*/".contains(sign);
            let has = |other: Kinds| kinds.iter().any(|kinds| kinds.is_within(other));
            let advice = if is_arithmetic && has(DURATION) {
                SECONDS_ADVICE.to_owned()
            } else if is_arithmetic && has(DATE_TIME) && has(NUMBER) {
                "write a duration, such as \"PT5M\"^^xsd:dayTimeDuration".to_owned()
            } else if is_arithmetic && kinds[0].families() == kinds[1].families() {
                advise_conversion(NUMBER, kinds[0], None)
            } else {
                advise_pair([a, b], [kinds[0], kinds[1]])
            };
            let cause = format!("`{sign}` between {left} and {right} is always an error");
            return checker.warn(&Anchor::of_operator(a, sign, b), cause, advice);
        }
        (_, Some(sign), _) => sign.to_owned(),
        (Operator::Extension(extension), ..) => extension.name().to_owned(),
        (Operator::Function(Function::Custom(iri)), ..) => {
            checker.text().spell(&Value::iri(iri.as_str()))
        }
        (Operator::Function(function), ..) => function.to_string(),
        _ => return,
    };
    let overloads = overloads(operator);
    let Some((index, wanted)) = overloads.first().and_then(|(all, _)| misfit(all, kinds)) else {
        return;
    };
    let given = describe(checker, operands[index], kinds[index]);
    let advice = if *operator == Operator::Function(Function::Adjust) && index == 1 {
        "for a zone with a name, write `lw:local(TIME, \"Europe/Paris\")`".to_owned()
    } else if kinds[index].is_within(DURATION) {
        SECONDS_ADVICE.to_owned()
    } else {
        advise_conversion(wanted, kinds[index], constant_of(operands[index]).as_ref())
    };
    let wanted = if wanted == INTEGER {
        "an integer".to_owned()
    } else {
        wanted.describe()
    };
    let cause =
        format!("{name} is always an error here, because it takes {wanted} and gets {given}");
    checker.warn(
        &Anchor::of_call(&name, operands.first().copied()),
        cause,
        advice,
    );
}

/// Advises on two operands that should have one type. A constant is the likelier mistake.
fn advise_pair([a, b]: [&Expression; 2], [a_kinds, b_kinds]: [Kinds; 2]) -> String {
    match (constant_of(a), constant_of(b)) {
        (Some(value), None) => advise_conversion(b_kinds, a_kinds, Some(&value)),
        (None, None) if a_kinds.is_within(TEXT) => advise_conversion(b_kinds, a_kinds, None),
        (_, value) => advise_conversion(a_kinds, b_kinds, value.as_ref()),
    }
}

/// Advises on a value of the `given` types, where one of the `wanted` types is needed. `value` is
/// there if it is a constant.
pub(super) fn advise_conversion(wanted: Kinds, given: Kinds, value: Option<&Value>) -> String {
    let is = |a: Kinds, b: Kinds| wanted.overlaps(a) && given.is_within(b);
    let is_constant = value.is_some();
    let advice = match () {
        () if is(DURATION, NUMBER) || is(NUMBER, DURATION) => SECONDS_ADVICE,
        () if is(NUMBER, TEXT) && is_constant => "write the number without quotes or a unit",
        () if is(BOOLEAN, ANY) && is_constant => "write `true` or `false`, without quotes",
        () if is(DURATION, TEXT) => "give it a datatype, as in \"PT5M\"^^xsd:dayTimeDuration",
        () if is(TIME, TEXT) && !wanted.overlaps(DATE_TIME) => {
            "give it a datatype, as in \"08:30:00\"^^xsd:time"
        }
        () if is(DATE_TIME, TIME) || is(TIME, DATE_TIME) => {
            "take the time of day with `lw:timeOfDay(lw:local(TIME, ZONE))`"
        }
        () if is(DATE_TIME, DATE) || is(DATE, DATE_TIME) => "take the date with `xsd:date(…)`",
        () if is(DATE_TIME | DATE, TEXT) && is_constant => {
            "give it a datatype, as in \"2026-03-09T08:00:00Z\"^^xsd:dateTime"
        }
        () if is(DATE_TIME, NUMBER | BOOLEAN) && !is_constant => {
            "a reading's time is the `sosa:resultTime` of its observation"
        }
        () if is(DATE_TIME, NUMBER) => "take a part of the time, as in `HOURS(…)`",
        () if is(NUMBER, TEXT) => {
            "give its sensor `type: number`, remove its quotes in the context, or write `xsd:double(…)`"
        }
        () if is(NUMBER, BOOLEAN) && !is_constant => "write `IF(…, 1, 0)` to count true as 1",
        () if is(NUMBER, BOOLEAN) => "give the sensor `type: boolean`, or write a number",
        () if is(TAGGED, STRING) && !wanted.overlaps(STRING) => "drop the tag with `STR(…)`",
        () if is(TEXT, ANY) && is_constant => "write it in quotes, or change the sensor's `type`",
        () if is(TEXT, ANY) => "convert it with `STR(…)`",
        () if is(RESOURCE, TEXT) => "write the IRI without quotes",
        () if is(INTEGER, NUMBER) => "convert it with `xsd:integer(…)`",
        () if given.is_within(RESOURCE) => {
            "use a value that the thing has, and not the thing itself"
        }
        () => "check the sensor's `type`, and the values in the context",
    };
    advice.to_owned()
}

/// Warns if a comparison has a value for some subjects of a property, and is an error for others.
fn check_each_subject<'a>(
    checker: &mut Checker<'a>,
    operand: &Expression,
    other: Kinds,
    anchor: &Anchor,
    scope: &Scope<'a>,
) -> Option<()> {
    let Expression::Variable(name) = operand else {
        return None;
    };
    let binding = scope.get(name)?;
    let odd = binding.domain.kinds() - other.families() - OTHER;
    let triple = binding.origin.filter(|_| odd != NONE)?;
    let predicate = predicate_of(triple).filter(|it| *it != TERMS.has_simple_result)?;
    let subject = as_variable(&triple.subject).filter(|it| scope.contains_key(it))?;
    if checker.is_type_tested(name) || checker.is_restricted(subject) {
        return None;
    }
    let [subjects, predicates, _] = wanted_by(checker, triple, scope);
    let matches = checker.matching(&[subjects, predicates, Domain::open(odd)]);
    if matches.is_empty() || matches.is_approximate || !matches.rules.is_empty() {
        return None;
    }
    let (text, given) = (checker.text(), matches.domains[2].kinds());
    let cause = format!(
        "this comparison is always an error for {}, whose `{}` is {}",
        text.list_terms(matches.domains[0].terms()),
        text.spell(&predicate),
        given.describe()
    );
    checker.warn(anchor, cause, advise_conversion(other, given, None));
    Some(())
}

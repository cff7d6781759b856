//! Applies an operator or a function to values. spareval is asked only where it follows the
//! standard.

use std::cmp::Ordering;

use oxrdf::vocab::xsd;
use oxrdf::{NamedNode, Term, Variable};
use oxsdatatypes::Duration;
use spareval::ExpressionTerm::{
    self, BlankNode, BooleanLiteral, DateLiteral, DateTimeLiteral, DayTimeDurationLiteral,
    DurationLiteral, LangStringLiteral, OtherTypedLiteral, StringLiteral, TimeLiteral,
    YearMonthDurationLiteral,
};
use spareval::QueryEvaluator;
use spargebra::algebra::{Expression, Function};

use super::{Extension, Number, Regex, UNBOUND};

#[derive(Clone, Debug, PartialEq)]
pub enum Operator {
    And,
    Or,
    Not,
    If,
    Coalesce,
    In,
    SameTerm,
    Equal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Plus,
    Negate,
    Function(Function),
    Extension(Extension),
}

impl Operator {
    /// Returns the outermost operator, unless the expression is a term, a variable, BOUND or EXISTS.
    pub fn of(expression: &Expression) -> Option<Operator> {
        Some(match expression {
            Expression::NamedNode(_)
            | Expression::Literal(_)
            | Expression::Variable(_)
            | Expression::Bound(_)
            | Expression::Exists(_) => return None,
            Expression::And(..) => Operator::And,
            Expression::Or(..) => Operator::Or,
            Expression::Not(_) => Operator::Not,
            Expression::If(..) => Operator::If,
            Expression::Coalesce(_) => Operator::Coalesce,
            Expression::In(..) => Operator::In,
            Expression::SameTerm(..) => Operator::SameTerm,
            Expression::Equal(..) => Operator::Equal,
            Expression::Less(..) => Operator::Less,
            Expression::LessOrEqual(..) => Operator::LessOrEqual,
            Expression::Greater(..) => Operator::Greater,
            Expression::GreaterOrEqual(..) => Operator::GreaterOrEqual,
            Expression::Add(..) => Operator::Add,
            Expression::Subtract(..) => Operator::Subtract,
            Expression::Multiply(..) => Operator::Multiply,
            Expression::Divide(..) => Operator::Divide,
            Expression::UnaryPlus(_) => Operator::Plus,
            Expression::UnaryMinus(_) => Operator::Negate,
            Expression::FunctionCall(Function::Custom(name), _)
                if let Some(extension) = Extension::of(name) =>
            {
                Operator::Extension(extension)
            }
            Expression::FunctionCall(function, _) => Operator::Function(function.clone()),
        })
    }
}

/// Returns `None` where SPARQL gives an error, and where CONCAT or REPLACE would give more than
/// `text_max_bytes`.
///
/// The logical operators, IF and COALESCE tolerate errors in their operands, so each evaluator
/// applies them itself. An item of IN that is an error must be passed as [`UNBOUND`].
pub fn apply(
    operator: &Operator,
    operands: &[ExpressionTerm],
    text_max_bytes: usize,
) -> Option<ExpressionTerm> {
    let truth = match (operator, operands) {
        (Operator::SameTerm, [a, b]) => Term::from(a.clone()) == Term::from(b.clone()),
        (Operator::Equal, [a, b]) => equals(a, b)?,
        (Operator::In, [needle, list @ ..]) => is_in(needle, list)?,
        (Operator::Less, [a, b]) => compares(a, b, Ordering::is_lt)?,
        (Operator::LessOrEqual, [a, b]) => compares(a, b, Ordering::is_le)?,
        (Operator::Greater, [a, b]) => compares(a, b, Ordering::is_gt)?,
        (Operator::GreaterOrEqual, [a, b]) => compares(a, b, Ordering::is_ge)?,
        (Operator::Add, [a, b]) => return add(a, b),
        (Operator::Multiply, [a, b]) => return Some(Number::of(a)?.times(Number::of(b)?)?.into()),
        (Operator::Divide, [a, b]) => {
            return Some(Number::of(a)?.divided_by(Number::of(b)?)?.into());
        }
        (Operator::Function(Function::Regex), [text, pattern, flags @ ..]) => {
            compiled(pattern, flags)?.is_match(text_of(text)?.0)
        }
        (Operator::Function(Function::Replace), [text, pattern, replacement, flags @ ..]) => {
            let ((text, language), regex) = (text_of(text)?, compiled(pattern, flags)?);
            let replaced = regex.replace(text, simple_text(replacement)?, text_max_bytes)?;
            return Some(literal(replaced, language));
        }
        (Operator::Function(Function::Concat), _) => return concat(operands, text_max_bytes),
        (Operator::Function(Function::Custom(datatype)), [value]) => return cast(value, datatype),
        (Operator::Extension(extension), _) => return extension.apply(operands),
        _ => return by_spareval(operator, operands),
    };
    Some(truth.into())
}

pub fn effective_boolean_value(term: &ExpressionTerm) -> Option<bool> {
    match term {
        BooleanLiteral(truth) => Some((*truth).into()),
        StringLiteral(value) | LangStringLiteral { value, .. } => Some(!value.is_empty()),
        // An invalid number or boolean is false. A valid number gets here if it has too many digits.
        OtherTypedLiteral { value, datatype } => {
            let digits = value.strip_prefix(['+', '-']).unwrap_or(value);
            let digits = match datatype.as_ref() {
                xsd::BOOLEAN | xsd::FLOAT | xsd::DOUBLE => return Some(false),
                xsd::DECIMAL => digits.replacen('.', "", 1),
                _ if is_integer_type(datatype) => digits.to_owned(),
                _ => return None,
            };
            Some(digits.bytes().all(|c| c.is_ascii_digit()) && digits.bytes().any(|c| c != b'0'))
        }
        _ => Number::of(term).map(|number| number.to_f64().abs() > 0.0),
    }
}

fn is_integer_type(datatype: &NamedNode) -> bool {
    let one = oxrdf::Literal::new_typed_literal("1", datatype.clone());
    matches!(Term::from(one).into(), ExpressionTerm::IntegerLiteral(_))
}

pub(super) fn duration_of(term: &ExpressionTerm) -> Option<Duration> {
    match term {
        DurationLiteral(value) => Some(*value),
        DayTimeDurationLiteral(value) => Some((*value).into()),
        YearMonthDurationLiteral(value) => Some((*value).into()),
        _ => None,
    }
}

fn equals(a: &ExpressionTerm, b: &ExpressionTerm) -> Option<bool> {
    if let (Some(a), Some(b)) = (Number::of(a), Number::of(b)) {
        return Some(a.compare(b) == Some(Ordering::Equal));
    }
    if let (Some(a), Some(b)) = (duration_of(a), duration_of(b)) {
        return Some(a == b);
    }
    match (a, b) {
        (ExpressionTerm::NamedNode(_) | BlankNode(_) | LangStringLiteral { .. }, _)
        | (_, ExpressionTerm::NamedNode(_) | BlankNode(_) | LangStringLiteral { .. }) => {
            Some(a == b)
        }
        // Two different literals may have the same value in a datatype that is not known.
        (OtherTypedLiteral { .. }, _) | (_, OtherTypedLiteral { .. }) => (a == b).then_some(true),
        _ => Some(a == b),
    }
}

fn is_in(needle: &ExpressionTerm, list: &[ExpressionTerm]) -> Option<bool> {
    let mut answer = Some(false);
    for item in list {
        let is_error = matches!(item, ExpressionTerm::NamedNode(iri) if *iri == UNBOUND);
        match equals(needle, item).filter(|_| !is_error) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => answer = None,
        }
    }
    answer
}

fn compares(a: &ExpressionTerm, b: &ExpressionTerm, accepts: fn(Ordering) -> bool) -> Option<bool> {
    if let (Some(a), Some(b)) = (Number::of(a), Number::of(b)) {
        // A comparison with NaN is false, and not an error.
        return Some(a.compare(b).is_some_and(accepts));
    }
    let order = match (a, b) {
        (BooleanLiteral(a), BooleanLiteral(b)) => bool::from(*a).cmp(&bool::from(*b)),
        (DateTimeLiteral(a), DateTimeLiteral(b)) => a.partial_cmp(b)?,
        (DateLiteral(a), DateLiteral(b)) => a.partial_cmp(b)?,
        (TimeLiteral(a), TimeLiteral(b)) => a.partial_cmp(b)?,
        (DayTimeDurationLiteral(a), DayTimeDurationLiteral(b)) => a.partial_cmp(b)?,
        _ => match (text_of(a), text_of(b)) {
            (Some(a), Some(b)) if a.1 == b.1 => a.0.cmp(b.0),
            _ => duration_of(a)?.partial_cmp(&duration_of(b)?)?,
        },
    };
    Some(accepts(order))
}

fn add(a: &ExpressionTerm, b: &ExpressionTerm) -> Option<ExpressionTerm> {
    if let (Some(a), Some(b)) = (Number::of(a), Number::of(b)) {
        return a.plus(b).map(Into::into);
    }
    // spareval adds a duration to a time only if the duration is the second operand.
    let operands = if duration_of(b).is_some() {
        [a, b]
    } else {
        [b, a]
    };
    by_spareval(&Operator::Add, &operands.map(Clone::clone))
}

/// Returns the text and the language of a string.
fn text_of(term: &ExpressionTerm) -> Option<(&str, Option<&str>)> {
    match term {
        StringLiteral(value) => Some((value, None)),
        LangStringLiteral { value, language } => Some((value, Some(language))),
        _ => None,
    }
}

fn simple_text(term: &ExpressionTerm) -> Option<&str> {
    let (text, language) = text_of(term)?;
    language.is_none().then_some(text)
}

fn literal(value: String, language: Option<&str>) -> ExpressionTerm {
    match language.map(str::to_owned) {
        Some(language) => LangStringLiteral { value, language },
        None => StringLiteral(value),
    }
}

fn compiled(pattern: &ExpressionTerm, flags: &[ExpressionTerm]) -> Option<std::sync::Arc<Regex>> {
    let flags = flags.first().map_or(Some(""), simple_text)?;
    Regex::cached(simple_text(pattern)?, flags).ok()
}

fn concat(operands: &[ExpressionTerm], text_max_bytes: usize) -> Option<ExpressionTerm> {
    let parts: Vec<_> = operands.iter().map(text_of).collect::<Option<_>>()?;
    let language = parts.first().and_then(|(_, language)| *language);
    let common = language.filter(|_| parts.iter().all(|(_, other)| *other == language));
    let texts = parts.iter().map(|(text, _)| *text);
    (texts.clone().map(str::len).sum::<usize>() <= text_max_bytes)
        .then(|| literal(texts.collect(), common))
}

fn cast(value: &ExpressionTerm, datatype: &NamedNode) -> Option<ExpressionTerm> {
    let operand = match (datatype.as_ref(), value, Number::of(value)) {
        (xsd::INTEGER, _, Some(number)) => return number.to_integer().map(Into::into),
        (xsd::DECIMAL, _, Some(number)) => return number.to_decimal().map(Into::into),
        (target, StringLiteral(text), _) if target != xsd::STRING => {
            let text = text.trim_matches([' ', '\t', '\n', '\r']);
            // Rust would also read "inf", "infinity" and "nan".
            let is_misspelled = matches!(target, xsd::FLOAT | xsd::DOUBLE)
                && text.contains(['n', 'N'])
                && !["INF", "+INF", "-INF", "NaN"].contains(&text);
            (!is_misspelled).then(|| StringLiteral(text.to_owned()))?
        }
        _ => value.clone(),
    };
    let function = Function::Custom(datatype.clone());
    by_spareval(&Operator::Function(function), &[operand])
}

fn by_spareval(operator: &Operator, values: &[ExpressionTerm]) -> Option<ExpressionTerm> {
    use sparopt::algebra::Expression;
    let variables: Vec<Variable> = (0..values.len())
        .map(|index| Variable::new_unchecked(format!("v{index}")))
        .collect();
    let mut operands = variables.iter().cloned().map(Expression::Variable);
    let mut next = || operands.next().map(Box::new);
    let expression = match operator {
        Operator::Add => Expression::Add(next()?, next()?),
        Operator::Subtract => Expression::Subtract(next()?, next()?),
        Operator::Plus => Expression::UnaryPlus(next()?),
        Operator::Negate => Expression::UnaryMinus(next()?),
        Operator::Function(function) => {
            Expression::FunctionCall(function.clone(), operands.collect())
        }
        _ => return None,
    };
    let bindings = variables.iter().zip(values.iter().cloned().map(Term::from));
    let result = QueryEvaluator::new().evaluate_expression(&expression, bindings);
    result.map(Into::into)
}

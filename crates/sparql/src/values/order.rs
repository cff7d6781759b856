//! Defines the order of ORDER BY, MIN, MAX, SAMPLE and GROUP_CONCAT.
//!
//! It agrees with `<` wherever that has a value. Elsewhere it is blank nodes, IRIs, numbers,
//! booleans, dates, date-times, durations, strings, times, and then other literals. NaN is the
//! greatest number, and a time without a zone counts as UTC.

use std::cmp::Ordering;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, Term};
use oxsdatatypes::{DateTime, Decimal, Duration};
use spareval::ExpressionTerm;

use super::Number;
use super::operator::duration_of;

/// Orders any two terms. Only identical terms are equal.
pub fn total_order(a: &Term, b: &Term) -> Ordering {
    fn spelling(literal: &Literal) -> (&str, &str, Option<&str>) {
        let datatype = literal.datatype().as_str();
        (datatype, literal.value(), literal.language())
    }
    match (a, b) {
        (Term::NamedNode(a), Term::NamedNode(b)) => a.as_str().cmp(b.as_str()),
        (Term::Literal(a), Term::Literal(b)) => {
            by_value(a, b).then_with(|| spelling(a).cmp(&spelling(b)))
        }
        _ => sort_key(a.clone()).cmp(&sort_key(b.clone())),
    }
}

/// Compares as the sort keys do, but builds none for the types that are common in a window.
fn by_value(a: &Literal, b: &Literal) -> Ordering {
    let instant = |literal: &Literal| {
        let time: DateTime = literal.value().parse().ok()?;
        Some(seconds_in(&time.to_be_bytes()))
    };
    match (a.datatype(), b.datatype()) {
        (xsd::STRING, xsd::STRING) => a.value().cmp(b.value()),
        (xsd::DATE_TIME, xsd::DATE_TIME) if let (Some(a), Some(b)) = (instant(a), instant(b)) => {
            a.cmp(&b)
        }
        _ => sort_key(a.clone().into()).cmp(&sort_key(b.clone().into())),
    }
}

/// Returns a string that sorts as the term does. Equal values, such as `1` and `1.0`, have one key,
/// so that the next key of an ORDER BY decides between them.
pub(crate) fn sort_key(term: Term) -> String {
    use ExpressionTerm::*;
    let of_time = |bytes: &[u8]| number_key(Number::Decimal(seconds_in(bytes)));
    match ExpressionTerm::from(term) {
        BlankNode(node) => format!("0{}", node.as_str()),
        NamedNode(iri) => format!("1{}", iri.as_str()),
        term if let Some(number) = Number::of(&term) => format!("2{}", number_key(number)),
        BooleanLiteral(truth) => format!("3{truth}"),
        DateLiteral(date) => format!("4{}", of_time(&date.to_be_bytes())),
        DateTimeLiteral(time) => format!("5{}", of_time(&time.to_be_bytes())),
        term if let Some(duration) = duration_of(&term) => {
            format!("6{}", number_key(Number::Decimal(mean_seconds(duration))))
        }
        StringLiteral(value) | LangStringLiteral { value, .. } => format!("7{value}"),
        TimeLiteral(time) => format!("8{}", of_time(&time.to_be_bytes())),
        other => match Term::from(other) {
            Term::Literal(literal) => format!("9{}{}", literal.datatype(), literal.value()),
            other => format!("9{other}"),
        },
    }
}

/// Reads the seconds with which oxsdatatypes' binary form of a time begins. No method returns them.
pub(super) fn seconds_in(bytes: &[u8]) -> Decimal {
    Decimal::from_be_bytes(bytes.first_chunk().copied().unwrap_or_default())
}

/// Returns the length of a duration, if each month has the Gregorian calendar's mean length.
fn mean_seconds(duration: Duration) -> Decimal {
    const MONTH_SECONDS: i64 = 2_629_746;
    let months = duration.years() * 12 + duration.months();
    let rest = seconds_in(&duration.to_be_bytes()[8..]);
    let total = Decimal::from(months).checked_mul(MONTH_SECONDS);
    let beyond = if months < 0 {
        Decimal::MIN
    } else {
        Decimal::MAX
    };
    let total = total.and_then(|total| total.checked_add(rest));
    total.unwrap_or(beyond)
}

/// Encodes the sign, the magnitude and the digits of a number as it is printed. Comparing numbers
/// of different types by promotion would not be transitive.
fn number_key(number: Number) -> String {
    let printed = match number {
        Number::Integer(value) => value.to_string(),
        Number::Decimal(value) => value.to_string(),
        _ => match number.to_f64() {
            f64::NEG_INFINITY => return "0".to_owned(),
            f64::INFINITY => return "4".to_owned(),
            value if value.is_nan() => return "5".to_owned(),
            value => value.to_string(),
        },
    };
    let unsigned = printed.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let all = [whole, fraction].concat();
    let digits = all.trim_start_matches('0');
    // A double has fewer than 500 digits on either side of the point.
    let magnitude = 500 + digits.len() - fraction.len();
    let key = format!("{magnitude:03}{}", digits.trim_end_matches('0'));
    if digits.is_empty() {
        "2".to_owned()
    } else if printed.starts_with('-') {
        let complement = key.bytes().map(|digit| char::from(b'9' - (digit - b'0')));
        format!("1{}~", String::from_iter(complement))
    } else {
        format!("3{key}")
    }
}

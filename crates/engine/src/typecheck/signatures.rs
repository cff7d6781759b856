//! Lists the types that SPARQL's operators and functions take and give.
//!
//! The lists may allow more than has a value, but never less. A test compares them with the
//! evaluator.

use leafward_sparql::values::Extension;
use spargebra::algebra::Function;

use super::kinds::*;
use crate::expression::Operator;

/// The types of the parameters and of the result. Further arguments have the last parameter's types.
pub(super) type Overload = (Vec<Kinds>, Kinds);

/// Returns the types of the result, which are none if the arguments fit no overload.
pub(super) fn result(overloads: &[Overload], arguments: &[Kinds]) -> Kinds {
    let fitting =
        (overloads.iter()).filter(|(parameters, _)| misfit(parameters, arguments).is_none());
    fitting.fold(NONE, |all, (_, result)| all | *result)
}

/// Returns the position of the first argument that does not fit, and the types that would.
pub(super) fn misfit(parameters: &[Kinds], arguments: &[Kinds]) -> Option<(usize, Kinds)> {
    let parameters = parameters
        .iter()
        .chain(parameters.last().into_iter().cycle());
    let mut pairs = parameters.zip(arguments).enumerate();
    pairs
        .find_map(|(index, (wanted, given))| (!given.overlaps(*wanted)).then_some((index, *wanted)))
}

/// The logical operators, IF, COALESCE and IN tolerate errors in their operands, so their overloads
/// say nothing.
pub(super) fn overloads(operator: &Operator) -> Vec<Overload> {
    let alike = |all: &[Kinds], result: fn(Kinds) -> Kinds| {
        Vec::from_iter(all.iter().map(|kinds| (vec![*kinds], result(*kinds))))
    };
    let instants = [DATE_TIME, DATE, TIME];
    let shifted = instants.map(|instant| (vec![instant, DURATION], instant));
    match operator {
        Operator::Less | Operator::LessOrEqual | Operator::Greater | Operator::GreaterOrEqual => {
            let ordered = [
                NUMBER, BOOLEAN, STRING, TAGGED, DATE_TIME, DATE, TIME, DURATION,
            ];
            alike(&ordered, |_| BOOLEAN)
        }
        Operator::Add => {
            let swapped = instants.map(|instant| (vec![DURATION, instant], instant));
            [&alike(&[NUMBER, DURATION], |it| it)[..], &shifted, &swapped].concat()
        }
        Operator::Subtract => {
            let differences = alike(&instants, |_| DURATION);
            [
                &alike(&[NUMBER, DURATION], |it| it)[..],
                &shifted,
                &differences,
            ]
            .concat()
        }
        Operator::Multiply | Operator::Divide => alike(&[NUMBER], |it| it),
        Operator::Plus | Operator::Negate => alike(&[NUMBER, DURATION], |it| it),
        Operator::Function(function) => vec![of_function(function)],
        Operator::Extension(extension) => vec![of_extension(*extension)],
        Operator::If | Operator::Coalesce => vec![(vec![ANY], ANY)],
        _ => vec![(vec![ANY], BOOLEAN)],
    }
}

fn of_function(function: &Function) -> Overload {
    use Function::*;
    let instant = DATE_TIME | DATE | TIME;
    let (parameters, result): (&[Kinds], _) = match function {
        Str => (&[ANY], STRING),
        Lang => (&[ANY - RESOURCE], STRING),
        Datatype => (&[ANY - RESOURCE], RESOURCE),
        Iri => (&[STRING | RESOURCE], RESOURCE),
        BNode | Uuid => (&[ANY], RESOURCE),
        StrUuid => (&[], STRING),
        Rand => (&[], DOUBLE),
        Now => (&[], DATE_TIME),
        IsIri | IsBlank | IsLiteral | IsNumeric => (&[ANY], BOOLEAN),
        Abs | Ceil | Floor | Round => (&[NUMBER], NUMBER),
        Concat | Replace | UCase | LCase | StrBefore | StrAfter => (&[TEXT], TEXT),
        SubStr => (&[TEXT, INTEGER], TEXT),
        StrLen => (&[TEXT], INTEGER),
        Contains | StrStarts | StrEnds | Regex | LangMatches => (&[TEXT], BOOLEAN),
        EncodeForUri | Md5 | Sha1 | Sha256 | Sha384 | Sha512 => (&[TEXT], STRING),
        StrLang => (&[STRING], TAGGED),
        StrDt => (&[STRING, RESOURCE], ANY),
        Year | Month | Day => (&[DATE_TIME | DATE], INTEGER),
        Hours | Minutes => (&[DATE_TIME | TIME], INTEGER),
        Seconds => (&[DATE_TIME | TIME], DECIMAL),
        Timezone => (&[instant], DURATION),
        Tz => (&[instant], STRING),
        Adjust => (&[instant, DURATION], instant),
        Custom(datatype) => return of_cast(Kinds::of_datatype(datatype.as_ref())),
        #[allow(unreachable_patterns)]
        _ => (&[ANY], ANY),
    };
    (parameters.to_vec(), result)
}

fn of_cast(target: Kinds) -> Overload {
    let sources = match target {
        INTEGER | DECIMAL | DOUBLE | BOOLEAN => NUMBER | BOOLEAN | STRING,
        DATE_TIME | DATE => DATE_TIME | DATE | STRING,
        TIME => DATE_TIME | TIME | STRING,
        DURATION => DURATION | STRING,
        STRING => ANY,
        _ => return (vec![ANY], ANY),
    };
    (vec![sources], target)
}

fn of_extension(extension: Extension) -> Overload {
    match extension {
        Extension::Local | Extension::StartOfDay => (vec![DATE_TIME, STRING], DATE_TIME),
        Extension::TimeOfDay => (vec![DATE_TIME], TIME),
        Extension::Weekday => (vec![DATE_TIME | DATE], INTEGER),
        Extension::Seconds => (vec![DURATION], DECIMAL),
        Extension::Math(_) => (vec![NUMBER], DOUBLE),
    }
}

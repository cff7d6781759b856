//! Names the functions and aggregates that Leafward adds to SPARQL, and applies the functions.

use oxrdf::NamedNode;
use spareval::ExpressionTerm::{self, DateLiteral, DateTimeLiteral};

use super::operator::duration_of;
use super::{Number, calendar};

/// The namespace of the built-in prefix `lw:`.
pub const LEAFWARD_NAMESPACE: &str = "urn:leafward:vocabulary:";
/// The namespace of the built-in prefix `math:`, which is XPath's.
pub const MATH_NAMESPACE: &str = "http://www.w3.org/2005/xpath-functions/math#";

/// A function beyond those of SPARQL 1.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    Local,
    StartOfDay,
    TimeOfDay,
    Weekday,
    Seconds,
    Math(Math),
}

/// A function of XPath, which takes any numbers and gives a double.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Math {
    Pi,
    Sqrt,
    Log,
    Log10,
    Exp,
    Exp10,
    Pow,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Atan2,
}

/// An aggregate beyond those of SPARQL 1.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statistic {
    StandardDeviation,
    Median,
    Percentile(u8),
    /// The argument is an observation, and not a value.
    Trend(Trend),
}

/// An aggregate of observations in order of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    First,
    Last,
    Previous,
    Changes,
    Rate,
    Increase,
    TimeAverage,
}

/// Each function with its prefixed name, and the names of its parameters for messages.
pub(crate) const EXTENSIONS: [(&str, Extension, &[&str]); 19] = [
    ("lw:local", Extension::Local, &["TIME", "ZONE"]),
    ("lw:startOfDay", Extension::StartOfDay, &["TIME", "ZONE"]),
    ("lw:timeOfDay", Extension::TimeOfDay, &["TIME"]),
    ("lw:weekday", Extension::Weekday, &["TIME"]),
    ("lw:seconds", Extension::Seconds, &["DURATION"]),
    ("math:pi", Extension::Math(Math::Pi), &[]),
    ("math:sqrt", Extension::Math(Math::Sqrt), &["NUMBER"]),
    ("math:log", Extension::Math(Math::Log), &["NUMBER"]),
    ("math:log10", Extension::Math(Math::Log10), &["NUMBER"]),
    ("math:exp", Extension::Math(Math::Exp), &["NUMBER"]),
    ("math:exp10", Extension::Math(Math::Exp10), &["NUMBER"]),
    (
        "math:pow",
        Extension::Math(Math::Pow),
        &["BASE", "EXPONENT"],
    ),
    ("math:sin", Extension::Math(Math::Sin), &["RADIANS"]),
    ("math:cos", Extension::Math(Math::Cos), &["RADIANS"]),
    ("math:tan", Extension::Math(Math::Tan), &["RADIANS"]),
    ("math:asin", Extension::Math(Math::Asin), &["NUMBER"]),
    ("math:acos", Extension::Math(Math::Acos), &["NUMBER"]),
    ("math:atan", Extension::Math(Math::Atan), &["NUMBER"]),
    ("math:atan2", Extension::Math(Math::Atan2), &["Y", "X"]),
];

/// Each aggregate with its prefixed name.
pub(crate) const STATISTICS: [(&str, Statistic); 12] = [
    ("lw:stddev", Statistic::StandardDeviation),
    ("lw:median", Statistic::Median),
    ("lw:p90", Statistic::Percentile(90)),
    ("lw:p95", Statistic::Percentile(95)),
    ("lw:p99", Statistic::Percentile(99)),
    ("lw:first", Statistic::Trend(Trend::First)),
    ("lw:last", Statistic::Trend(Trend::Last)),
    ("lw:previous", Statistic::Trend(Trend::Previous)),
    ("lw:changes", Statistic::Trend(Trend::Changes)),
    ("lw:rate", Statistic::Trend(Trend::Rate)),
    ("lw:increase", Statistic::Trend(Trend::Increase)),
    ("lw:timeAverage", Statistic::Trend(Trend::TimeAverage)),
];

/// Shortens an IRI with `lw:` or `math:`, if it is in the namespace of either.
pub(crate) fn prefixed_name(iri: &str) -> Option<String> {
    [("lw", LEAFWARD_NAMESPACE), ("math", MATH_NAMESPACE)]
        .into_iter()
        .find_map(|(prefix, namespace)| Some(format!("{prefix}:{}", iri.strip_prefix(namespace)?)))
}

impl Extension {
    pub fn of(iri: &NamedNode) -> Option<Self> {
        let wanted = prefixed_name(iri.as_str())?;
        let found = EXTENSIONS.iter().find(|(name, ..)| *name == wanted);
        found.map(|(_, extension, _)| *extension)
    }

    /// Returns the prefixed name, such as `lw:local`.
    pub fn name(self) -> &'static str {
        let found = EXTENSIONS.iter().find(|(_, other, _)| *other == self);
        found.map_or("", |(name, ..)| name)
    }

    pub(super) fn apply(self, operands: &[ExpressionTerm]) -> Option<ExpressionTerm> {
        Some(match (self, operands) {
            (Extension::Local, [DateTimeLiteral(time), zone]) => {
                DateTimeLiteral(calendar::local(*time, zone)?)
            }
            (Extension::StartOfDay, [DateTimeLiteral(time), zone]) => {
                DateTimeLiteral(calendar::start_of_day(*time, zone)?)
            }
            (Extension::TimeOfDay, [DateTimeLiteral(time)]) => {
                ExpressionTerm::TimeLiteral(time.adjust(None)?.into())
            }
            (Extension::Weekday, [DateTimeLiteral(time)]) => calendar::weekday(*time)?.into(),
            (Extension::Weekday, [DateLiteral(date)]) => {
                calendar::weekday((*date).try_into().ok()?)?.into()
            }
            (Extension::Seconds, [duration]) => calendar::seconds(duration_of(duration)?)?.into(),
            (Extension::Math(function), _) => Number::Double(function.apply(operands)?).into(),
            _ => return None,
        })
    }
}

impl Math {
    fn apply(self, operands: &[ExpressionTerm]) -> Option<f64> {
        let number = |index: usize| Some(Number::of(operands.get(index)?)?.to_f64());
        Some(match self {
            Math::Pi => std::f64::consts::PI,
            Math::Sqrt => number(0)?.sqrt(),
            Math::Log => number(0)?.ln(),
            Math::Log10 => number(0)?.log10(),
            Math::Exp => number(0)?.exp(),
            Math::Exp10 => 10_f64.powf(number(0)?),
            Math::Pow => number(0)?.powf(number(1)?),
            Math::Sin => number(0)?.sin(),
            Math::Cos => number(0)?.cos(),
            Math::Tan => number(0)?.tan(),
            Math::Asin => number(0)?.asin(),
            Math::Acos => number(0)?.acos(),
            Math::Atan => number(0)?.atan(),
            Math::Atan2 => number(0)?.atan2(number(1)?),
        })
    }
}

impl Statistic {
    pub fn of(iri: &NamedNode) -> Option<Self> {
        let wanted = prefixed_name(iri.as_str())?;
        let found = STATISTICS.iter().find(|(name, _)| *name == wanted);
        found.map(|(_, statistic)| *statistic)
    }

    /// Returns the prefixed name, such as `lw:median`.
    pub fn name(self) -> &'static str {
        let found = STATISTICS.iter().find(|(_, other)| *other == self);
        found.map_or("", |(name, _)| name)
    }

    /// Whether the result can be one of the values, unchanged.
    pub fn selects_a_value(self) -> bool {
        matches!(
            self,
            Statistic::Median
                | Statistic::Percentile(_)
                | Statistic::Trend(Trend::First | Trend::Last | Trend::Previous)
        )
    }
}

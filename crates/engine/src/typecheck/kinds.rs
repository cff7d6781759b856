//! Represents a set of the types that SPARQL's operators tell apart.

use std::ops::{BitAnd, BitOr, Sub};

use oxrdf::NamedNodeRef;
use oxrdf::vocab::{rdf, xsd};

use crate::{Value, ValueType};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Kinds(u16);

pub(super) const NONE: Kinds = Kinds(0);
/// An IRI or a blank node.
pub(super) const RESOURCE: Kinds = Kinds(1);
pub(super) const INTEGER: Kinds = Kinds(1 << 1);
/// A decimal or a float.
pub(super) const DECIMAL: Kinds = Kinds(1 << 2);
pub(super) const DOUBLE: Kinds = Kinds(1 << 3);
pub(super) const BOOLEAN: Kinds = Kinds(1 << 4);
pub(super) const STRING: Kinds = Kinds(1 << 5);
/// A string with a language tag.
pub(super) const TAGGED: Kinds = Kinds(1 << 6);
pub(super) const DATE_TIME: Kinds = Kinds(1 << 7);
pub(super) const DATE: Kinds = Kinds(1 << 8);
pub(super) const TIME: Kinds = Kinds(1 << 9);
pub(super) const DURATION: Kinds = Kinds(1 << 10);
/// A literal of any other datatype.
pub(super) const OTHER: Kinds = Kinds(1 << 11);
pub(super) const ANY: Kinds = Kinds((1 << 12) - 1);
pub(super) const NUMBER: Kinds = Kinds(INTEGER.0 | DECIMAL.0 | DOUBLE.0);
pub(super) const TEXT: Kinds = Kinds(STRING.0 | TAGGED.0);

/// Two values can be equal only within one of these families.
const FAMILIES: [(Kinds, &str); 10] = [
    (NUMBER, "a number"),
    (BOOLEAN, "a boolean"),
    (STRING, "a string"),
    (TAGGED, "a string with a language tag"),
    (DATE_TIME, "a dateTime"),
    (DATE, "a date"),
    (TIME, "a time of day"),
    (DURATION, "a duration"),
    (RESOURCE, "an IRI"),
    (OTHER, "a literal of another type"),
];

impl Kinds {
    pub fn of(value: &Value) -> Self {
        match (value, value.as_literal()) {
            (Value::Boolean(_), _) => BOOLEAN,
            (Value::Integer(_), _) => INTEGER,
            (Value::Double(_), _) => DOUBLE,
            (_, Some(literal)) => Self::of_datatype(literal.datatype()),
            (_, None) => RESOURCE,
        }
    }

    pub fn of_datatype(datatype: NamedNodeRef<'_>) -> Self {
        match datatype {
            xsd::STRING => STRING,
            xsd::BOOLEAN => BOOLEAN,
            xsd::INTEGER => INTEGER,
            xsd::DECIMAL | xsd::FLOAT => DECIMAL,
            xsd::DOUBLE => DOUBLE,
            xsd::DATE_TIME => DATE_TIME,
            xsd::DATE => DATE,
            xsd::TIME => TIME,
            xsd::DURATION | xsd::DAY_TIME_DURATION | xsd::YEAR_MONTH_DURATION => DURATION,
            rdf::LANG_STRING => TAGGED,
            _ => OTHER,
        }
    }

    pub fn of_sensor(value_type: ValueType) -> Self {
        match value_type {
            ValueType::Number => DOUBLE,
            ValueType::Integer => INTEGER,
            ValueType::Boolean => BOOLEAN,
            ValueType::String => STRING,
        }
    }

    pub fn overlaps(self, other: Kinds) -> bool {
        self & other != NONE
    }

    /// Whether the set is not empty, and has only types of `other`.
    pub fn is_within(self, other: Kinds) -> bool {
        self != NONE && self - other == NONE
    }

    /// Returns the types of the values that can equal a value of this set.
    pub fn families(self) -> Kinds {
        let families = FAMILIES.iter().map(|(family, _)| *family);
        (families.filter(|family| self.overlaps(*family))).fold(NONE, BitOr::bitor)
    }

    /// Returns a phrase such as "a number or a string".
    pub fn describe(self) -> String {
        let shown = if self.overlaps(STRING) {
            self - TAGGED
        } else {
            self
        };
        let families = FAMILIES.iter().filter(|(kinds, _)| shown.overlaps(*kinds));
        Vec::from_iter(families.map(|(_, name)| *name)).join(" or ")
    }
}

/// Returns a phrase such as "a number".
pub(crate) fn describe_type(value: &Value) -> String {
    Kinds::of(value).describe()
}

impl BitOr for Kinds {
    type Output = Kinds;

    fn bitor(self, other: Kinds) -> Kinds {
        Kinds(self.0 | other.0)
    }
}

impl BitAnd for Kinds {
    type Output = Kinds;

    fn bitand(self, other: Kinds) -> Kinds {
        Kinds(self.0 & other.0)
    }
}

impl Sub for Kinds {
    type Output = Kinds;

    fn sub(self, other: Kinds) -> Kinds {
        Kinds(self.0 & !other.0)
    }
}

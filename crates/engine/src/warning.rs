//! Defines a warning about a rule that is valid, but probably not what its author meant.

use std::fmt;

use crate::RuleField;

/// `Display` gives one line, which is the form that crosses the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Warning {
    /// Any advice follows the cause after "; ".
    General(String),
    /// The warning concerns one place in one of the rule's texts.
    At {
        field: RuleField,
        /// The line, counted from 1.
        line: usize,
        /// The column, counted in characters from 1.
        column: usize,
        cause: String,
        advice: String,
    },
}

impl From<String> for Warning {
    fn from(text: String) -> Self {
        Warning::General(text)
    }
}

impl From<&str> for Warning {
    fn from(text: &str) -> Self {
        Warning::General(text.to_owned())
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Warning::General(text) => f.write_str(text),
            Warning::At {
                field,
                line,
                column,
                cause,
                advice,
            } => {
                if *field == RuleField::ClearWhen {
                    f.write_str("clearWhen, ")?;
                }
                write!(f, "line {line}, column {column}: {cause}; {advice}")
            }
        }
    }
}

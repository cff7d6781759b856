//! A formula on the command line, and a fault in one shown with a caret.

use std::fmt;

use leafward_analysis::temporal::{self, Field, Language, Spec, SpecError};
use leafward_api::TextPosition;
use oxrdf::NamedNodeRef;

use crate::output::printable;

/// Of a long line, only this much is shown on each side of the place.
const SHOWN_SIDE_MAX_CHARS: usize = 70;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("formula").args(["ctl", "ltl", "stl", "sparql"])))]
pub struct FormulaArgs {
    /// A CTL formula, such as 'AG (is lw:Raised -> EF is lw:Delivery)'
    #[arg(long, value_name = "TEXT")]
    ctl: Option<String>,
    /// An LTL formula, such as 'F ex:goal'
    #[arg(long, value_name = "TEXT")]
    ltl: Option<String>,
    /// A formula in the ScaleSem paper's wording, such as 'Eventually (ex:book -> Next ?x)'
    #[arg(long, value_name = "TEXT")]
    stl: Option<String>,
    /// A SPARQL 1.1 query
    #[arg(long, value_name = "TEXT", conflicts_with = "follow")]
    sparql: Option<String>,
    /// Keep only this predicate's transitions; may be given several times
    #[arg(long, value_name = "PREDICATE")]
    follow: Vec<String>,
    /// A prefix besides the input's own; may be given several times
    #[arg(long = "prefix", value_name = "NAME=IRI", value_parser = parse_prefix)]
    prefixes: Vec<(String, String)>,
}

impl FormulaArgs {
    /// Its text is empty if no formula was given.
    pub fn into_spec(self) -> Result<Spec, BadFormula> {
        let texts = [
            (Language::Ctl, self.ctl),
            (Language::Ltl, self.ltl),
            (Language::Stl, self.stl),
            (Language::Sparql, self.sparql),
        ];
        let given = texts
            .into_iter()
            .find_map(|(language, text)| Some((language, text?)));
        let is_given = given.is_some();
        let (language, text) = given.unwrap_or((Language::Ctl, String::new()));
        let spec = Spec {
            follow: self.follow,
            prefixes: self.prefixes.into_iter().collect(),
            ..Spec::new(language, text)
        };
        if is_given {
            temporal::validate(&spec).map_err(|error| BadFormula::new(&spec, &error))?;
        }
        Ok(spec)
    }
}

fn parse_prefix(text: &str) -> Result<(String, String), String> {
    let (name, iri) = text
        .split_once('=')
        .ok_or("write it like ex=https://example.org/")?;
    let iri = iri.trim().trim_start_matches('<').trim_end_matches('>');
    NamedNodeRef::new(iri).map_err(|error| format!("the IRI is not valid: {error}"))?;
    Ok((name.trim().trim_end_matches(':').to_owned(), iri.to_owned()))
}

/// The message, the line at fault, and a caret under the place.
#[derive(Debug)]
pub struct BadFormula(String);

impl BadFormula {
    pub fn new(spec: &Spec, error: &SpecError) -> Self {
        let (field, text) = match error.field {
            Field::Text => (spec.language.name(), spec.text.as_str()),
            Field::Follow(index) => ("follow", spec.follow.get(index).map_or("", String::as_str)),
        };
        let TextPosition { line, column, .. } = TextPosition::at_offset(text, error.offset);
        let place = if text.trim_end().contains('\n') {
            format!("{field}, line {line}, column {column}")
        } else {
            format!("{field}, column {column}")
        };
        let excerpt = excerpt(text, error.offset, error.length);
        BadFormula(format!("{place}: {}\n{excerpt}", error.message))
    }
}

fn excerpt(text: &str, offset_bytes: usize, length_bytes: usize) -> String {
    let (before, rest) = text.split_at(text.floor_char_boundary(offset_bytes));
    let before = before.rsplit('\n').next().unwrap_or_default();
    let rest = rest.lines().next().unwrap_or_default();
    let before = match before.char_indices().nth_back(SHOWN_SIDE_MAX_CHARS) {
        Some((cut, _)) => format!("…{}", &before[cut..]),
        None => before.to_owned(),
    };
    let (rest, ellipsis) = match rest.char_indices().nth(SHOWN_SIDE_MAX_CHARS) {
        Some((cut, _)) => (&rest[..cut], "…"),
        None => (rest, ""),
    };
    let marked = &rest[..rest.floor_char_boundary(length_bytes)];
    let indent = " ".repeat(before.chars().count());
    let carets = "^".repeat(marked.chars().count().max(1));
    let line = printable(&format!("{before}{rest}{ellipsis}"));
    format!("  | {line}\n  | {indent}{carets}")
}

impl fmt::Display for BadFormula {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for BadFormula {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_counts_characters_on_the_line_at_fault() {
        assert_eq!(
            excerpt("EF (é &\n\té ?? b)", 13, 2),
            "  |  é ?? b)\n  |    ^^"
        );
        assert_eq!(excerpt("EF (", 4, 0), "  | EF (\n  |     ^");
        let long = format!("{0}#{0}", "a".repeat(500));
        let shown = excerpt(&long, 500, 1);
        let (line, carets) = shown.split_once('\n').unwrap();
        let column = |text: &str, mark| text.chars().position(|c| c == mark);
        assert!(line.len() < 200 && column(line, '#') == column(carets, '^'));
    }
}

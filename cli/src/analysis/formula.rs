//! The flags that give a formula, and the error that points into a formula.

use std::fmt;

use leafward_analysis::temporal::{self, Field, Language, Spec, SpecError};
use leafward_api::TextPosition;
use leafward_manifest::Excerpt;
use oxrdf::NamedNodeRef;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("formula").args(["ctl", "ltl", "stl", "sparql"])))]
pub struct FormulaArgs {
    /// A CTL formula, such as 'AG (is lw:Raised -> EF is lw:Delivery)'
    #[arg(long, value_name = "TEXT")]
    ctl: Option<String>,
    /// An LTL formula, such as 'F ex:goal'
    #[arg(long, value_name = "TEXT")]
    ltl: Option<String>,
    /// A formula in the ScaleSem paper's notation, such as 'Eventually (ex:book -> Next ?x)'
    #[arg(long, value_name = "TEXT")]
    stl: Option<String>,
    /// A SPARQL 1.1 query
    #[arg(long, value_name = "TEXT", conflicts_with = "follow")]
    sparql: Option<String>,
    /// Keep only this predicate's transitions; may be given several times
    #[arg(long, value_name = "PREDICATE")]
    follow: Vec<String>,
    /// Declare a prefix in addition to those of the input; may be given several times
    #[arg(long = "prefix", value_name = "NAME=IRI", value_parser = parse_prefix)]
    prefixes: Vec<(String, String)>,
}

impl FormulaArgs {
    /// Returns the validated spec. Its text is empty if no formula was given.
    pub fn into_spec(self) -> Result<Spec, FormulaError> {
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
            temporal::validate(&spec).map_err(|error| FormulaError::new(&spec, &error))?;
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

/// An error in a formula, rendered as a message followed by the line with a caret.
#[derive(Debug)]
pub struct FormulaError(String);

impl FormulaError {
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
        let start = text.floor_char_boundary(error.offset);
        let end = text.floor_char_boundary(start.saturating_add(error.length));
        let source_line = text.lines().nth(line - 1).unwrap_or_default();
        let excerpt = Excerpt::new(source_line, line, column, text[start..end].chars().count());
        FormulaError(format!("{place}: {}\n{excerpt}", error.message))
    }
}

impl fmt::Display for FormulaError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for FormulaError {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_counts_characters_on_the_line_with_the_error() {
        let spec = Spec::new(Language::Ctl, "EF (ex:é &\r\n\tex:é & & ex:b)".to_owned());
        let error = temporal::validate(&spec).unwrap_err();
        let shown = FormulaError::new(&spec, &error).to_string();
        assert!(shown.starts_with("ctl, line 2, column 9: "), "{shown}");
        assert!(
            shown.ends_with("  2 | →ex:é & & ex:b)\n    |         ^"),
            "{shown}"
        );
    }
}

//! Parses Turtle and remembers where each triple is in the text, so that errors can point at it.

use std::ops::Deref;

use leafward_sparql::{ExpansionLimit, Prefixes, TextError, check_turtle_nesting};
use oxrdf::{BlankNode, NamedOrBlankNode, Term, Triple};
use oxttl::TurtleParser;
use rustc_hash::FxHashMap;

use crate::SHAPES_MAX_BYTES;
use crate::term::{SH, local_name};

/// Reads Turtle or N-Triples. Blank nodes are named `label` and a number, in order of appearance.
pub fn parse_data(
    text: &str,
    base_iri: Option<&str>,
    label: &str,
) -> Result<Vec<Triple>, TextError> {
    let mut triples = Vec::new();
    let text = text.trim_start_matches('\u{feff}');
    scan(text, &Prefixes::new(), base_iri, label, |triple, _| {
        triples.push(triple)
    })?;
    Ok(triples)
}

/// Passes each triple to `take`, with the offset of the end of the line that completes it. Returns
/// the prefixes in effect at the end.
fn scan(
    text: &str,
    prefixes: &Prefixes,
    base_iri: Option<&str>,
    label: &str,
    mut take: impl FnMut(Triple, usize),
) -> Result<Prefixes, TextError> {
    check_turtle_nesting(text)?;
    let mut parser = TurtleParser::new();
    for (name, iri) in prefixes {
        parser = parser
            .with_prefix(name, iri)
            .map_err(|error| TextError::at(text, 0, format!("prefix {name}: {error}")))?;
    }
    if let Some(iri) = base_iri {
        parser = parser
            .with_base_iri(iri)
            .map_err(|error| TextError::at(text, 0, format!("base {iri}: {error}")))?;
    }
    let mut parser = parser.low_level();
    let mut numbers: FxHashMap<BlankNode, usize> = FxHashMap::default();
    let mut relabel = |node: &mut BlankNode| {
        let count = numbers.len();
        let number = *numbers.entry(node.clone()).or_insert(count);
        *node = BlankNode::new_unchecked(format!("{label}{number}"));
    };
    let mut expansion = ExpansionLimit::of_text(text.len());
    let mut end = 0;
    while end <= text.len() {
        if end == text.len() {
            parser.end();
            end += 1;
        } else {
            let length = piece_length(&text[end..]);
            parser.extend_from_slice(&text.as_bytes()[end..end + length]);
            end += length;
        }
        while let Some(parsed) = parser.parse_next() {
            let mut triple = parsed.map_err(|error| {
                let offset = usize::try_from(error.location().start.offset).unwrap_or(0);
                TextError::at(text, offset, with_advice(error.message()))
            })?;
            expansion
                .add(&triple)
                .map_err(|message| TextError::at(text, 0, message))?;
            if let NamedOrBlankNode::BlankNode(node) = &mut triple.subject {
                relabel(node);
            }
            if let Term::BlankNode(node) = &mut triple.object {
                relabel(node);
            }
            take(triple, end.min(text.len()));
        }
    }
    Ok(parser
        .prefixes()
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .collect())
}

/// Returns how much text to feed the parser next. That is one line, unless the line opens a long
/// string, which the parser would otherwise scan again for each of its lines.
fn piece_length(text: &str) -> usize {
    let line_end = |from: usize| {
        text[from..]
            .find('\n')
            .map_or(text.len(), |at| from + at + 1)
    };
    let end = line_end(0);
    let is_open = |quotes: &&str| text[..end].matches(quotes).count() % 2 == 1;
    match ["\"\"\"", "'''"].into_iter().find(is_open) {
        Some(quotes) => text[end..]
            .find(quotes)
            .map_or(end, |at| line_end(end + at)),
        None => end,
    }
}

fn with_advice(message: &str) -> String {
    let advice = [
        ("has not been declared", "; declare it with @prefix"),
        ("No scheme found", "; write a full IRI, or give a @base"),
        (
            "A dot is expected",
            "; is a `;` or a `.` missing before it?",
        ),
        (
            "Line jumps are not allowed",
            "; write a text of several lines between \"\"\" and \"\"\"",
        ),
    ];
    let found = advice.iter().find(|(sign, _)| message.contains(sign));
    format!("{message}{}", found.map_or("", |(_, advice)| advice))
}

/// A triple and its approximate position in the text.
pub(crate) struct Statement {
    triple: Triple,
    line_end: usize,
}

impl Deref for Statement {
    type Target = Triple;

    fn deref(&self) -> &Triple {
        &self.triple
    }
}

/// A parsed shapes text, indexed by subject.
pub(crate) struct Document<'a> {
    text: &'a str,
    /// The caller's prefixes, and those that the text declares.
    pub prefixes: Prefixes,
    /// The statements in the order of the text, without duplicates.
    pub statements: Vec<Statement>,
    by_subject: FxHashMap<Term, Vec<usize>>,
}

impl<'a> Document<'a> {
    pub fn parse(
        text: &'a str,
        prefixes: &Prefixes,
        base_iri: Option<&str>,
    ) -> Result<Self, TextError> {
        if text.len() > SHAPES_MAX_BYTES {
            let message = format!(
                "the shapes have {} bytes, and the limit is {SHAPES_MAX_BYTES}; keep the data apart from them",
                text.len()
            );
            return Err(TextError::at("", 0, message));
        }
        let text = text.trim_start_matches('\u{feff}');
        let mut known = Prefixes::from([("sh".to_owned(), SH.to_owned())]);
        known.extend(prefixes.clone());
        let mut statements = Vec::new();
        let mut by_subject: FxHashMap<Term, Vec<usize>> = FxHashMap::default();
        let mut seen = rustc_hash::FxHashSet::default();
        let prefixes = scan(text, &known, base_iri, "shape", |triple, line_end| {
            if seen.insert(triple.clone()) {
                let subject = triple.subject.clone().into();
                by_subject
                    .entry(subject)
                    .or_default()
                    .push(statements.len());
                statements.push(Statement { triple, line_end });
            }
        })?;
        Ok(Document {
            text,
            prefixes,
            statements,
            by_subject,
        })
    }

    pub fn triples(&self) -> impl Iterator<Item = &Triple> {
        self.statements.iter().map(|statement| &statement.triple)
    }

    pub fn about(&self, subject: &Term) -> impl Iterator<Item = &Statement> + use<'_> {
        let indexes = self.by_subject.get(subject).into_iter().flatten();
        indexes.map(|&index| &self.statements[index])
    }

    /// Estimates the offset of the statement's predicate, by searching backwards from the triple's
    /// end.
    fn offset(&self, statement: &Statement) -> usize {
        let before = &self.text[..statement.line_end];
        let name = local_name(statement.predicate.as_str());
        let is_whole = |at: &usize| {
            before[..*at].ends_with([':', '#', '/'])
                && !before[at + name.len()..].starts_with(char::is_alphanumeric)
        };
        let word_start = |at: usize| {
            let head =
                before[..at].trim_end_matches(|c: char| !c.is_whitespace() && !"[;(".contains(c));
            head.len()
        };
        let found = before.rmatch_indices(name).map(|(at, _)| at).find(is_whole);
        let last_line = || before.trim_end().rfind('\n').map_or(0, |at| at + 1);
        found.map_or_else(last_line, word_start)
    }

    pub fn error(&self, statement: &Statement, message: impl Into<String>) -> TextError {
        TextError::at(self.text, self.offset(statement), message)
    }

    /// Returns an error located `count` characters into the statement's string literal.
    pub fn error_within(&self, statement: &Statement, count: usize, message: String) -> TextError {
        let start = self.offset(statement);
        let mut rest = self.text[start..].trim_start_matches(|c| c != '"' && c != '\'');
        let is_long = rest.starts_with("\"\"\"") || rest.starts_with("'''");
        rest = rest.get(if is_long { 3 } else { 1 }..).unwrap_or_default();
        for _ in 0..count {
            let length = match rest.as_bytes() {
                [b'\\', b'u', ..] => 6,
                [b'\\', b'U', ..] => 10,
                [b'\\', ..] => 2,
                _ => rest.chars().next().map_or(0, char::len_utf8),
            };
            rest = rest.get(length..).unwrap_or_default();
        }
        let offset = if rest.is_empty() {
            start
        } else {
            self.text.len() - rest.len()
        };
        TextError::at(self.text, offset, message)
    }
}

//! Rewrites the triple patterns of a valid query, so that each also matches some narrower terms.
//!
//! It edits the text, which is what agents receive. Each pattern stays on its line, so the root's
//! warnings still point to the author's lines.

use std::ops::Range;

use leafward_sparql::tokens::Token;

use super::lexer::terminals;

/// The role of a term in a pattern.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Class,
    Property,
}

pub(super) trait Vocabulary {
    /// Returns the IRI that a terminal of the query stands for, if it is one.
    fn resolve(&self, written: &str) -> Option<String>;
    /// Returns the IRIs that a pattern with `iri` must match too.
    fn narrower(&self, iri: &str, role: Role) -> Vec<String>;
}

const TYPE: &str = oxrdf::vocab::rdf::TYPE.as_str();
const OBSERVED_PROPERTY: &str = "http://www.w3.org/ns/sosa/observedProperty";

/// Returns the text before `CONSTRUCT`, which declares the prefixes and the base.
pub(super) fn prologue(query: &str) -> &str {
    let mut tokens = terminals(query).into_iter();
    let start = tokens.find(|token| token.text.eq_ignore_ascii_case("CONSTRUCT"));
    &query[..start.map_or(0, |token| token.offset)]
}

/// Rewrites the body of a CONSTRUCT query. Returns `None` if no pattern needs it.
pub(super) fn widen_query(query: &str, vocabulary: &dyn Vocabulary) -> Option<String> {
    let mut rewriter = Rewriter::new(query, vocabulary);
    let is_modifier = |token: &Token<'_>| is_any(token.text, "GROUP HAVING LIMIT OFFSET");
    let counts_rows = rewriter.tokens.iter().any(is_modifier);
    // The template ends at the first closing brace.
    rewriter.skip_through("}");
    while !rewriter.is_at("") {
        rewriter.other(counts_rows);
    }
    rewriter.finish()
}

/// Like [`widen_query`], for the inside of a group, such as a `clearWhen`.
pub(super) fn widen_group(group: &str, vocabulary: &dyn Vocabulary) -> Option<String> {
    let mut rewriter = Rewriter::new(group, vocabulary);
    rewriter.group(false);
    rewriter.finish()
}

fn is_any(text: &str, words: &str) -> bool {
    words.split(' ').any(|word| word.eq_ignore_ascii_case(text))
}

/// A triple pattern without the abbreviations `;`, `,` and `[ ]`.
struct Pattern<'a> {
    subject: String,
    path: Vec<&'a str>,
    object: String,
    /// Where the object starts in the query.
    offset: usize,
}

/// A recursive descent over a query that the real parser has accepted, which bounds its depth.
///
/// Its methods take `counts_rows`, which says whether it matters how often a solution occurs.
struct Rewriter<'a> {
    text: &'a str,
    vocabulary: &'a dyn Vocabulary,
    tokens: Vec<Token<'a>>,
    position: usize,
    /// The start of the new variables' names, which the query does not contain.
    stem: String,
    variable_count: usize,
    edits: Vec<(Range<usize>, String)>,
    widened_count: usize,
}

impl<'a> Rewriter<'a> {
    fn new(text: &'a str, vocabulary: &'a dyn Vocabulary) -> Self {
        let mut stems = (0..=text.len()).map(|number| format!("via{number}_"));
        let stem = stems.find(|stem| !text.contains(stem));
        Rewriter {
            text,
            vocabulary,
            tokens: terminals(text),
            position: 0,
            stem: stem.unwrap_or_default(),
            variable_count: 0,
            edits: Vec::new(),
            widened_count: 0,
        }
    }

    fn finish(self) -> Option<String> {
        let (mut edited, mut done) = (String::new(), 0);
        for (range, replacement) in &self.edits {
            edited.extend([&self.text[done..range.start], replacement]);
            done = range.end;
        }
        (self.widened_count > 0).then(|| edited + &self.text[done..])
    }

    /// Returns the next terminal, which is empty at the end.
    fn peek(&self) -> &'a str {
        self.tokens
            .get(self.position)
            .map_or("", |token| token.text)
    }

    fn take(&mut self) -> &'a str {
        let text = self.peek();
        self.position = self.tokens.len().min(self.position + 1);
        text
    }

    fn is_at(&self, words: &str) -> bool {
        is_any(self.peek(), words)
    }

    fn is_at_end_or(&self, words: &str) -> bool {
        self.is_at("") || self.is_at(words)
    }

    fn take_if(&mut self, words: &str) -> bool {
        self.is_at(words) && !self.take().is_empty()
    }

    fn skip_through(&mut self, sign: &str) {
        while ![sign, ""].contains(&self.take()) {}
    }

    fn next_offset(&self) -> usize {
        let next = self.tokens.get(self.position);
        next.map_or(self.text.len(), |token| token.offset)
    }

    fn end_of_last(&self) -> usize {
        let last = self.tokens[..self.position].last();
        last.map_or(0, |token| token.offset + token.text.len())
    }

    fn new_variable(&mut self) -> String {
        self.variable_count += 1;
        format!("?{}{}", self.stem, self.variable_count)
    }

    /// Passes one terminal or one bracket that is no triple pattern, and enters the groups in it.
    fn other(&mut self, counts_rows: bool) {
        match self.take() {
            "{" => self.group(counts_rows),
            "(" => {
                // The only groups in an expression are those of EXISTS.
                while !self.is_at_end_or(")") {
                    self.other(false);
                }
                self.take();
            }
            word if is_any(word, "VALUES") => self.skip_through("}"),
            _ => {}
        }
    }

    /// Passes a group whose opening brace has been taken.
    fn group(&mut self, counts_rows: bool) {
        let is_subquery = self.is_at("SELECT");
        while !self.is_at_end_or("}") {
            if is_subquery || self.is_at("{ . OPTIONAL UNION MINUS VALUES") {
                self.other(counts_rows || is_subquery);
            } else if self.is_at("FILTER BIND") {
                while !self.is_at_end_or("( {") {
                    self.take();
                }
                self.other(false);
            } else {
                self.statement(counts_rows);
            }
        }
        self.take();
    }

    /// Passes the patterns of one subject, and replaces them if one of them must be widened.
    fn statement(&mut self, counts_rows: bool) {
        let (first, start, widened_before) =
            (self.position, self.next_offset(), self.widened_count);
        let mut patterns = Vec::new();
        let subject = self.node(&mut patterns);
        self.properties(&subject, &mut patterns);
        let range = start..self.end_of_last();
        patterns.sort_by_key(|pattern| pattern.offset);
        let (mut replacement, mut done) = (String::new(), start);
        let line_breaks = |text: &str| "\n".repeat(text.matches('\n').count());
        for (index, pattern) in patterns.iter().enumerate() {
            replacement += if index == 0 { "" } else { " . " };
            replacement += &line_breaks(&self.text[done..pattern.offset]);
            replacement += &self.sequence(pattern, counts_rows);
            done = pattern.offset;
        }
        replacement += &line_breaks(&self.text[done..range.end]);
        // A blank node's label cannot span two groups, so it becomes a variable everywhere.
        let own = &self.tokens[first..self.position];
        if self.widened_count > widened_before || own.iter().any(|it| it.text.starts_with("_:")) {
            self.edits.push((range, format!(" {replacement} ")));
        }
    }

    fn properties(&mut self, subject: &str, patterns: &mut Vec<Pattern<'a>>) {
        while !self.is_at_end_or(". { } ] OPTIONAL MINUS VALUES FILTER BIND") {
            let path = self.path();
            loop {
                let offset = self.next_offset();
                let (subject, path, object) =
                    (subject.to_owned(), path.clone(), self.node(patterns));
                patterns.push(Pattern {
                    subject,
                    path,
                    object,
                    offset,
                });
                if !self.take_if(",") {
                    break;
                }
            }
            while self.take_if(";") {}
        }
    }

    /// Returns the text of a subject or an object, and adds the patterns inside it.
    fn node(&mut self, patterns: &mut Vec<Pattern<'a>>) -> String {
        let start = self.next_offset();
        if self.take_if("[") {
            let variable = self.new_variable();
            self.properties(&variable, patterns);
            self.take();
            return variable;
        }
        if let Some(label) = self.peek().strip_prefix("_:") {
            self.take();
            let name = label
                .replace('_', "__")
                .replace('-', "_h")
                .replace('.', "_d");
            return format!("?{}b{name}", self.stem);
        }
        self.skip_term();
        if self.take_if("^^") || self.peek().starts_with('@') {
            self.take();
        }
        self.text[start..self.end_of_last().max(start)].to_owned()
    }

    /// Passes one terminal, or all that is in one pair of parentheses.
    fn skip_term(&mut self) {
        if self.take() == "(" {
            while !self.is_at_end_or(")") {
                self.skip_term();
            }
            self.take();
        }
    }

    fn path(&mut self) -> Vec<&'a str> {
        let first = self.position;
        loop {
            while self.take_if("^ !") {}
            self.skip_term();
            self.take_if("* + ?");
            if !self.take_if("/ |") {
                let tokens = self.tokens[first..self.position].iter();
                return tokens.map(|token| token.text).collect();
            }
        }
    }

    /// Writes each step of a sequence as a pattern of its own. Removing repeats from the whole path
    /// would also remove those that come from different things on the way.
    fn sequence(&mut self, pattern: &Pattern<'_>, counts_rows: bool) -> String {
        let mut steps = split_outside_parentheses(&pattern.path, "/");
        if split_outside_parentheses(&pattern.path, "|").len() > 1 {
            steps = vec![&pattern.path[..]];
        }
        let (mut written, mut from) = (Vec::new(), pattern.subject.clone());
        for (index, step) in steps.iter().enumerate() {
            let to = if index + 1 == steps.len() {
                pattern.object.clone()
            } else {
                self.new_variable()
            };
            written.push(match step {
                ["^", predicate] => self.triple(&to, predicate, &from, counts_rows),
                [predicate] => self.triple(&from, predicate, &to, counts_rows),
                _ => format!("{from} {} {to}", self.widen_path(step)),
            });
            from = to;
        }
        written.join(" . ")
    }

    fn widen_path(&mut self, path: &[&str]) -> String {
        let is_negated = path.contains(&"!");
        let terminals = path
            .iter()
            .map(|written| match self.choices(written, Role::Property) {
                Some(choices) if !is_negated => format!("({})", choices.join("|")),
                _ => (*written).to_owned(),
            });
        Vec::from_iter(terminals).join(" ")
    }

    fn triple(
        &mut self,
        subject: &str,
        predicate: &str,
        object: &str,
        counts_rows: bool,
    ) -> String {
        let iri = self.iri_of(predicate);
        let widened = if iri.as_deref() == Some(TYPE)
            && let Some(classes) = self.choices(object, Role::Class)
        {
            let branches = classes
                .iter()
                .map(|class| format!("{{ {subject} a {class} }}"));
            Vec::from_iter(branches).join(" UNION ")
        } else if iri.as_deref() == Some(OBSERVED_PROPERTY)
            && let Some(properties) = self.choices(object, Role::Property)
        {
            // A union would keep the planner from matching an observation's triples together.
            let (variable, list) = (self.new_variable(), properties.join(", "));
            return format!("{subject} {predicate} {variable} FILTER({variable} IN ({list}))");
        } else if let Some(properties) = self.choices(predicate, Role::Property) {
            format!("{subject} ({}) {object}", properties.join("|"))
        } else {
            return format!("{subject} {predicate} {object}");
        };
        // One entailed triple may follow from several stated ones, and must count once.
        if !counts_rows {
            widened
        } else if [subject, object]
            .iter()
            .any(|term| term.starts_with(['?', '$']))
        {
            format!("{{ SELECT DISTINCT * {{ {widened} }} }}")
        } else {
            format!("FILTER EXISTS {{ {widened} }}")
        }
    }

    fn iri_of(&self, written: &str) -> Option<String> {
        match written {
            "a" => Some(TYPE.to_owned()),
            _ => self.vocabulary.resolve(written),
        }
    }

    /// Returns the term as it is written and then its narrower terms, if it has any.
    fn choices(&mut self, written: &str, role: Role) -> Option<Vec<String>> {
        let narrower = self.vocabulary.narrower(&self.iri_of(written)?, role);
        narrower.first()?;
        self.widened_count += 1;
        let others = narrower.iter().map(|iri| format!("<{iri}>"));
        Some([written.to_owned()].into_iter().chain(others).collect())
    }
}

fn split_outside_parentheses<'p, 't>(path: &'p [&'t str], sign: &str) -> Vec<&'p [&'t str]> {
    let mut depth = 0;
    let parts = path.split(|terminal| {
        depth += i32::from(*terminal == "(") - i32::from(*terminal == ")");
        depth == 0 && *terminal == sign
    });
    parts.collect()
}

//! Finds the parts of a rule in its text, and spells them for messages.
//!
//! The parser keeps no positions. So a part is described by a few of its words, and stands where
//! those words are closest together.

use std::cell::OnceCell;

use leafward_sparql::tokens::{Token, each_token};
use oxrdf::Term;
use rustc_hash::FxHashMap;
use spargebra::algebra::Expression;
use spargebra::term::{TermPattern, TriplePattern, Variable};

use super::kinds::{BOOLEAN, Kinds, NUMBER};
use crate::rule::matching::constant;
use crate::rule::walk::{operands, terms};
use crate::vocabulary::{TERMS, with_built_in};
use crate::{Language, RuleField, RuleSource, Value};

const LISTED_MAX: usize = 3;
const SHOWN_MAX_CHARS: usize = 60;

/// A word in a form that does not depend on prefixes, quotes or the case of a keyword.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Word {
    Variable(String),
    /// The local name of an IRI.
    Name(String),
    /// The text of a literal, or an operator, or a keyword in capitals.
    Other(String),
}

impl Word {
    pub fn of_variable(variable: &Variable) -> Self {
        Word::Variable(variable.as_str().to_owned())
    }

    fn of_iri(iri: &str) -> Self {
        Word::Name(iri.rsplit(['#', '/', ':']).next().unwrap_or(iri).to_owned())
    }

    fn of_literal(text: &str) -> Self {
        Word::Other(text.trim_start_matches(['-', '+']).to_uppercase())
    }

    /// Takes an operator, a keyword or a prefixed name.
    pub fn of_name(name: &str) -> Self {
        if name.contains(':') {
            Word::of_iri(name)
        } else {
            Word::Other(name.to_uppercase())
        }
    }

    fn of_term(term: &TermPattern) -> Option<Self> {
        match term {
            TermPattern::Variable(variable) => Some(Word::of_variable(variable)),
            TermPattern::NamedNode(iri) => Some(Word::of_iri(iri.as_str())),
            TermPattern::Literal(literal) => Some(Word::of_literal(literal.value())),
            _ => None,
        }
    }

    /// Returns the first or the last term of an expression.
    fn of_leaf(mut expression: &Expression, is_last: bool) -> Option<Self> {
        loop {
            let operands = operands(expression);
            expression = match expression {
                Expression::Variable(name) | Expression::Bound(name) => {
                    return Some(Word::of_variable(name));
                }
                Expression::NamedNode(iri) => return Some(Word::of_iri(iri.as_str())),
                Expression::Literal(literal) => return Some(Word::of_literal(literal.value())),
                _ if is_last => operands.last()?,
                _ => operands.first()?,
            };
        }
    }
}

/// A word to point at, with the words that come before and after it.
pub(super) struct Anchor {
    before: Option<Word>,
    word: Option<Word>,
    after: Option<Word>,
    is_in_template: bool,
}

impl Anchor {
    pub fn at(word: Word) -> Self {
        Anchor::between(None, Some(word), None)
    }

    fn between(before: Option<Word>, word: Option<Word>, after: Option<Word>) -> Self {
        Anchor {
            before,
            word,
            after,
            is_in_template: false,
        }
    }

    pub fn in_template(variable: &Variable) -> Self {
        Anchor {
            is_in_template: true,
            ..Anchor::at(Word::of_variable(variable))
        }
    }

    /// Points at the predicate, or at the class in `?x a CLASS`.
    pub fn of_triple(triple: &TriplePattern) -> Self {
        let [subject, predicate, object] = terms(triple);
        let is_class = constant(&predicate).as_ref() == Some(&TERMS.rdf_type);
        let [subject, predicate, object] =
            [subject, predicate, object].map(|it| Word::of_term(&it));
        if is_class {
            Anchor::between(subject, object, None)
        } else {
            Anchor::between(subject, predicate, object)
        }
    }

    pub fn of_operator(left: &Expression, sign: &str, right: &Expression) -> Self {
        let (left, right) = (Word::of_leaf(left, true), Word::of_leaf(right, false));
        Anchor::between(left, Some(Word::of_name(sign)), right)
    }

    pub fn of_call(name: &str, first_argument: Option<&Expression>) -> Self {
        let argument = first_argument.and_then(|argument| Word::of_leaf(argument, false));
        Anchor::between(None, Some(Word::of_name(name)), argument)
    }

    /// Points at the first term of an expression that follows a keyword or an operator.
    pub fn of_operand(sign: &str, operand: &Expression) -> Self {
        let sign = Word::of_name(sign);
        Anchor::between(Some(sign), Word::of_leaf(operand, false), None)
    }
}

pub(super) struct Text<'a> {
    source: &'a RuleSource,
    has_template: bool,
    /// The offsets of each word. Most rules have no warning, and never need them.
    offsets: OnceCell<FxHashMap<Word, Vec<usize>>>,
}

impl<'a> Text<'a> {
    pub fn new(source: &'a RuleSource, field: RuleField) -> Self {
        Text {
            source,
            has_template: field == RuleField::Text && source.language == Language::Sparql,
            offsets: OnceCell::new(),
        }
    }

    pub fn offsets_of(&self, word: &Word) -> &[usize] {
        let index = self.offsets.get_or_init(|| {
            let mut index: FxHashMap<Word, Vec<usize>> = FxHashMap::default();
            let has_queries = self.source.language == Language::Shacl;
            let mut add = |word, offset| index.entry(word).or_default().push(offset);
            split(&self.source.text, 0, has_queries, &mut add);
            index
        });
        index.get(word).map_or(&[], Vec::as_slice)
    }

    /// Whether the author wrote the variable. The parser and the rewrites add others.
    pub fn has(&self, variable: &Variable) -> bool {
        !self.offsets_of(&Word::of_variable(variable)).is_empty()
    }

    fn body_start(&self) -> usize {
        let first = |name| self.offsets_of(&Word::of_name(name)).first().copied();
        let is_short_form = first("WHERE").is_some_and(|at| Some(at) < first("{"));
        let end_of_template = first("}").filter(|_| self.has_template && !is_short_form);
        end_of_template.unwrap_or(0)
    }

    /// Returns the offset of the anchor's word, where its neighbours are nearest.
    pub fn find(&self, anchor: &Anchor) -> Option<usize> {
        let start = if anchor.is_in_template {
            0
        } else {
            self.body_start()
        };
        let offsets = |word: &Option<Word>| {
            let all = word.as_ref().map_or(&[][..], |word| self.offsets_of(word));
            &all[all.partition_point(|offset| *offset < start)..]
        };
        let (before, after) = (offsets(&anchor.before), offsets(&anchor.after));
        let far = self.source.text.len();
        let distance = |offset: &usize| {
            let previous = before[..before.partition_point(|other| other < offset)].last();
            let next = after.get(after.partition_point(|other| other <= offset));
            previous.map_or(far, |other| offset - other) + next.map_or(far, |other| other - offset)
        };
        offsets(&anchor.word).iter().copied().min_by_key(distance)
    }

    pub fn spell(&self, value: &Value) -> String {
        let text = match value.to_term() {
            Term::NamedNode(iri) => {
                let shorten = |(name, start): (&str, &str)| {
                    Some(format!("{name}:{}", iri.as_str().strip_prefix(start)?))
                };
                let names = with_built_in(&self.source.prefixes).filter_map(shorten);
                (names.min_by_key(String::len)).unwrap_or_else(|| iri.to_string())
            }
            Term::BlankNode(_) => "[]".to_owned(),
            Term::Literal(literal) if Kinds::of(value).overlaps(NUMBER | BOOLEAN) => {
                literal.value().to_owned()
            }
            Term::Literal(literal) => format!("{:?}", literal.value()),
        };
        match text.char_indices().nth(SHOWN_MAX_CHARS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text,
        }
    }

    pub fn spell_term(&self, term: &TermPattern) -> String {
        match (term, constant(term)) {
            (_, Some(value)) if value == TERMS.rdf_type => "a".to_owned(),
            (_, Some(value)) => self.spell(&value),
            (TermPattern::Variable(variable), _) if self.has(variable) => variable.to_string(),
            _ => "[]".to_owned(),
        }
    }

    pub fn spell_triple(&self, triple: &TriplePattern) -> String {
        format!(
            "`{}`",
            terms(triple).map(|it| self.spell_term(&it)).join(" ")
        )
    }

    /// Names the least few terms, and counts the others.
    pub fn list_terms<'v>(&self, terms: impl IntoIterator<Item = &'v Value>) -> String {
        list(terms, |term| self.spell(term))
    }
}

/// Names the least few items, and counts the others.
pub(super) fn list<T: Ord>(
    items: impl IntoIterator<Item = T>,
    spell: impl Fn(&T) -> String,
) -> String {
    let items = std::collections::BTreeSet::from_iter(items);
    let names = items.iter().take(LISTED_MAX);
    let mut names = Vec::from_iter(names.map(|item| format!("`{}`", spell(item))));
    if items.len() > LISTED_MAX {
        names.push(format!("{} more", items.len() - LISTED_MAX));
    }
    match names.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => names.concat(),
    }
}

/// Passes each word to `add`, with its offset from `base`. With `has_queries`, a string that has
/// braces is a query, and is split too.
fn split(text: &str, base: usize, has_queries: bool, add: &mut dyn FnMut(Word, usize)) {
    for token @ Token { offset, text } in each_token(text) {
        let offset = base + offset;
        if !token.is_quoted() {
            split_unquoted(text, offset, add);
        } else if let Some(iri) = text.strip_prefix('<') {
            add(Word::of_iri(iri.trim_end_matches('>')), offset);
        } else {
            let opened = text.trim_start_matches(['"', '\'']);
            let inside = opened.trim_end_matches(['"', '\'']);
            if has_queries && inside.contains('{') {
                split(inside, offset + text.len() - opened.len(), false, add);
            } else {
                add(Word::of_literal(inside), offset);
            }
        }
    }
}

/// A token may join several words, as `?t>=26&&?open` does.
fn split_unquoted(token: &str, offset: usize, add: &mut dyn FnMut(Word, usize)) {
    let is_in_variable = |c: char| c.is_alphanumeric() || c == '_';
    let mut rest = token;
    while let Some(first) = rest.chars().next() {
        let up_to = |is_inside: &dyn Fn(char) -> bool| {
            let mut later = rest.char_indices().skip(1);
            let end = later.find(|(_, c)| !is_inside(*c));
            rest[..end.map_or(rest.len(), |(index, _)| index)].trim_end_matches('.')
        };
        let is_pair = |pair: &&str| rest.starts_with(*pair);
        let written = match ["<=", ">=", "!=", "&&", "||"].into_iter().find(is_pair) {
            Some(pair) => pair,
            None if "?$".contains(first) => up_to(&is_in_variable),
            None if first.is_ascii_digit() => up_to(&|c| c.is_ascii_alphanumeric() || c == '.'),
            None if first.is_alphabetic() || first == ':' => {
                up_to(&|c| is_in_variable(c) || "-:.%".contains(c))
            }
            None => &rest[..first.len_utf8()],
        };
        let word = match (written, written.strip_prefix(['?', '$'])) {
            (_, Some(name)) => Word::Variable(name.to_owned()),
            // The parser turns `!=` into a negated `=`.
            ("!=", _) => Word::of_name("="),
            _ => Word::of_name(written),
        };
        add(word, offset + token.len() - rest.len());
        rest = &rest[written.len()..];
    }
}

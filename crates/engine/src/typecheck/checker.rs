//! Holds the state that the checks of one pattern share: the facts, the work left, and the warnings.

use std::cell::OnceCell;

use spargebra::algebra::{Expression, Function, GraphPattern};
use spargebra::term::Variable;

use super::domain::Domain;
use super::facts::{Facts, Matches};
use super::text::{Anchor, Text};
use crate::rule::walk::{Part, Variables, expressions};
use crate::{Language, Rule, RuleField, TextError, Warning};

/// The most warnings about one text.
const WARNINGS_MAX: usize = 10;

pub(super) struct Checker<'a> {
    facts: &'a Facts<'a>,
    index: usize,
    rule: &'a Rule,
    field: RuleField,
    text: Text<'a>,
    visits: usize,
    reads_sensors: bool,
    type_tested: OnceCell<Variables>,
    restricted: OnceCell<Variables>,
    warnings: Vec<Warning>,
}

impl<'a> Checker<'a> {
    /// `rule` is the rule with this index, or its `clearWhen`.
    pub fn new(
        facts: &'a Facts<'a>,
        index: usize,
        rule: &'a Rule,
        field: RuleField,
        visits: usize,
    ) -> Self {
        Checker {
            facts,
            index,
            rule,
            field,
            text: Text::new(&rule.source, field),
            visits,
            reads_sensors: false,
            type_tested: OnceCell::new(),
            restricted: OnceCell::new(),
            warnings: Vec::new(),
        }
    }

    /// Returns a checker for the rule's `clearWhen`.
    pub fn for_clear_when(&self, visits: usize) -> Option<Self> {
        let (pattern, field) = (self.rule.clear_when.as_deref()?, RuleField::ClearWhen);
        Some(Checker::new(self.facts, self.index, pattern, field, visits))
    }

    pub fn facts(&self) -> &'a Facts<'a> {
        self.facts
    }

    pub fn rule(&self) -> &'a Rule {
        self.rule
    }

    pub fn is_clear_when(&self) -> bool {
        self.field == RuleField::ClearWhen
    }

    pub fn text(&self) -> &Text<'a> {
        &self.text
    }

    pub fn matching(&mut self, wanted: &[Domain; 3]) -> Matches {
        self.facts.matching(wanted, self.index, &mut self.visits)
    }

    /// Records that the rule depends on these triples.
    pub fn note_inputs(&mut self, matches: &Matches) {
        let is_indirect = (matches.rules.iter()).any(|rule| self.facts.reads_sensors(*rule));
        self.reads_sensors |= !matches.sensors.is_empty() || is_indirect;
    }

    pub fn reads_sensors(&self) -> bool {
        self.reads_sensors
    }

    /// Whether the rule asks for the variable's type, and so is written for several.
    pub fn is_type_tested(&self, variable: &Variable) -> bool {
        use Function::{Datatype, IsBlank, IsIri, IsLiteral, IsNumeric};
        let is_test = |expression: &&Expression| {
            let Expression::FunctionCall(function, _) = expression else {
                return false;
            };
            matches!(function, Datatype | IsBlank | IsIri | IsLiteral | IsNumeric)
        };
        let find = || {
            let tests = Part::Pattern(&self.rule.body).expressions().filter(is_test);
            (tests.flat_map(|test| Part::Expression(test).variables())).collect()
        };
        self.type_tested.get_or_init(find).contains(variable)
    }

    /// Whether more than triple patterns restricts the variable. A member of its domain is then no
    /// evidence that the rule is about that member.
    pub fn is_restricted(&self, variable: &Variable) -> bool {
        let find = || {
            let patterns = Part::Pattern(&self.rule.body).patterns();
            let parts = patterns.flat_map(|pattern| match pattern {
                GraphPattern::Path { .. }
                | GraphPattern::Values { .. }
                | GraphPattern::Union { .. } => vec![Part::Pattern(pattern)],
                GraphPattern::Minus { right, .. } => vec![Part::Pattern(right)],
                _ => Vec::from_iter(expressions(pattern).into_iter().map(Part::Expression)),
            });
            parts.flat_map(Part::variables).collect()
        };
        self.restricted.get_or_init(find).contains(variable)
    }

    pub fn warn(&mut self, anchor: &Anchor, cause: String, advice: impl Into<String>) {
        if self.warnings.len() == WARNINGS_MAX {
            return;
        }
        let source = &self.rule.source;
        let offset = match (self.text.find(anchor), source.language) {
            (Some(offset), _) => offset,
            (None, Language::Sparql) => 0,
            // The translation of shapes adds patterns and tests that the author never wrote.
            (None, Language::Shacl) => return,
        };
        let place = TextError::at(&source.text, offset, cause);
        let warning = Warning::At {
            field: self.field,
            line: place.line,
            column: place.column,
            cause: place.message,
            advice: leafward_sparql::printable(&advice.into()),
        };
        // An expression on the clock is copied into the filters that use it.
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    pub fn into_warnings(self) -> Vec<Warning> {
        self.warnings
    }
}

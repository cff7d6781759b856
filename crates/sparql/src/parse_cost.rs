//! Estimates the time and the stack depth that parsing a query would take. The check comes first,
//! because the parser cannot be interrupted and does not guard against stack overflow.

use super::calls::aggregates_for;
use super::tokens::{Token, tokens};
use crate::TextError;

/// The parser recurses on brackets and on `!`.
const NESTING_MAX: usize = 32;
/// A chain of operators is parsed into a tree as deep as the chain is long. This limit only
/// protects the stack, and is far above that of `check_depth`.
const CHAIN_MAX: usize = 3000;
/// Bounds the parser's backtracking. Each byte counts as many times as the parser may read it.
const READ_MAX_BYTES: u64 = 1 << 20;
/// The parser reads the arguments of these functions twice, because it tries two arities.
const READ_TWICE: [&str; 4] = ["REGEX", "SUBSTR", "REPLACE", "GROUP_CONCAT"];

/// Refuses a query that would take minutes to parse, or would overflow the stack.
pub fn check_parse_cost(text: &str) -> Result<(), TextError> {
    let tokens = tokens(text);
    let mut parse_cost = ParseCost {
        has_own_aggregates: !aggregates_for(&tokens).is_empty(),
        level: Level {
            read_count: 1,
            ..Level::default()
        },
        ..ParseCost::default()
    };
    tokens.into_iter().try_for_each(|token| {
        parse_cost
            .add(token)
            .map_err(|message| TextError::at(text, token.offset, message))
    })
}

/// The state of the estimate within one pair of brackets.
#[derive(Clone, Copy, Default)]
struct Level {
    is_round: bool,
    /// How many times the parser may read each byte at this level.
    read_count: u64,
    /// The length of the current chain of terms and operators.
    chain: usize,
    longest_inner_chain: usize,
}

/// The running estimate, which is updated for each token.
#[derive(Default)]
struct ParseCost<'a> {
    /// The parser reads the argument of an aggregate such as `lw:rate` twice, and prefixes can give
    /// it any name.
    has_own_aggregates: bool,
    level: Level,
    outer: Vec<Level>,
    previous: &'a str,
    /// The number of `!` operators still waiting for their operand, which the parser reads twice.
    negations: usize,
    quoted_triples: usize,
    read_bytes: u64,
}

impl<'a> ParseCost<'a> {
    fn add(&mut self, token: Token<'a>) -> Result<(), String> {
        let text = token.text;
        // In `(?a<(1)&&?b>2)`, the token that looks like an IRI is part of an expression.
        let may_be_code = self.level.is_round && text.starts_with('<') && !has_authority(text);
        self.quoted_triples += usize::from(self.previous == "<" && text.starts_with('<'));
        let is_link = ["BIND", "FILTER"].iter().any(|word| ends_in(text, word));
        self.level.chain += usize::from(self.level.is_round || is_link);
        if token.is_quoted() && !may_be_code {
            self.read_bytes += text.len() as u64 * self.level.read_count;
        } else {
            let mut word_start = 0;
            for (index, byte) in text.bytes().enumerate() {
                if matches!(byte, b'(' | b'[' | b'{') {
                    let before = &text[word_start..index];
                    self.open(byte, if index == 0 { self.previous } else { before });
                    word_start = index;
                } else {
                    self.add_byte(byte, text.as_bytes().get(index + 1));
                }
                self.read_bytes += self.level.read_count;
                self.check()?;
            }
        }
        self.previous = text;
        self.check()
    }

    fn open(&mut self, bracket: u8, word_before: &str) {
        let is_retried = READ_TWICE.iter().any(|name| ends_in(word_before, name))
            || (self.has_own_aggregates && bracket == b'(' && word_before.contains([':', '>']));
        let tries = (1 + std::mem::take(&mut self.negations) as u64) * (1 + u64::from(is_retried));
        self.level.chain += usize::from(bracket == b'{');
        self.outer.push(self.level);
        self.level = Level {
            is_round: bracket == b'(',
            read_count: self.level.read_count * tries,
            ..Level::default()
        };
    }

    fn add_byte(&mut self, byte: u8, next: Option<&u8>) {
        let level = &mut self.level;
        match byte {
            b')' | b']' | b'}' => {
                let chain = level.chain + level.longest_inner_chain;
                *level = self.outer.pop().unwrap_or(*level);
                level.longest_inner_chain = level.longest_inner_chain.max(chain);
            }
            b',' if level.is_round => {
                level.longest_inner_chain = level.longest_inner_chain.max(level.chain);
                level.chain = 0;
            }
            b'!' if next != Some(&b'=') => self.negations += 1,
            b'/' | b'|' => level.chain += 1,
            b'+' | b'-' | b'*' | b'&' if level.is_round => level.chain += 1,
            _ => {}
        }
        if matches!(byte, b')' | b']' | b'}' | b',' | b'|' | b'&' | b'?' | b'$') {
            self.negations = 0;
        }
    }

    fn check(&self) -> Result<(), String> {
        if self.outer.len() + self.negations + self.quoted_triples > NESTING_MAX {
            Err(format!("the query is nested more than {NESTING_MAX} deep"))
        } else if self.level.chain + self.level.longest_inner_chain > CHAIN_MAX {
            Err(format!(
                "the query chains more than {CHAIN_MAX} terms and operators; write long lists with IN or VALUES"
            ))
        } else if self.read_bytes > READ_MAX_BYTES {
            Err(format!(
                "the query is over the limit of {READ_MAX_BYTES} bytes, as text counts twice for each `!`, {} or aggregate of `lw:` around it; name the inner parts with BIND",
                READ_TWICE.join(", ")
            ))
        } else {
            Ok(())
        }
    }
}

fn ends_in(text: &str, word: &str) -> bool {
    let start = text.len().checked_sub(word.len());
    start.is_some_and(|start| text.as_bytes()[start..].eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether the token starts like `<http://`, in which case it cannot be an expression.
fn has_authority(iri: &str) -> bool {
    iri[1..]
        .trim_start_matches(|c: char| c.is_ascii_alphabetic())
        .starts_with("://")
}

//! Splits a formula into words, symbols and terms. Terms are written as in Turtle.

use std::str::FromStr;

use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode};

use super::{Name, Span};
use crate::temporal::SpecError;

#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    /// An operator or bracket, in its canonical spelling.
    Symbol(&'static str),
    Word(&'a str),
    Placeholder(&'a str),
    Name(Name),
    End,
}

/// Each accepted spelling with its canonical one. The alternatives come from SPIN and from
/// textbooks. A spelling must precede any spelling that is a prefix of it.
const SYMBOLS: [(&str, &str); 22] = [
    ("<->", "<->"),
    ("<=>", "<->"),
    ("↔", "<->"),
    ("->", "->"),
    ("=>", "->"),
    ("→", "->"),
    ("&&", "&"),
    ("&", "&"),
    ("∧", "&"),
    ("||", "|"),
    ("|", "|"),
    ("∨", "|"),
    ("!", "!"),
    ("~", "!"),
    ("¬", "!"),
    ("[]", "[]"),
    ("<>", "<>"),
    ("(", "("),
    (")", ")"),
    ("[", "["),
    ("]", "]"),
    ("^^", "^^"),
];

/// Splits the text into tokens, the last of which is always `End`.
pub fn tokens(text: &str) -> Result<Vec<(Token<'_>, Span)>, SpecError> {
    let mut found = Vec::new();
    let mut scanner = Scanner { text, offset: 0 };
    loop {
        scanner.take_while(|c| c.is_whitespace() || c == '\u{feff}');
        let start = scanner.offset;
        if scanner.eat("#") {
            scanner.take_while(|c| c != '\n');
        } else if start == text.len() {
            let end = found.last().map_or(0, |(_, span): &(_, Span)| span.end);
            found.push((Token::End, end..end));
            return Ok(found);
        } else {
            found.push((scanner.token()?, start..scanner.offset));
        }
    }
}

struct Scanner<'a> {
    text: &'a str,
    offset: usize,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.offset..]
    }

    fn eat(&mut self, start: &str) -> bool {
        let is_there = self.rest().starts_with(start);
        self.offset += if is_there { start.len() } else { 0 };
        is_there
    }

    fn take(&mut self) -> Option<char> {
        let next = self.rest().chars().next()?;
        self.offset += next.len_utf8();
        Some(next)
    }

    /// Consumes the characters that `is_part` accepts. It stops before `->`, so that the `-` is not
    /// taken for a part of a name.
    fn take_while(&mut self, is_part: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let length = rest
            .char_indices()
            .find(|&(at, c)| !is_part(c) || (!is_part('>') && rest[at..].starts_with("->")))
            .map_or(rest.len(), |(at, _)| at);
        self.offset += length;
        &rest[..length]
    }

    fn error<T>(&self, start: usize, message: impl Into<String>) -> Result<T, SpecError> {
        Err(SpecError::at(start..self.offset, message))
    }

    fn token(&mut self) -> Result<Token<'a>, SpecError> {
        let start = self.offset;
        if let Some((_, symbol)) = SYMBOLS.iter().find(|(spelling, _)| self.eat(spelling)) {
            return Ok(Token::Symbol(symbol));
        }
        let rest = self.rest();
        let digits = rest.strip_prefix(['+', '-']).unwrap_or(rest);
        let digits = digits.strip_prefix('.').unwrap_or(digits);
        if digits.starts_with(|c: char| c.is_ascii_digit()) {
            return self.number().map(Token::Name);
        }
        if rest.starts_with(|c: char| c.is_alphabetic() || "_:".contains(c)) {
            return self.word_or_name();
        }
        match self.take().unwrap_or_default() {
            '?' => match self.take_while(|c| c.is_alphanumeric() || c == '_') {
                "" => self.error(start, "a placeholder needs a name, as in `?x`"),
                name => Ok(Token::Placeholder(name)),
            },
            '<' => self.iri(start).map(Token::Name),
            quote @ ('"' | '\'') => self.literal(start, quote).map(Token::Name),
            '“' | '”' | '‘' | '’' => {
                self.error(start, "write a text between straight quotes: \"")
            }
            other => self.error(start, format!("unexpected `{}`", other.escape_debug())),
        }
    }

    fn number(&mut self) -> Result<Name, SpecError> {
        let start = self.offset;
        let text = self.take_while(|c| c.is_ascii_alphanumeric() || "+-.:".contains(c));
        if f64::from_str(text).is_err() || text.ends_with('.') {
            return self.error(start, "this is not a number; write a string between quotes");
        }
        let datatype = match (text.contains(['e', 'E']), text.contains('.')) {
            (true, _) => xsd::DOUBLE,
            (_, true) => xsd::DECIMAL,
            _ => xsd::INTEGER,
        };
        Ok(Name::Typed {
            text: text.to_owned(),
            datatype: Box::new(Name::Iri(datatype.as_str().to_owned())),
        })
    }

    fn word_or_name(&mut self) -> Result<Token<'a>, SpecError> {
        let start = self.offset;
        let prefix = self.take_while(is_name_part);
        if !self.eat(":") {
            return Ok(Token::Word(prefix));
        }
        let mut local = String::new();
        loop {
            local += self.take_while(|c| is_name_part(c) || ":%/#".contains(c));
            if !self.eat("\\") {
                break;
            }
            local.extend(self.take());
        }
        if local.starts_with("//") {
            return self.error(start, "write a full IRI between < and >");
        }
        let prefix = prefix.to_owned();
        Ok(Token::Name(Name::Prefixed { prefix, local }))
    }

    fn iri(&mut self, start: usize) -> Result<Name, SpecError> {
        let length = self
            .rest()
            .find(|c: char| c == '>' || c.is_ascii_whitespace());
        let Some(length) = length.filter(|&at| self.rest()[at..].starts_with('>')) else {
            return self.error(start, "this `<` has no `>`");
        };
        self.offset += length + 1;
        match NamedNode::from_str(&self.text[start..self.offset]) {
            Ok(iri) => Ok(Name::Iri(iri.into_string())),
            Err(error) => self.error(start, format!("this is not an absolute IRI: {error}")),
        }
    }

    fn literal(&mut self, start: usize, quote: char) -> Result<Name, SpecError> {
        // The literal is rewritten with double quotes, the only kind that the N-Triples parser
        // reads.
        let mut quoted = String::from('"');
        loop {
            match self.take() {
                None => {
                    return Err(SpecError::at(
                        start..start + 1,
                        "this string has no closing quote",
                    ));
                }
                Some(c) if c == quote => break,
                Some('"') => quoted += "\\\"",
                Some('\\') => quoted.extend(Some('\\').into_iter().chain(self.take())),
                Some(c) => quoted.push(c),
            }
        }
        quoted.push('"');
        if self.eat("@") {
            quoted.push('@');
            quoted += self.take_while(|c| c.is_ascii_alphanumeric() || c == '-');
        }
        let literal = match Literal::from_str(&quoted) {
            Ok(literal) => literal,
            Err(error) => {
                return self.error(start, format!("this is not a valid literal: {error}"));
            }
        };
        let (text, language) = (literal.value().to_owned(), literal.language());
        if language.is_some() || !self.eat("^^") {
            let language = language.map(str::to_owned);
            return Ok(Name::Text { text, language });
        }
        let datatype_start = self.offset;
        let datatype = if self.eat("<") {
            Token::Name(self.iri(datatype_start)?)
        } else {
            self.word_or_name()?
        };
        let Token::Name(datatype) = datatype else {
            return self.error(start, "`^^` needs a datatype, such as xsd:date");
        };
        let datatype = Box::new(datatype);
        Ok(Name::Typed { text, datatype })
    }
}

fn is_name_part(c: char) -> bool {
    let is_symbol = "↔→∧∨¬“”‘’".contains(c) || c.is_whitespace() || c.is_control();
    c.is_ascii_alphanumeric() || "_-.".contains(c) || !(c.is_ascii() || is_symbol)
}

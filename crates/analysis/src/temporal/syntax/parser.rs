//! Parses `ctl`, `ltl` and `stl` formulas by precedence climbing.

use leafward_sparql::syntax::nearest;
use oxrdf::NamedNode;
use oxrdf::vocab::rdf;

use super::tokens::{Token, tokens};
use super::{Expression, Formula, Mention, Name, Operator, Paths, Role, Span};
use crate::temporal::{Language, SpecError};

const FORMULA_MAX_BYTES: usize = 64 * 1024;
/// Nesting is limited because every later stage recurses on the formula.
const NESTING_MAX: usize = 200;
const PLACEHOLDERS_MAX: usize = 16;

type Parsed<T> = Result<T, SpecError>;

pub fn parse(text: &str, language: Language) -> Parsed<Formula> {
    let mut parser = Parser::new(text, language)?;
    let body = parser.binary(0)?;
    match parser.peek() {
        Token::End => Ok(Formula {
            body,
            mentions: parser.mentions,
            placeholders: parser.placeholders,
        }),
        Token::Symbol(symbol @ (")" | "]")) => {
            parser.fail(format!("this `{symbol}` closes nothing"))
        }
        _ => parser.missing_connective(),
    }
}

/// Parses an entry of `follow`, in which a full IRI needs no angle brackets.
pub fn parse_predicate(text: &str) -> Parsed<Mention> {
    let is_full = text.contains("://") || text.starts_with("urn:");
    if is_full && NamedNode::new(text).is_ok() {
        return Ok(Mention {
            name: Name::Iri(text.to_owned()),
            role: Role::Predicate,
            span: 0..text.len(),
        });
    }
    let mut parser = Parser::new(text, Language::Ctl)?;
    let index = parser.mention(Role::Predicate)?;
    match parser.peek() {
        Token::End => Ok(parser.mentions.swap_remove(index)),
        _ => parser.fail("give each predicate as an entry of its own"),
    }
}

fn keywords(language: Language) -> &'static [&'static str] {
    match language {
        Language::Ltl => &["X", "F", "G", "U", "W", "R"],
        Language::Stl => &["Next", "Eventually", "Finally", "Always", "Until"],
        _ => &["EX", "AX", "EF", "AF", "EG", "AG", "E", "A"],
    }
}

struct Parser<'a> {
    text: &'a str,
    language: Language,
    tokens: Vec<(Token<'a>, Span)>,
    position: usize,
    depth: usize,
    /// Inside `Eventually` or `Finally`, `stl` reads `->` as a conjunction.
    is_under_eventually: bool,
    mentions: Vec<Mention>,
    placeholders: Vec<(String, Span)>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, language: Language) -> Parsed<Self> {
        if text.len() > FORMULA_MAX_BYTES {
            let size = text.len();
            let message = format!("the formula has {size} bytes; the limit is {FORMULA_MAX_BYTES}");
            return Err(SpecError::at(0..0, message));
        }
        let mut all = Vec::new();
        for (token, span) in tokens(text)? {
            match token {
                // LTL is often written without spaces, as in `GF a`.
                Token::Word(word)
                    if language == Language::Ltl && word.chars().all(|c| "XFG".contains(c)) =>
                {
                    all.extend(span.map(|at| (Token::Word(&text[at..=at]), at..at + 1)));
                }
                _ => all.push((token, span)),
            }
        }
        Ok(Parser {
            text,
            language,
            tokens: all,
            position: 0,
            depth: 0,
            is_under_eventually: false,
            mentions: Vec::new(),
            placeholders: Vec::new(),
        })
    }

    fn peek(&self) -> &Token<'a> {
        &self.tokens[self.position].0
    }

    fn span(&self) -> Span {
        self.tokens[self.position].1.clone()
    }

    fn eat(&mut self, token: Token<'_>) -> bool {
        let is_there = *self.peek() == token;
        self.position += usize::from(is_there);
        is_there
    }

    fn fail<T>(&self, message: impl Into<String>) -> Parsed<T> {
        Err(SpecError::at(self.span(), message))
    }

    /// Builds an expression that spans from `start` to the end of the last consumed token.
    fn node(&self, start: usize, operator: Operator, operands: Vec<Expression>) -> Expression {
        let span = start..self.tokens[self.position - 1].1.end;
        Expression {
            operator,
            operands,
            span,
        }
    }

    /// Returns the current token as a keyword in its canonical spelling, if it is one.
    fn keyword(&self) -> Option<&'static str> {
        let word = match (self.peek(), self.language) {
            (Token::Symbol("[]"), Language::Ltl) => "G",
            (Token::Symbol("<>"), Language::Ltl) => "F",
            (Token::Word(word), _) => word,
            _ => return None,
        };
        let is_it = |known: &&str| match self.language {
            Language::Stl => known.eq_ignore_ascii_case(word),
            _ => *known == word,
        };
        keywords(self.language).iter().copied().find(is_it)
    }

    /// Returns the current token as a binary operator with its precedence, if it is one.
    fn connective(&self) -> Option<(Operator, u8)> {
        Some(match (self.peek(), self.keyword()) {
            (Token::Symbol("<->"), _) => (Operator::Equivalent, 1),
            (Token::Symbol("->"), _) if self.is_under_eventually => (Operator::And, 2),
            (Token::Symbol("->"), _) => (Operator::Implies, 2),
            (Token::Symbol("|"), _) => (Operator::Or, 3),
            (Token::Symbol("&"), _) => (Operator::And, 4),
            (_, Some("U")) => (Operator::Until(Paths::This), 5),
            (_, Some("Until")) => (Operator::Until(Paths::Some), 5),
            (_, Some("W")) => (Operator::WeakUntil, 5),
            (_, Some("R")) => (Operator::Release, 5),
            _ => return None,
        })
    }

    fn nested(&mut self, read: impl FnOnce(&mut Self) -> Parsed<Expression>) -> Parsed<Expression> {
        if self.depth == NESTING_MAX {
            return self.fail(format!(
                "the formula is nested more than {NESTING_MAX} deep"
            ));
        }
        self.depth += 1;
        let expression = read(self);
        self.depth -= 1;
        expression
    }

    fn binary(&mut self, precedence_min: u8) -> Parsed<Expression> {
        let start = self.span().start;
        let mut left = self.unary()?;
        while let Some((operator, precedence)) =
            self.connective().filter(|it| it.1 >= precedence_min)
        {
            let is_list = matches!(operator, Operator::And | Operator::Or);
            let mut operands = vec![left];
            while self.connective() == Some((operator, precedence)) {
                self.position += 1;
                operands.push(self.nested(|it| it.binary(precedence + u8::from(is_list)))?);
            }
            left = self.node(start, operator, operands);
        }
        Ok(left)
    }

    fn unary(&mut self) -> Parsed<Expression> {
        let start = self.span().start;
        let keyword = self.keyword().unwrap_or_default();
        let paths = match (self.language, keyword) {
            (Language::Ltl, _) => Paths::This,
            _ if keyword.starts_with('A') => Paths::All,
            _ => Paths::Some,
        };
        let mut operator = match keyword {
            "X" | "EX" | "AX" | "Next" => Operator::Next(paths, None),
            "F" | "EF" | "AF" | "Eventually" | "Finally" => Operator::Finally(paths),
            "G" | "EG" | "AG" | "Always" => Operator::Globally(paths),
            "E" | "A" => return self.quantified_until(paths),
            _ if *self.peek() == Token::Symbol("!") => Operator::Not,
            _ if *self.peek() == Token::Symbol("(") => return self.group(),
            _ => return self.atom(),
        };
        self.position += 1;
        if matches!(operator, Operator::Next(..)) && *self.peek() == Token::Symbol("[") {
            operator = Operator::Next(paths, Some(self.along()?));
        }
        let was_under = self.is_under_eventually;
        self.is_under_eventually |= matches!(keyword, "Eventually" | "Finally");
        let operand = self.nested(Self::unary)?;
        self.is_under_eventually = was_under;
        Ok(self.node(start, operator, vec![operand]))
    }

    /// Parses the `[predicate]` after a next operator, and returns the index of its mention.
    fn along(&mut self) -> Parsed<usize> {
        if self.language == Language::Ltl {
            return self
                .fail("only ctl can restrict a step to one predicate; in ltl, use `follow`");
        }
        let opening = self.span();
        self.position += 1;
        let predicate = self.mention(Role::Predicate)?;
        if !self.eat(Token::Symbol("]")) {
            let message = "this `[` has no `]` after its predicate";
            return Err(SpecError::at(opening, message));
        }
        Ok(predicate)
    }

    fn group(&mut self) -> Parsed<Expression> {
        let opening = self.span();
        self.position += 1;
        let inner = self.nested(|it| it.binary(0))?;
        self.close(opening, ")")?;
        Ok(inner)
    }

    fn close(&mut self, opening: Span, symbol: &'static str) -> Parsed<()> {
        if self.eat(Token::Symbol(symbol)) {
            return Ok(());
        }
        match self.peek() {
            Token::Symbol(")" | "]") => self.fail(format!("expected `{symbol}`")),
            Token::End => {
                let message = format!("this `{}` has no `{symbol}`", &self.text[opening.clone()]);
                Err(SpecError::at(opening, message))
            }
            _ => self.missing_connective(),
        }
    }

    fn quantified_until(&mut self, paths: Paths) -> Parsed<Expression> {
        let start = self.span().start;
        self.position += 1;
        let opening = self.span();
        let closing = match self.peek() {
            Token::Symbol("[") => "]",
            Token::Symbol("(") => ")",
            _ => return self.fail("expected `[a U b]`; other operators are one word, as `AG` is"),
        };
        self.position += 1;
        let left = self.nested(|it| it.binary(0))?;
        if !self.eat(Token::Word("U")) {
            return self.fail("expected `U`, as in `E[a U b]`");
        }
        let right = self.nested(|it| it.binary(0))?;
        self.close(opening, closing)?;
        Ok(self.node(start, Operator::Until(paths), vec![left, right]))
    }

    fn atom(&mut self) -> Parsed<Expression> {
        let span = self.span();
        let operator = match *self.peek() {
            Token::Name(_) => Operator::Term(self.mention(Role::State)?),
            Token::Word("is") => {
                self.position += 1;
                Operator::Class(self.mention(Role::Class)?)
            }
            Token::Word(word @ ("true" | "false" | "TRUE" | "FALSE" | "True" | "False")) => {
                self.position += 1;
                Operator::Constant(word.eq_ignore_ascii_case("true"))
            }
            Token::Placeholder(name) => {
                let known = self.placeholders.iter().position(|it| it.0 == name);
                if known.is_none() {
                    if self.placeholders.len() == PLACEHOLDERS_MAX {
                        return self.fail(format!("the limit is {PLACEHOLDERS_MAX} placeholders"));
                    }
                    self.placeholders.push((name.to_owned(), span.clone()));
                }
                self.position += 1;
                Operator::Placeholder(known.unwrap_or(self.placeholders.len() - 1))
            }
            Token::End if self.position == 0 => return self.fail("the formula is empty"),
            Token::End => return self.fail("the formula ends too early"),
            Token::Word(word) if self.keyword().is_none() => {
                let advice = self.advice(word).unwrap_or_else(|| {
                    format!(
                        "write a term with its prefix, as in ex:{word}, or a text between quotes"
                    )
                });
                return self.fail(format!("unknown word `{word}`; {advice}"));
            }
            _ => return self.fail(format!("expected a formula before `{}`", &self.text[span])),
        };
        Ok(self.node(span.start, operator, Vec::new()))
    }

    fn mention(&mut self, role: Role) -> Parsed<usize> {
        let name = match (self.peek(), role) {
            (Token::Word("a"), Role::Predicate) => Name::Iri(rdf::TYPE.as_str().to_owned()),
            (Token::Name(name @ (Name::Iri(_) | Name::Prefixed { .. })), _)
            | (Token::Name(name), Role::State) => name.clone(),
            (Token::Placeholder(_), _) => {
                return self.fail("a placeholder stands only for a state");
            }
            (_, Role::Class) => return self.fail("`is` needs a class, as in `is ex:Room`"),
            _ => return self.fail("expected a predicate, such as ex:feeds"),
        };
        let span = self.span();
        self.mentions.push(Mention { name, role, span });
        self.position += 1;
        Ok(self.mentions.len() - 1)
    }

    fn missing_connective<T>(&self) -> Parsed<T> {
        let advice = match self.peek() {
            Token::Word(word) if self.keyword().is_none() => self.advice(word),
            _ => None,
        };
        let found: String = self.text[self.span()].chars().take(40).collect();
        let advice = advice.unwrap_or_else(|| "is `&`, `|` or `->` missing before it?".to_owned());
        self.fail(format!("unexpected `{found}`; {advice}"))
    }

    /// Returns advice about a word that is not a keyword of this language.
    fn advice(&self, word: &str) -> Option<String> {
        let symbols = [("and", "&"), ("or", "|"), ("not", "!"), ("implies", "->")];
        if let Some((_, symbol)) = symbols.iter().find(|it| it.0.eq_ignore_ascii_case(word)) {
            return Some(format!("write `{symbol}`"));
        }
        let own = keywords(self.language);
        let owner = [Language::Ctl, Language::Ltl, Language::Stl]
            .into_iter()
            .find(|other| keywords(*other).contains(&word));
        match (self.language, owner, word) {
            (Language::Ctl, _, "U") => Some("write `E[a U b]` or `A[a U b]`".to_owned()),
            (Language::Ctl, _, "X" | "F" | "G") => Some(format!(
                "ctl needs `A{word}` for all paths or `E{word}` for some"
            )),
            (_, Some(owner), _) => Some(format!(
                "it belongs to {}, and {} has {}",
                owner.name(),
                self.language.name(),
                own.join(", ")
            )),
            _ => nearest(word, own.iter().copied().chain(["is", "true", "false"]))
                .filter(|near| word.len() > 1 || near.eq_ignore_ascii_case(word))
                .map(|near| format!("did you mean `{near}`?")),
        }
    }
}

//! An approximate tokenizer for SPARQL and Turtle, which is good enough to check limits and to
//! locate errors.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    pub offset: usize,
    pub text: &'a str,
}

impl Token<'_> {
    /// Whether the token is a string or an IRI in angle brackets.
    pub fn is_quoted(&self) -> bool {
        self.text.starts_with(['"', '\'']) || (self.text.starts_with('<') && self.text.len() > 2)
    }
}

/// Returns the tokens, without comments. Inserting white space between any two of them does not
/// change the query's meaning.
pub fn tokens(text: &str) -> Vec<Token<'_>> {
    each_token(text).collect()
}

/// Yields the tokens lazily. This works on Turtle too, which has the same strings, IRIs and
/// comments.
pub fn each_token(text: &str) -> impl Iterator<Item = Token<'_>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        loop {
            let (offset, rest) = (end, &text[end..]);
            let first = rest.chars().next()?;
            let length = match first {
                '#' => rest.find(['\n', '\r']).unwrap_or(rest.len()),
                '"' | '\'' => string_length(rest),
                '<' => iri_length(rest).unwrap_or(if rest.starts_with("<=") { 2 } else { 1 }),
                _ if first.is_whitespace() || is_punctuation(first) => first.len_utf8(),
                _ => word_length(rest),
            };
            end += length;
            if first != '#' && !first.is_ascii_whitespace() {
                let text = &rest[..length];
                return Some(Token { offset, text });
            }
        }
    })
}

fn is_punctuation(character: char) -> bool {
    "{}()[];,".contains(character)
}

fn word_length(text: &str) -> usize {
    let mut characters = text.char_indices();
    while let Some((index, character)) = characters.next() {
        if character == '\\' {
            characters.next();
        } else if character.is_whitespace()
            || is_punctuation(character)
            || "\"'<#".contains(character)
        {
            return index;
        }
    }
    text.len()
}

fn iri_length(text: &str) -> Option<usize> {
    let end = 1 + text[1..].find(|c: char| c <= ' ' || "<>\"{}|^`".contains(c))?;
    text[end..].starts_with('>').then_some(end + 1)
}

fn string_length(text: &str) -> usize {
    let is_long = text.starts_with("\"\"\"") || text.starts_with("'''");
    let quote = &text[..if is_long { 3 } else { 1 }];
    let mut characters = text.char_indices().skip(quote.len());
    while let Some((index, character)) = characters.next() {
        if character == '\\' {
            characters.next();
        } else if text[index..].starts_with(quote) {
            return index + quote.len();
        } else if character == '\n' && !is_long {
            return index;
        }
    }
    text.len()
}

//! Finds the prefixed names in a query with their positions, which the SPARQL parser discards.

use leafward_engine::Prefixes;

use crate::validate::terms::namespace;

pub(super) struct Mention<'a> {
    pub written: &'a str,
    pub iri: String,
    pub is_in_template: bool,
    pub line: usize,
    pub column: usize,
}

pub(super) fn mentions<'a>(query: &'a str, prefixes: &Prefixes) -> Vec<Mention<'a>> {
    let mut declared = Prefixes::new();
    let mut found = Vec::new();
    let mut is_in_template = true;
    let mut previous = ["", ""];
    let (mut line, mut column) = (1, 1);
    let mut rest = query;
    while let Some(token) = first_token(rest) {
        if let Some(iri) = token
            .strip_prefix('<')
            .and_then(|token| token.strip_suffix('>'))
        {
            if previous[0].eq_ignore_ascii_case("prefix") {
                declared.insert(previous[1].trim_end_matches(':').to_owned(), iri.to_owned());
            }
        } else if token == "}" || token.eq_ignore_ascii_case("where") {
            is_in_template = false;
        } else if let Some((prefix, name)) = token.split_once(':')
            && let Some(namespace) = declared
                .get(prefix)
                .map(String::as_str)
                .or(namespace(prefixes, prefix))
        {
            let iri = format!("{namespace}{name}");
            found.push(Mention {
                written: token,
                iri,
                is_in_template,
                line,
                column,
            });
        }
        if !token.trim().is_empty() {
            previous = [previous[1], token];
        }
        for c in token.chars() {
            (line, column) = if c == '\n' {
                (line + 1, 1)
            } else {
                (line, column + 1)
            };
        }
        rest = &rest[token.len()..];
    }
    found
}

/// Returns the first token: a comment, a string, an IRI, a word, or else one character.
fn first_token(text: &str) -> Option<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || "_-:.%".contains(c);
    let first = text.chars().next()?;
    let length = match first {
        '#' => text.find('\n').unwrap_or(text.len()),
        '"' | '\'' => string_length(text),
        '<' => match text[1..].find(|c: char| c.is_whitespace() || "<>".contains(c)) {
            Some(end) if text[1 + end..].starts_with('>') => end + 2,
            _ => 1,
        },
        _ if first.is_alphabetic() || first == ':' => {
            let word = &text[..text.find(|c| !is_in_word(c)).unwrap_or(text.len())];
            word.trim_end_matches('.').len()
        }
        _ => first.len_utf8(),
    };
    Some(&text[..length])
}

fn string_length(text: &str) -> usize {
    let is_long = text.starts_with("\"\"\"") || text.starts_with("'''");
    let quote = &text[..if is_long { 3 } else { 1 }];
    let mut characters = text.char_indices().skip(quote.len());
    while let Some((offset, c)) = characters.next() {
        if c == '\\' {
            characters.next();
        } else if text[offset..].starts_with(quote) {
            return offset + quote.len();
        }
    }
    text.len()
}

//! Splits a valid SPARQL query into single terms and signs.

use leafward_sparql::tokens::{Token, each_token};

/// Refines `each_token`, whose words may join several terms, as `f:in/f:size?s.` does.
pub(super) fn terminals(text: &str) -> Vec<Token<'_>> {
    let mut terminals = Vec::new();
    for word in each_token(text) {
        let (mut offset, mut rest) = (word.offset, word.text);
        while !rest.is_empty() {
            let length = if word.is_quoted() {
                rest.len()
            } else {
                first_length(rest)
            };
            let (text, after) = rest.split_at(length);
            terminals.push(Token { offset, text });
            (offset, rest) = (offset + length, after);
        }
    }
    terminals
}

fn is_name_part(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii()
}

/// Returns the length of the first terminal of a word that is not empty.
fn first_length(word: &str) -> usize {
    let after_sign =
        |is_part: fn(char) -> bool| word.len() - word[1..].trim_start_matches(is_part).len();
    let unsigned = word.strip_prefix(['+', '-']).unwrap_or(word);
    let digits = unsigned.strip_prefix('.').unwrap_or(unsigned);
    if word.starts_with(['?', '$']) {
        after_sign(is_name_part)
    } else if word.starts_with('@') {
        after_sign(|c| c.is_ascii_alphanumeric() || c == '-')
    } else if word.starts_with("^^") {
        2
    } else if digits.starts_with(|c: char| c.is_ascii_digit()) {
        word.len() - unsigned.len() + number_length(unsigned)
    } else if word.starts_with(|c| is_name_part(c) || c == ':') {
        name_length(word)
    } else {
        1
    }
}

fn number_length(word: &str) -> usize {
    fn after_digits(text: &str) -> &str {
        text.trim_start_matches(|c: char| c.is_ascii_digit())
    }
    fn after_exponent(text: &str) -> Option<&str> {
        let digits = text
            .strip_prefix(['e', 'E'])?
            .trim_start_matches(['+', '-']);
        Some(after_digits(digits)).filter(|rest| rest.len() < digits.len())
    }
    let mut rest = after_digits(word);
    if let Some(fraction) = rest.strip_prefix('.')
        && (after_digits(fraction).len() < fraction.len() || after_exponent(fraction).is_some())
    {
        rest = after_digits(fraction);
    }
    word.len() - after_exponent(rest).unwrap_or(rest).len()
}

/// A name may contain dots, but a dot at its end closes the statement.
fn name_length(word: &str) -> usize {
    let (mut length, mut is_escaped) = (0, false);
    for (offset, c) in word.char_indices() {
        if std::mem::take(&mut is_escaped) || is_name_part(c) || "-:%".contains(c) {
            length = offset + c.len_utf8();
        } else if c == '\\' {
            is_escaped = true;
        } else if c != '.' {
            break;
        }
    }
    length
}

#[cfg(test)]
mod tests {
    #[test]
    fn terms_need_no_space_between_them() {
        let text = r#"?x^f:a.b/f:c\.*$é.?y f:p?-1.5e+3,2.?z a"x"@en-GB,'1'^^f:t."#;
        let parts = Vec::from_iter(super::terminals(text).iter().map(|token| token.text));
        assert_eq!(
            parts.join(" "),
            r#"?x ^ f:a.b / f:c\. * $é . ?y f:p ? -1.5e+3 , 2 . ?z a "x" @en-GB , '1' ^^ f:t ."#
        );
    }
}

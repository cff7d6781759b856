//! Makes a receiver's answer fit for a status. An answer may echo the request, with its secrets.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use leafward_endpoint::Endpoint;
use percent_encoding::percent_decode_str;

use crate::credentials::{login, text_entry};

/// Only this much of an answer is looked at.
pub const ANSWER_MAX_BYTES: usize = 4096;
const SHOWN_MAX_CHARS: usize = 200;
/// Any run of this many bytes of a secret is hidden, because an echo may be cut or escaped.
const RUN_BYTES: usize = 8;
/// Shorter words of a secret, such as the `v1` of a path, would match too much ordinary text.
const WORD_MIN_BYTES: usize = 4;

/// Returns the start of the answer as one line, with `***` for whatever it repeats of the
/// endpoint's path, query, login or token, or of `others`. It is empty if the answer is not text.
pub fn quote(answer: &[u8], endpoint: &Endpoint, others: &[String]) -> String {
    let answer = &answer[..answer.len().min(ANSWER_MAX_BYTES)];
    if answer.contains(&0) {
        return String::new();
    }
    let (answer, mut line) = (String::from_utf8_lossy(answer), String::new());
    let is_secret = find_secrets(&answer, &secrets_of(endpoint, others));
    for (index, character) in answer.char_indices() {
        if is_secret[index] {
            line += if line.ends_with("***") { "" } else { "***" };
        } else if is_visible(character) {
            line.push(character);
        } else if !line.ends_with(' ') {
            line.push(' ');
        }
    }
    let line = line.trim();
    match line.char_indices().nth(SHOWN_MAX_CHARS) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line.to_owned(),
    }
}

/// The ranges hold the characters that have no width, or that change the direction of text.
fn is_visible(character: char) -> bool {
    let is_format = matches!(
        character,
        '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
    );
    !(is_format || character.is_control() || character.is_whitespace())
}

/// Returns, for each byte of the answer, whether it is part of a secret.
fn find_secrets(answer: &str, secrets: &[String]) -> Vec<bool> {
    let mut runs = HashSet::new();
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        let words = secret.split(|character: char| !character.is_ascii_alphanumeric());
        let words = words.filter(|word| word.len() >= WORD_MIN_BYTES);
        for text in words.chain([&**secret]) {
            runs.extend(text.as_bytes().windows(text.len().min(RUN_BYTES)));
        }
    }
    let answer = answer.to_ascii_lowercase().into_bytes();
    let mut is_secret = vec![false; answer.len()];
    for length in 1..=RUN_BYTES {
        for (start, run) in answer.windows(length).enumerate() {
            if runs.contains(run) {
                is_secret[start..start + length].fill(true);
            }
        }
    }
    is_secret
}

/// Returns the secrets in lower case, in each form in which they are sent.
fn secrets_of(endpoint: &Endpoint, others: &[String]) -> Vec<String> {
    let target = endpoint.url.reveal_target();
    let mut secrets = others.to_vec();
    if target.len() >= WORD_MIN_BYTES {
        let decoded = percent_decode_str(target).decode_utf8_lossy();
        secrets.extend([target.to_owned(), decoded.into_owned()]);
    }
    let token = text_entry(endpoint, "token").ok().flatten();
    secrets.extend(token.map(|token| token.trim().to_owned()));
    if let Ok(Some(login)) = login(endpoint) {
        secrets.push(BASE64_STANDARD.encode(login.join(":")));
        secrets.extend(login);
    }
    secrets
        .iter_mut()
        .for_each(|one| one.make_ascii_lowercase());
    secrets
}

#[cfg(test)]
mod tests {
    use leafward_endpoint::{Secret, SecretData, Url};

    use super::*;

    fn quoted(url: &str, answer: impl AsRef<[u8]>) -> String {
        let content = SecretData::select([("token".into(), b"s3cr3t/T0ken-0123456789\n".into())]);
        let name = "s".into();
        let endpoint = Endpoint {
            url: Url::parse(url).unwrap(),
            secret: Some(Secret { name, content }),
        };
        quote(answer.as_ref(), &endpoint, &["Header-Key".into()])
    }

    #[test]
    fn no_echo_of_a_secret_is_shown() {
        let url = "https://operator:p%40ss@hook/T04AB/xoxb9?key=hush%21";
        for (answer, expected) in [
            ("no_text", "no_text"),
            ("No route /T04AB/xoxb9?key=hush%21.", "No route ***."),
            (r#"{"path": "\/t04ab\/xoxb9"}"#, r#"{"path": "\/***\/***"}"#),
            ("bad key hush", "bad key ***"),
            ("not header-key", "not ***"),
            ("Bearer s3cr3t/T0ken-0123456789 ended", "Bearer *** ended"),
            ("token s3cr3t%2FT0ken...", "token ***%2F***..."),
            ("Basic b3BlcmF0b3I6cEBzcw==", "Basic ***"),
            ("operator gave p@ss", "*** gave ***"),
        ] {
            assert_eq!(quoted(url, answer), expected);
        }
    }

    #[test]
    fn an_answer_becomes_one_short_line() {
        let quoted = |answer: &[u8]| quoted("http://hook/h", answer);
        assert_eq!(quoted(b" text/html\r\n\x1b[2J\tb\n"), "text/html [2J b");
        assert_eq!(quoted("a\u{202e}b\u{85}c".as_bytes()), "a b c");
        assert_eq!(quoted(b"caf\xe9"), "caf\u{fffd}");
        assert_eq!(quoted(b"h\0u\0s\0h\0"), "");
        assert_eq!(quoted("é".repeat(9000).as_bytes()), "é".repeat(200) + "…");
    }
}

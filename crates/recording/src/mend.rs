//! What programs and people write for JSON that is not quite JSON.

use std::borrow::Cow;

/// Python and JavaScript write these bare.
const NON_NUMBERS: [&str; 6] = ["NaN", "nan", "Infinity", "-Infinity", "inf", "-inf"];

/// Quotes the non-numbers, so that each costs only its own cell, and blanks out trailing commas.
pub(crate) fn mended(json: &str) -> Cow<'_, str> {
    let mut text = String::new();
    let (mut copied, mut is_in_string, mut is_escaped) = (0, false, false);
    for (index, byte) in json.bytes().enumerate() {
        let after = || json[index + 1..].trim_ascii_start();
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = is_in_string,
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b',' if after().starts_with([']', '}']) => {
                text.extend([&json[copied..index], " "]);
                copied = index + 1;
            }
            b':' if let Some(word) =
                NON_NUMBERS.iter().find(|word| after().starts_with(**word)) =>
            {
                let start = json.len() - after().len();
                text.extend([&json[copied..start], "\"", word, "\""]);
                copied = start + word.len();
            }
            _ => {}
        }
    }
    match copied {
        0 => Cow::Borrowed(json),
        _ => Cow::Owned(text + &json[copied..]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_stands_outside_strings_is_mended() {
        assert_eq!(
            mended(r#"[{"a": NaN,"é":-Infinity, "b:NaN":"\":nan,]",}, ]"#),
            r#"[{"a": "NaN","é":"-Infinity", "b:NaN":"\":nan,]" }  ]"#
        );
    }
}

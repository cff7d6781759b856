//! Repairs the common deviations from JSON that programs and people write.

use std::borrow::Cow;

/// C, Python and JavaScript write these values without quotes.
const NON_NUMBERS: [&str; 7] = ["NaN", "nan", "-nan", "Infinity", "-Infinity", "inf", "-inf"];

/// Quotes `NaN` and the infinities, so that only their own cell is unreadable and not the whole
/// object. Also replaces trailing commas with spaces.
pub fn repair(json: &str) -> Cow<'_, str> {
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
            b':' | b'[' | b','
                if let Some(word) = NON_NUMBERS.iter().find(|word| after().starts_with(**word)) =>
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
    fn only_text_outside_strings_is_repaired() {
        assert_eq!(
            repair(r#"[{"a": NaN,"é":-Infinity, "b:NaN":"\":nan,]",}, ]"#),
            r#"[{"a": "NaN","é":"-Infinity", "b:NaN":"\":nan,]" }  ]"#
        );
        assert_eq!(repair("[nan, -nan,1]"), r#"["nan", "-nan",1]"#);
    }
}

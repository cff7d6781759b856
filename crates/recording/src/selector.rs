//! Parses and writes keys that pick one series, such as `usage[meter=17]`.
//!
//! A row's cell gets such a key by appending the row's own values to its plain key. The result is
//! looked up like any other key, so the cost of a row does not grow with the number of series.

use crate::names;

/// A longer key is cut short in a message.
const SHOWN_MAX_CHARS: usize = 300;

/// A key, and the values that some other columns of the row must have.
pub(crate) struct Selector<'a> {
    pub key: &'a str,
    pub conditions: Vec<(&'a str, &'a str)>,
}

impl<'a> Selector<'a> {
    /// Brackets without an equals sign, as in `Temperature [°C]`, belong to the key.
    pub fn parse(text: &'a str) -> Self {
        let (mut key, mut conditions) = (text.trim(), Vec::new());
        while let Some((before, inside)) = key.strip_suffix(']').and_then(split_at_bracket)
            && let Some((column, value)) = inside.split_once('=')
        {
            conditions.push((column.trim(), value.trim()));
            key = before.trim_end();
        }
        conditions.reverse();
        Selector { key, conditions }
    }

    /// Returns the selector without optional spaces, as it is built from a row.
    pub fn canonical(&self) -> String {
        let mut text = self.key.to_owned();
        for (column, value) in &self.conditions {
            push_condition(&mut text, column, value);
        }
        text
    }
}

/// Splits at the last opening bracket that has no closing one.
fn split_at_bracket(text: &str) -> Option<(&str, &str)> {
    let mut depth = 0;
    let position = text.bytes().rposition(|byte| {
        depth += i32::from(byte == b']') - i32::from(byte == b'[');
        depth < 0
    })?;
    Some((&text[..position], &text[position + 1..]))
}

/// A whole number loses the `.0` that pandas gives it in a column with gaps.
pub(crate) fn push_condition(key: &mut String, column: &str, value: &str) {
    let whole = value.strip_suffix(".0");
    let whole = whole.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
    key.extend(["[", column, "=", whole.unwrap_or(value), "]"]);
}

/// Appends a sensor's `where` to a key. The pointer `/a/b` names the column `a.b`, as in JSON.
pub(crate) fn with_conditions(key: &str, conditions: &[(String, String)]) -> String {
    let mut key = key.to_owned();
    for (field, value) in conditions {
        let column = field.strip_prefix('/').map_or(field.clone(), |path| {
            let keys = Vec::from_iter(path.split('/').filter(|key| *key != "*"));
            keys.join(".").replace("~1", "/").replace("~0", "~")
        });
        push_condition(&mut key, &column, value);
    }
    key
}

/// Returns the text to extend in advice about a sensor that was found under `file_key`. That is the
/// sensor's own key, with its file and its conditions, unless the sensor was found by its name.
pub(crate) fn key_to_extend<'a>(sensor_key: &'a str, file_key: &'a str) -> &'a str {
    let plain = |key| names::fold(Selector::parse(key).key);
    if plain(sensor_key).ends_with(&plain(file_key)) {
        sensor_key
    } else {
        file_key
    }
}

/// Spells the sensor's field, for a message.
pub(crate) fn setting(key: &str) -> String {
    let shown: String = key.chars().take(SHOWN_MAX_CHARS).collect();
    format!("recordedAs: {shown:?}")
}

/// Words the advice to take only the rows that have `value` in `column`.
pub(crate) fn advice(key: &str, column: &str, value: &str) -> String {
    let mut key = key.to_owned();
    push_condition(&mut key, column, value);
    format!("pick one with a key such as {}", setting(&key))
}

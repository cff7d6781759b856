//! Suggests corrections for mistyped names, and quotes users' text in messages.

/// Longer words get no suggestion. A comparison costs the product of the two lengths, and no valid
/// name is longer than this.
const COMPARED_MAX_BYTES: usize = 256;
const QUOTED_MAX_CHARS: usize = 80;
const LISTED_MAX: usize = 10;

/// Returns the candidate that `word` is most likely a typo for. It allows one edit for every three
/// characters, and ignores case.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > COMPARED_MAX_BYTES {
        return None;
    }
    let word = word.to_lowercase();
    let edits_max = (word.chars().count() / 3).max(1);
    let distance_to = |candidate: &str| strsim::osa_distance(&word, &candidate.to_lowercase());
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= edits_max)
        .map(|candidate| (distance_to(candidate), candidate))
        .filter(|(edits, _)| *edits <= edits_max)
        .min()
        .map(|(_, candidate)| candidate)
}

/// Returns advice that names the nearest candidate. If none is near, the advice lists the first few
/// candidates as "the `plural` are …".
pub fn did_you_mean<'a>(
    word: &str,
    plural: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> String {
    let candidates = Vec::from_iter(candidates.into_iter().filter(|name| !name.is_empty()));
    if let Some(guess) = nearest(word, candidates.iter().copied()) {
        return format!("did you mean {}?", quoted(guess));
    }
    let first = candidates.iter().take(LISTED_MAX);
    let listed = Vec::from_iter(first.map(|name| quoted(name))).join(", ");
    match candidates.len() {
        0 => format!("there are no {plural}"),
        1..=LISTED_MAX => format!("the {plural} are {listed}"),
        count => format!("the {plural} are {listed} and {} more", count - LISTED_MAX),
    }
}

/// Quotes a user's text for a message: in backticks, on one line, and truncated if it is long.
pub fn quoted(text: &str) -> String {
    let mut shown = String::from('`');
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == QUOTED_MAX_CHARS => return shown + "…`",
            _ if c.is_control() => shown.extend(c.escape_debug()),
            _ => shown.push(c),
        }
    }
    shown + "`"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(word: &str, expected: &str) {
        assert_eq!(
            did_you_mean(word, "fields", ["maxAge", "name", "parent"]),
            expected
        );
    }

    #[test]
    fn a_near_name_is_offered_and_otherwise_all_are() {
        check("parnet", "did you mean `parent`?");
        check("max_age", "did you mean `maxAge`?");
        check("NAME", "did you mean `name`?");
        check("colour", "the fields are `maxAge`, `name`, `parent`");
    }

    #[test]
    fn quoted_text_stays_on_one_short_line() {
        assert_eq!(quoted("a\nb\u{1b}"), "`a\\nb\\u{1b}`");
        assert_eq!(quoted(&"é".repeat(500)), format!("`{}…`", "é".repeat(80)));
    }
}

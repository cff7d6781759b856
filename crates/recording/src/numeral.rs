//! Parses numbers as spreadsheets write them, with decimal commas, thousands separators or a
//! typographic minus.

use crate::DecimalMark;

/// What a number's own text says about the decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    /// The number has neither a point nor a comma.
    Absent,
    /// The number's form shows which character is its decimal mark.
    Certain(DecimalMark),
    /// The number's only mark could also be a thousands separator, as in `1,234`.
    Ambiguous(DecimalMark),
}

fn is_group_space(c: char) -> bool {
    matches!(c, ' ' | '\u{a0}' | '\u{202f}' | '\u{2009}' | '\'' | '’')
}

/// Splits a number into its sign, its digits with their marks, and its exponent.
fn parts(text: &str) -> (&str, &str, &str) {
    let (sign, unsigned) = match text.strip_prefix(['-', '−', '–']) {
        Some(unsigned) => ("-", unsigned),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let end = unsigned
        .bytes()
        .position(|byte| matches!(byte, b'e' | b'E'));
    let (digits, exponent) = unsigned.split_at(end.unwrap_or(unsigned.len()));
    (sign, digits, exponent)
}

/// Classifies a number's decimal mark. Returns `None` if the text is not a number.
pub(crate) fn mark(text: &str) -> Option<Mark> {
    let (_, digits, exponent) = parts(text);
    if !exponent.is_empty() && exponent[1..].parse::<i32>().is_err() {
        return None;
    }
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let Some(last) = digits.bytes().rposition(|byte| matches!(byte, b'.' | b',')) else {
        let is_number = !digits.is_empty() && is_digits(digits);
        return (is_number || is_grouped(digits, is_group_space)).then_some(Mark::Absent);
    };
    let (this, other, this_char, other_char) = match digits.as_bytes()[last] {
        b'.' => (DecimalMark::Point, DecimalMark::Comma, '.', ','),
        _ => (DecimalMark::Comma, DecimalMark::Point, ',', '.'),
    };
    let (whole, fraction) = (&digits[..last], &digits[last + 1..]);
    if !is_digits(fraction) || digits.len() == 1 {
        None
    } else if is_digits(whole) {
        let is_ambiguous = fraction.len() == 3 && exponent.is_empty() && leads_groups(whole);
        Some(if is_ambiguous {
            Mark::Ambiguous(this)
        } else {
            Mark::Certain(this)
        })
    } else if is_grouped(whole, |c| c == other_char || is_group_space(c)) {
        Some(Mark::Certain(this))
    } else {
        is_grouped(digits, |c| c == this_char).then_some(Mark::Certain(other))
    }
}

/// Whether `digits` could be the part before the first thousands separator.
fn leads_groups(digits: &str) -> bool {
    (1..=3).contains(&digits.len()) && !digits.starts_with('0')
}

fn is_grouped(text: &str, is_separator: impl Fn(char) -> bool + Copy) -> bool {
    text.chars().all(|c| c.is_ascii_digit() || is_separator(c))
        && text
            .split(is_separator)
            .enumerate()
            .all(|(index, group)| match index {
                0 => leads_groups(group),
                _ => group.len() == 3,
            })
}

/// Rewrites a number that [`mark`] accepted, with a decimal point and no thousands separators.
pub(crate) fn write_plain(text: &str, decimal_mark: DecimalMark, plain: &mut String) {
    let (sign, digits, exponent) = parts(text);
    let mark = if decimal_mark == DecimalMark::Point {
        b'.'
    } else {
        b','
    };
    plain.clear();
    plain.push_str(sign);
    for byte in digits
        .bytes()
        .filter(|&byte| byte == mark || byte.is_ascii_digit())
    {
        plain.push(if byte == mark { '.' } else { char::from(byte) });
    }
    plain.push_str(exponent);
}

pub(crate) fn is_number(text: &str) -> bool {
    mark(text).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(text: &str, expected: &str) {
        let mut plain = String::new();
        match mark(text) {
            None => plain.push_str("no number"),
            Some(Mark::Ambiguous(_)) => plain.push_str("open"),
            Some(Mark::Absent) => write_plain(text, DecimalMark::Point, &mut plain),
            Some(Mark::Certain(mark)) => write_plain(text, mark, &mut plain),
        }
        assert_eq!(plain, expected);
    }

    #[test]
    fn most_numbers_show_their_own_decimal_mark() {
        check("−21,5", "-21.5");
        check("0,125", "0.125");
        check("1234,567", "1234.567");
        check("1,234.5", "1234.5");
        check("1.234,5", "1234.5");
        check("1\u{a0}234,5", "1234.5");
        check("1'234", "1234");
        check("1.234.567", "1234567");
        check("1,250E+03", "1.250E+03");
    }

    #[test]
    fn three_digits_after_the_only_mark_are_ambiguous() {
        check("1,234", "open");
        check("-21.500", "open");
    }

    #[test]
    fn other_text_is_not_a_number() {
        for text in [
            "", "-", ".", "1,2,3", "12 5", "10.0.0.1", "1e", "e5", "21,5.3", "1-2",
        ] {
            check(text, "no number");
        }
    }
}

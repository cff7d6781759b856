//! A fast path for ISO 8601 timestamps such as `2026-03-19T18:30:00.25Z`, which most rows have.

use super::{Clock, Day, ParsedTime, StatedZone, clock_micros, date};

/// Returns what the full grammar would, or `None` for any other form of timestamp.
pub(super) fn parse(text: &str) -> Option<ParsedTime> {
    let (head, rest) = text.as_bytes().split_first_chunk::<19>()?;
    let marks = [head[4], head[7], head[10], head[13], head[16]];
    if !matches!(marks, [b'-', b'-', b'T' | b' ', b':', b':']) {
        return None;
    }
    let pair = |at: usize| number(&head[at..at + 2]);
    let (rest, zone) = match rest {
        [rest @ .., b'Z'] => (rest, StatedZone::OffsetSeconds(0)),
        [rest @ .., sign @ (b'+' | b'-'), h1, h2, b':', m1, m2] => {
            let hours = number(&[*h1, *h2]).filter(|hours| *hours <= 14)?;
            let minutes = number(&[*m1, *m2]).filter(|minutes| *minutes < 60)?;
            let seconds = (hours * 3600 + minutes * 60) as i32;
            let signed = if *sign == b'-' { -seconds } else { seconds };
            (rest, StatedZone::OffsetSeconds(signed))
        }
        _ => (rest, StatedZone::None),
    };
    let fraction_micros = match rest {
        [] => 0,
        [b'.', digits @ ..] if (1..=9).contains(&digits.len()) => {
            number(digits)? * 10_i64.pow(9 - digits.len() as u32) / 1000
        }
        _ => return None,
    };
    let day = Day::Known(date(number(&head[..4])?, pair(5)?, pair(8)?)?);
    let micros = clock_micros(pair(11)?, pair(14)?, pair(17)?)? + fraction_micros;
    Some(ParsedTime::Civil(day, Some(Clock { micros, zone })))
}

fn number(digits: &[u8]) -> Option<i64> {
    digits.iter().try_fold(0, |value, byte| {
        byte.is_ascii_digit()
            .then(|| value * 10 + i64::from(byte - b'0'))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_grammar() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut answer_count = 0;
        for _ in 0..20_000 {
            let ending = rng.choice(["", "Z", ".5", ".250Z", ".123456789Z", "+01:00", ".5-09:30"]);
            let mut bytes = format!("2024-02-29T23:59:59{}", ending.unwrap()).into_bytes();
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..bytes.len());
                bytes[at] = *rng.choice(b"00112234569 -:.TZ").unwrap();
            }
            let text = str::from_utf8(&bytes).unwrap();
            if let Some(timestamp) = parse(text) {
                assert_eq!(Some(timestamp), ParsedTime::parse_any(text), "{text}");
                answer_count += 1;
            }
        }
        assert!(answer_count > 5000);
    }
}

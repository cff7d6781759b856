//! A recursive-descent parser for dates, clock times and zones.

use super::{
    AmbiguousDay, Clock, Count, Day, ParsedTime, StatedZone, clock_micros, date, full_year,
};

/// The months' names in English, German, French, Spanish, Italian and Dutch. An abbreviation of
/// three letters or more matches too.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio januari",
    "february februar février febrero febbraio februari",
    "march märz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// The offsets of unambiguous zone abbreviations. CST, IST and BST each name several zones.
#[rustfmt::skip]
const ZONE_HOURS: [(&str, i32); 21] = [
    ("Z", 0), ("UTC", 0), ("UT", 0), ("GMT", 0), ("WET", 0), ("WEST", 1), ("CET", 1), ("CEST", 2),
    ("MEZ", 1), ("MESZ", 2), ("EET", 2), ("EEST", 3), ("JST", 9), ("AEST", 10), ("AEDT", 11),
    ("EST", -5), ("EDT", -4), ("MST", -7), ("MDT", -6), ("PST", -8), ("PDT", -7),
];

/// Whether `word`, of three letters or more, begins one of the names in `list`.
fn abbreviates(word: &str, list: &str) -> bool {
    let initial = word.bytes().next().map(|byte| byte.to_ascii_lowercase());
    word.len() >= 3
        && list
            .split(' ')
            .filter(|name| name.bytes().next() == initial)
            .any(|name| {
                let mut letters = name.chars();
                word.chars()
                    .flat_map(char::to_lowercase)
                    .all(|c| letters.next() == Some(c))
            })
}

/// Applies `parse`, and succeeds only if it consumes all of `text`.
pub(super) fn parse_all<'a, T>(
    text: &'a str,
    parse: impl FnOnce(&mut Cursor<'a>) -> Option<T>,
) -> Option<T> {
    let mut cursor = Cursor(text);
    parse(&mut cursor).filter(|_| cursor.0.is_empty())
}

#[derive(Clone, Copy)]
enum Field {
    /// The value, and the number of digits that it is written with.
    Digits(i64, usize),
    Month(i64),
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    /// Applies `parse`, and advances the cursor only if it succeeds.
    fn attempt<T>(&mut self, parse: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        parse(&mut ahead).inspect(|_| *self = ahead)
    }

    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let byte = self.0.bytes().next().filter(|byte| any_of.contains(byte))?;
        self.0 = &self.0[1..];
        Some(byte)
    }

    fn skip(&mut self, also: &[char]) {
        self.0 = self
            .0
            .trim_start_matches(|c: char| c.is_whitespace() || also.contains(&c));
    }

    fn digits(&mut self) -> Option<(i64, usize)> {
        let (mut value, mut count) = (0_i64, 0);
        for byte in self.0.bytes().take_while(u8::is_ascii_digit) {
            value = value.checked_mul(10)?.checked_add(i64::from(byte - b'0'))?;
            count += 1;
        }
        self.0 = &self.0[count..];
        (count > 0).then_some((value, count))
    }

    fn two_digits(&mut self) -> Option<i64> {
        self.digits()
            .filter(|(_, count)| *count <= 2)
            .map(|(value, _)| value)
    }

    fn word(&mut self) -> &'a str {
        let end = self
            .0
            .find(|c: char| !c.is_alphabetic())
            .unwrap_or(self.0.len());
        let (word, rest) = self.0.split_at(end);
        self.0 = rest;
        word
    }

    fn skip_word(&mut self, any_of: &[&str]) {
        self.attempt(|ahead| {
            let word = ahead.word();
            any_of
                .iter()
                .find(|known| known.eq_ignore_ascii_case(word))
                .map(drop)
        });
    }

    /// Reads a fraction that starts with one of `marks`, and returns it in billionths, or else 0.
    fn fraction(&mut self, marks: &[u8]) -> i64 {
        let billionths = self.attempt(|ahead| {
            ahead.eat(marks)?;
            let (digits, rest) = ahead
                .0
                .split_at(ahead.0.bytes().take_while(u8::is_ascii_digit).count());
            ahead.0 = rest;
            let (value, count) = Cursor(&digits[..digits.len().min(9)]).digits()?;
            Some(value * 10_i64.pow(9 - count as u32))
        });
        billionths.unwrap_or(0)
    }

    pub(super) fn count(&mut self) -> Option<Count> {
        Some(Count {
            whole: self.digits()?.0,
            billionths: self.fraction(b".,"),
        })
    }

    pub(super) fn civil(&mut self) -> Option<ParsedTime> {
        let is_bracketed = self.eat(b"[").is_some();
        if !self.0.starts_with(|c: char| c.is_ascii_digit()) {
            self.attempt(|ahead| abbreviates(ahead.word(), WEEKDAYS).then_some(()));
            self.skip(&[',', '.']);
        }
        let mut clock = self.clock_with_colon();
        let day = self
            .attempt(Self::compact_day)
            .or_else(|| self.day(&mut clock))?;
        if clock.is_none() {
            clock = self.attempt(|ahead| {
                ahead.skip(&[',', '_', '-', ':', '@', '.', '日']);
                if ahead.eat(b"Tt").is_none() {
                    ahead.skip_word(&["at", "um", "à"]);
                }
                ahead.skip(&[]);
                ahead.clock()
            });
        }
        self.0 = self.0.strip_prefix(['日', '.']).unwrap_or(self.0);
        if is_bracketed {
            self.eat(b"]")?;
        }
        Some(ParsedTime::Civil(day, clock))
    }

    fn compact_day(&mut self) -> Option<Day> {
        let (value, _) = self.digits().filter(|(_, count)| *count == 8)?;
        date(value / 10_000, value / 100 % 100, value % 100).map(Day::Known)
    }

    /// Reads a date. Also fills `clock` if the time precedes the year, as in `Mon Mar 9 10:30:00
    /// 2026`.
    fn day(&mut self, clock: &mut Option<Clock>) -> Option<Day> {
        let first = self.field()?;
        let separator = self.0.bytes().next()?;
        let second = self.field()?;
        if clock.is_none() && matches!((first, second), (Field::Month(_), _) | (_, Field::Month(_)))
        {
            self.skip(&[]);
            *clock = self.clock_with_colon();
        }
        let year = |value, count| match count {
            2 => Some(full_year(value)),
            4 => Some(value),
            _ => None,
        };
        use Field::{Digits, Month};
        match (first, second, self.field()?) {
            (Digits(year, 4), Month(month) | Digits(month, ..=2), Digits(day, ..=2)) => {
                date(year, month, day).map(Day::Known)
            }
            (Digits(day, _), Month(month), Digits(value, count))
            | (Month(month), Digits(day, _), Digits(value, count)) => {
                date(year(value, count)?, month, day).map(Day::Known)
            }
            (Digits(a, ..=2), Digits(b, ..=2), Digits(c, count @ (2 | 4)))
                if b"/-.".contains(&separator) =>
            {
                let day = AmbiguousDay {
                    fields: [a, b, c],
                    has_short_year: count == 2,
                    separator,
                };
                day.dates().next().map(|_| Day::Ambiguous(day))
            }
            _ => None,
        }
    }

    fn field(&mut self) -> Option<Field> {
        self.skip(&['-', '/', '.', ',', '_', '年', '月']);
        if let Some((value, count)) = self.digits() {
            if self.0.starts_with(['s', 'n', 'r', 't']) {
                self.skip_word(&["st", "nd", "rd", "th"]);
            }
            return Some(Field::Digits(value, count));
        }
        let word = self.word();
        let mut months = (1..)
            .zip(MONTHS)
            .filter(|(_, names)| abbreviates(word, names));
        let (month, _) = months.next()?;
        months.next().is_none().then_some(Field::Month(month))
    }

    fn clock_with_colon(&mut self) -> Option<Clock> {
        self.0.bytes().take(3).find(|&byte| byte == b':')?;
        self.attempt(Self::clock)
    }

    pub(super) fn clock(&mut self) -> Option<Clock> {
        let (mut hour, count) = self.digits()?;
        let (mut minute, mut second, mut billionths) = (0, 0, 0);
        let mut is_hour_alone = false;
        match count {
            4 => (hour, minute) = (hour / 100, hour % 100),
            6 => {
                (hour, minute, second) = (hour / 10_000, hour / 100 % 100, hour % 100);
                billionths = self.fraction(b".,");
            }
            1 | 2 if let Some(mark) = self.eat(b":.-_h") => {
                let length_before = self.0.len();
                minute = self.two_digits()?;
                // `10.5` may be half past ten, or 10.50 after a spreadsheet dropped its zero.
                if mark == b'.' && length_before - self.0.len() == 1 && !self.0.starts_with('.') {
                    return None;
                }
                if self.eat(&[mark]).is_some() {
                    second = self.two_digits()?;
                    billionths = self.fraction(b".,");
                    // Some loggers separate the milliseconds with another colon.
                    if billionths == 0 && self.0.as_bytes().get(3).is_some_and(u8::is_ascii_digit) {
                        billionths = self.fraction(b":");
                    }
                }
            }
            1 | 2 => is_hour_alone = true,
            _ => return None,
        }
        match self.attempt(Self::is_afternoon) {
            Some(true) if hour < 12 => hour += 12,
            Some(false) if hour == 12 => hour = 0,
            Some(false) if hour > 12 => return None,
            None if is_hour_alone => return None,
            _ => {}
        }
        self.0 = self.0.strip_prefix(" Uhr").unwrap_or(self.0);
        let micros = clock_micros(hour, minute, second)? + billionths / 1000;
        Some(Clock {
            micros,
            zone: self.zone(),
        })
    }

    pub(super) fn is_afternoon(&mut self) -> Option<bool> {
        self.skip(&[]);
        let half = self.eat(b"AaPp")?;
        if self.eat(b".").is_some() {
            self.skip(&[]);
        }
        self.word().eq_ignore_ascii_case("m").then_some(())?;
        self.eat(b".");
        Some(half.eq_ignore_ascii_case(&b'p'))
    }

    /// Reads a zone such as `Z`, `+01:00`, `GMT+0100 (CET)`, `+0100 CET` or `+01:00[Europe/Paris]`.
    pub(super) fn zone(&mut self) -> StatedZone {
        if self.0.is_empty() {
            return StatedZone::None;
        }
        let named = self.attempt(Self::zone_name).unwrap_or_default();
        let Some(seconds) = self.attempt(Self::offset_seconds) else {
            return named;
        };
        self.attempt(Self::zone_name);
        self.attempt(|ahead| {
            ahead.skip(&[]);
            ahead.eat(b"([")?;
            ahead.0 = ahead.0.split_once([')', ']'])?.1;
            Some(())
        });
        StatedZone::OffsetSeconds(seconds)
    }

    fn zone_name(&mut self) -> Option<StatedZone> {
        self.skip(&[]);
        let word = self.word();
        if let Some((_, hours)) = ZONE_HOURS
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(word))
        {
            return Some(StatedZone::OffsetSeconds(hours * 3600));
        }
        let is_in_capitals = word.bytes().all(|byte| byte.is_ascii_uppercase());
        let is_like_one = is_in_capitals && (3..=4).contains(&word.len()) && word.ends_with('T');
        (is_like_one && !abbreviates(word, MONTHS[9])).then_some(StatedZone::Unknown)
    }

    fn offset_seconds(&mut self) -> Option<i32> {
        self.skip(&[]);
        let sign = if self.eat(b"+-")? == b'-' { -1 } else { 1 };
        let (hours, minutes) = match self.digits()? {
            (value, 4) => (value / 100, value % 100),
            (hours, ..=2) if self.eat(b":").is_some() => (hours, self.two_digits()?),
            (hours, ..=2) => (hours, 0),
            _ => return None,
        };
        (hours <= 14 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60) as i32)
    }
}

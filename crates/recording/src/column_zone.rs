//! Finds the time zone that a file states outside its times: in a header, a title or a column.

use jiff::tz::TimeZone;

use crate::error::quoted;
use crate::records::Cells;
use crate::{names, timestamp};

const AREAS: &str = "Africa/ America/ Antarctica/ Asia/ Atlantic/ Australia/ Canada/ Etc/ Europe/ \
    Indian/ Pacific/ US/";
/// The abbreviations for winter and summer that together name a zone whose clocks change.
const PAIRS: [(&str, &str); 9] = [
    ("EST/EDT", "America/New_York"),
    ("CST/CDT", "America/Chicago"),
    ("MST/MDT", "America/Denver"),
    ("PST/PDT", "America/Los_Angeles"),
    ("GMT/BST", "Europe/London"),
    ("WET/WEST", "Europe/Lisbon"),
    ("CET/CEST", "Europe/Paris"),
    ("MEZ/MESZ", "Europe/Berlin"),
    ("EET/EEST", "Europe/Athens"),
];
/// Abbreviations that have several meanings, or that the parser of times does not know.
const UNCLEAR: &str = "CST CDT IST BST AST ADT NST NDT HST AKST AKDT NZST NZDT AWST ACST ACDT SAST \
    MSK KST SGT HKT LST LDT ET CT MT PT";
/// Longer text is a remark, and is not searched.
const SEARCHED_MAX_BYTES: usize = 256;

/// What is known about the zone of a column's times.
#[derive(Clone, Debug, Default)]
pub(crate) enum ColumnZone {
    #[default]
    Unstated,
    /// An offset from UTC, in seconds.
    Offset(i32),
    /// The offset of a name such as `CET`, which people also write for the times of the summer.
    Abbreviated(i32),
    Named(TimeZone),
    /// There is a sign that the times are not in UTC. The text completes "the times are read as
    /// UTC, although".
    Hinted(String),
}

impl ColumnZone {
    /// Reads a header such as `Date Time, GMT-05:00`, `time_utc` or `Time (Europe/Paris)`.
    pub fn of_header(header: &str) -> Self {
        if header.len() > SEARCHED_MAX_BYTES {
            return ColumnZone::Unstated;
        }
        let text = header.replace(['−', '–'], "-");
        let unclear = || ColumnZone::Hinted(format!("their header is {}", quoted(header)));
        if let Some(name) = zone_name(&text) {
            return TimeZone::get(name).map_or_else(|_| unclear(), ColumnZone::Named);
        }
        if let Some((offset, after)) = offset_text(&text) {
            // Windows names a zone by its winter offset and its cities: `(UTC+01:00) Amsterdam`.
            let has_cities = after.strip_prefix(") ").is_some_and(|rest| rest.len() > 3);
            return match timestamp::parse_offset_seconds(&offset) {
                Some(seconds) if has_cities => ColumnZone::Abbreviated(seconds),
                Some(seconds) => ColumnZone::Offset(seconds),
                None => unclear(),
            };
        }
        let words = || text.split(|c: char| !c.is_alphabetic());
        let is_capitals = |word: &&str| word.len() >= 3 && !word.contains(char::is_lowercase);
        // R writes `GMT-05:00` as `GMT.05.00`, without its sign.
        let lower = text.to_ascii_lowercase();
        let after = lower.split_once("gmt").or(lower.split_once("utc"));
        let after = after.map_or("", |(_, after)| {
            after.trim_start_matches([' ', '.', '_', '0'])
        });
        if after.starts_with(|c: char| c.is_ascii_digit()) {
            unclear()
        } else if names::has_word("utc zulu", &text) {
            ColumnZone::Offset(0)
        } else if names::has_word("gmt", &text) {
            ColumnZone::Abbreviated(0)
        } else if let Some(seconds) = words()
            .filter(is_capitals)
            .find_map(timestamp::parse_offset_seconds)
        {
            ColumnZone::Abbreviated(seconds)
        } else if words().any(|word| UNCLEAR.split(' ').any(|known| known == word))
            || names::has_word("local localtime locale lokal lokale ortszeit", &text)
        {
            unclear()
        } else {
            ColumnZone::Unstated
        }
    }

    /// Reads a cell of a column such as `timezone`. That may be the zone of the times, or only of
    /// the site, so it is never more than a hint.
    pub fn of_cell(column: &str, cell: &str) -> Self {
        if is_utc(cell) {
            return ColumnZone::Unstated;
        }
        ColumnZone::Hinted(format!("{} is {}", quoted(column), quoted(cell)))
    }

    /// Looks for a hint in the rows above a table, which are on `lines`. A zone may stand beside
    /// its label or below it.
    pub fn of_title(rows: &[Cells], lines: &[u64]) -> Self {
        let hint = rows.iter().enumerate().find_map(|(index, row)| {
            let cells: Vec<_> = row.iter().take(row.width()).collect();
            let text = Some(cells.join(" ")).filter(|text| text.len() <= SEARCHED_MAX_BYTES)?;
            let has_label = names::mentions_zone(&text);
            if !has_label && !names::has_word("times timestamps", &text) {
                return None;
            }
            let mut near = row
                .iter()
                .chain(rows.get(index + 1).into_iter().flat_map(Cells::iter));
            let is_stated = |cell: &&str| !matches!(Self::of_header(cell), ColumnZone::Unstated);
            let stated = near.find(|cell| is_stated(cell) && !is_offset_label(cell));
            let shown = stated.or(has_label.then_some(&text))?;
            let hint = || format!("line {} has {}", lines[index], quoted(shown));
            (!is_utc(shown)).then(hint)
        });
        hint.map_or(ColumnZone::Unstated, ColumnZone::Hinted)
    }

    /// Returns this zone, unless it says less than the other.
    pub fn or(self, other: impl FnOnce() -> Self) -> Self {
        match self {
            ColumnZone::Unstated => other(),
            ColumnZone::Hinted(_) => match other() {
                ColumnZone::Unstated | ColumnZone::Hinted(_) => self,
                stated => stated,
            },
            stated => stated,
        }
    }
}

/// Whether the text is like `utc_offset_seconds`, which names UTC without meaning it.
fn is_offset_label(text: &str) -> bool {
    names::has_word("offset", text) && !text.contains(|c: char| c.is_ascii_digit())
}

fn is_utc(text: &str) -> bool {
    let is_zero = text.parse() == Ok(0.0) || timestamp::parse_offset_seconds(text) == Some(0);
    is_zero
        || text.ends_with("Etc/UTC")
        || (!is_offset_label(text)
            && matches!(
                ColumnZone::of_header(text),
                ColumnZone::Offset(0) | ColumnZone::Abbreviated(0)
            ))
}

fn zone_name(text: &str) -> Option<&str> {
    let pair = PAIRS.iter().find(|(pair, _)| text.contains(pair));
    pair.map(|(_, name)| *name).or_else(|| {
        let rest = &text[AREAS.split(' ').find_map(|area| text.find(area))?..];
        rest.split(|c: char| !c.is_ascii_alphanumeric() && !"/_-+".contains(c))
            .next()
    })
}

/// Returns a signed offset, and the text after it. Without `UTC` or `GMT` before it, an offset needs
/// its minutes, because `Time-1` is the name of a column.
fn offset_text(text: &str) -> Option<(String, &str)> {
    text.match_indices(['+', '-']).find_map(|(index, sign)| {
        let (before, after) = (&text[..index], text[index + 1..].trim_start());
        let end = after.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.');
        let (digits, rest) = after.split_at(end.unwrap_or(after.len()));
        let prefix = before.trim_end_matches([' ', '(']).to_ascii_lowercase();
        let is_offset = prefix.ends_with("utc")
            || prefix.ends_with("gmt")
            || (before.ends_with([' ', '(', '[']) || before.is_empty())
                && timestamp::parse_offset_seconds(&format!("+{digits}")).is_some()
                && digits.len() >= 4;
        (is_offset && digits.starts_with(|c: char| c.is_ascii_digit()))
            .then(|| (format!("{sign}{digits}"), rest))
    })
}

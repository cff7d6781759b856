//! Recognises common column names, which tell whether a column holds times, keys or values.

use unicode_normalization::UnicodeNormalization;

use crate::TimeUnit;

// Each list is ordered by likelihood, and a name's position in it is its rank. Names are compared
// without case, spaces and punctuation.
const TIMES: &str = "timestamp datetime date time chrono lastchanged lastupdated lastreported \
    resulttime phenomenontime ts epoch unixtime unix utc createdat recordedat receivedat datum \
    zeit zeitstempel zeitpunkt uhrzeit horodatage heure fecha hora ora tijd dt when elapsed \
    seconds millis t";
const TIME_WORDS: &str = "time date timestamp datetime epoch ts at utc zeit datum fecha";
const DATE_WORDS: &str = "date datetime datum fecha day";
const KEYS: &str = "sensor sensorname sensorid entityid entity name key tag tagname topic series \
    metric field variable parameter channel point pointname item signal datapoint madebysensor \
    property measurement device devicename deviceid source type id capteur";
const VALUES: &str = "value state reading val result hassimpleresult payload measurement data v \
    wert messwert valeur valor valore waarde";
const ROW_NUMBERS: &str = "unnamed0 index idx row rowid rownumber rownames no nr x x1 1";

/// Normalises a key for comparison: trims it, applies Unicode NFKC and lowers its case.
pub(crate) fn fold(key: &str) -> String {
    if key.is_ascii() {
        return key.trim().to_ascii_lowercase();
    }
    key.trim().nfkc().flat_map(char::to_lowercase).collect()
}

/// Reduces a name to lower-case letters and digits, without a unit in brackets: `_Time (UTC)`
/// becomes `time`.
pub(crate) fn simplified(name: &str) -> String {
    let folded = fold(name);
    let before_brackets = folded.split(['(', '[']).next().unwrap_or_default();
    before_brackets
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

/// Splits a name into words, at punctuation and at the capitals of camel case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in name.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphanumeric() { c } else { ' ' });
    }
    spaced.split_whitespace().map(fold).collect()
}

fn rank(list: &str, name: &str) -> Option<usize> {
    let simplified = simplified(name);
    list.split(' ').position(|known| known == simplified)
}

fn has_word(list: &str, name: &str) -> bool {
    words(name)
        .iter()
        .any(|word| list.split(' ').any(|known| known == word))
}

/// Ranks a name that can only mean the row's time. A lower rank is more likely.
pub(crate) fn time_rank(name: &str) -> Option<usize> {
    rank(TIMES, name).or_else(|| match words(name).as_slice() {
        [time, unit] if unit == "s" || time_unit(unit).is_some() => rank(TIMES, time),
        _ => None,
    })
}

/// Whether the name contains a word for time. That includes `response_time`, so the caller must
/// check the column's cells too.
pub(crate) fn mentions_time(name: &str) -> bool {
    time_rank(name).is_some() || (has_word(TIME_WORDS, name) && !has_word("zone", name))
}

pub(crate) fn mentions_date(name: &str) -> bool {
    has_word(DATE_WORDS, name)
}

pub(crate) fn time_unit(name: &str) -> Option<TimeUnit> {
    // Matching the `ms` of `hh:mm:ss.ms` is harmless, because only numeric times use the unit.
    words(name).iter().find_map(|word| match word.as_str() {
        "ms" | "millis" | "milliseconds" => Some(TimeUnit::Milliseconds),
        "us" | "μs" | "micros" | "microseconds" => Some(TimeUnit::Microseconds),
        "ns" | "nanos" | "nanoseconds" => Some(TimeUnit::Nanoseconds),
        _ => None,
    })
}

pub(crate) fn key_rank(name: &str) -> Option<usize> {
    rank(KEYS, name)
}

/// Whether a name of this rank certainly heads keys, as `sensor` and `entity_id` do. A column named
/// `type` or `device` may merely describe a single series.
pub(crate) fn is_sure_key_rank(rank: usize) -> bool {
    Some(rank) < key_rank("property")
}

pub(crate) fn value_rank(name: &str) -> Option<usize> {
    rank(VALUES, name)
}

pub(crate) fn is_row_number(name: &str) -> bool {
    simplified(name).is_empty() || rank(ROW_NUMBERS, name).is_some()
}

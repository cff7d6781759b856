//! The usual header names, and what each says about its column.

use unicode_normalization::UnicodeNormalization;

use crate::TimeUnit;

// In each list the likelier meaning comes first. Case, spaces and punctuation do not count.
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

/// Two spellings of a key are the same key if they fold alike.
pub(crate) fn fold(key: &str) -> String {
    if key.is_ascii() {
        return key.trim().to_ascii_lowercase();
    }
    key.trim().nfkc().flat_map(char::to_lowercase).collect()
}

/// Letters and digits only, and without a unit in brackets: `time` for `_Time (UTC)`.
pub(crate) fn bare(name: &str) -> String {
    let folded = fold(name);
    let before_brackets = folded.split(['(', '[']).next().unwrap_or_default();
    before_brackets
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

/// Splits at punctuation and at the capitals of camel case.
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
    let bare = bare(name);
    list.split(' ').position(|known| known == bare)
}

fn has_word(list: &str, name: &str) -> bool {
    words(name)
        .iter()
        .any(|word| list.split(' ').any(|known| known == word))
}

/// For a name that can mean nothing but the row's time. Lower is likelier.
pub(crate) fn time_rank(name: &str) -> Option<usize> {
    rank(TIMES, name).or_else(|| match words(name).as_slice() {
        [time, unit] if unit == "s" || time_unit(unit).is_some() => rank(TIMES, time),
        _ => None,
    })
}

/// Also true of `start_time` and of `response_time`, so the cells must agree.
pub(crate) fn mentions_time(name: &str) -> bool {
    time_rank(name).is_some() || (has_word(TIME_WORDS, name) && !has_word("zone", name))
}

pub(crate) fn mentions_date(name: &str) -> bool {
    has_word(DATE_WORDS, name)
}

pub(crate) fn time_unit(name: &str) -> Option<TimeUnit> {
    // The `ms` of `hh:mm:ss.ms` does no harm: only times that are numbers have a unit.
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

/// `sensor` or `entity_id` holds keys. `type` or `device` may only describe a series.
pub(crate) fn is_sure_key_rank(rank: usize) -> bool {
    Some(rank) < key_rank("property")
}

pub(crate) fn value_rank(name: &str) -> Option<usize> {
    rank(VALUES, name)
}

pub(crate) fn is_row_number(name: &str) -> bool {
    bare(name).is_empty() || rank(ROW_NUMBERS, name).is_some()
}

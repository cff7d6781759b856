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
/// A header with one of these words, and otherwise only `TIME_FILLERS`, can only mean the row's time.
const PLAIN_TIME_WORDS: &str = "time date timestamp datetime ts zeit zeitstempel uhrzeit datum \
    horodatage fecha";
const TIME_FILLERS: &str = "of day stamp local utc gmt start begin end clock reading sample \
    measurement iso unix epoch";
/// A header names a device or a place if it has one of these words, and otherwise only `ID_WORDS`.
const DEVICE_WORDS: &str = "device deviceid devicename dev deveui eui meter meterid mpan mprn serial \
    serialnumber sn mac ieee imei address sensor sensorid probe logger node nodeid mote moteid host \
    hostname station stationid stn site location place room asset machine channel model entity \
    friendly topic tag tags series zähler zaehler zählernummer gerät seriennummer raum standort \
    compteur capteur";
const ID_WORDS: &str = "id uid uuid ids name no nr num number code key label end";
const UNITS: &str = "unit units uom unitofmeasurement unitofmeasure einheit unité";
/// The prefix of an outer JSON member whose name an inner one has too.
pub(crate) const PARENT: &str = "parent";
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

fn is_in(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

/// Whether `name` has one of the words in `list`, which spaces separate.
pub(crate) fn has_word(list: &str, name: &str) -> bool {
    words(name).iter().any(|word| is_in(list, word))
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

/// Whether the name says "time" or "date" and little else, as `Time of day` and `timestmp` do, and
/// `created_at` and `response time` do not.
pub(crate) fn is_plain_time(name: &str) -> bool {
    let mut words = words(name.split(['(', '[']).next().unwrap_or_default());
    words.retain(|word| !word.starts_with(|c: char| c.is_ascii_digit()));
    let is_time = |word: &String| {
        let is_near = |known| strsim::damerau_levenshtein(known, word) <= 1;
        is_in(PLAIN_TIME_WORDS, word)
            || ((7..=10).contains(&word.len()) && (is_near("timestamp") || is_near("datetime")))
    };
    words.iter().any(is_time)
        && (words.iter()).all(|word| is_time(word) || is_in(TIME_FILLERS, word))
}

/// Whether both names have the same word for time, as `Time` and `Time.1` do.
pub(crate) fn share_time_word(one: &str, other: &str) -> bool {
    let words = words(one);
    let bare = words
        .iter()
        .map(|word| word.trim_end_matches(|c: char| c.is_ascii_digit()));
    bare.filter(|word| is_in(PLAIN_TIME_WORDS, word))
        .any(|word| has_word(word, other))
}

/// Whether the text speaks of a time zone. A `zone` alone may be a part of a building.
pub(crate) fn mentions_zone(text: &str) -> bool {
    has_word("timezone tz zeitzone fuseau utcoffset", text)
        || (has_word("zone", text) && has_word("time", text))
        || (has_word("offset", text) && has_word("utc gmt", text))
}

/// Whether a column of this name says which device, meter or place a row is from.
pub(crate) fn is_label(name: &str) -> bool {
    let (outer, own) = name
        .trim_end_matches('.')
        .rsplit_once('.')
        .unwrap_or(("", name));
    let (is_bare_id, own) = (is_bare_id(own), words(own));
    let is_device = |word: &String| is_in(DEVICE_WORDS, word);
    (own.iter().any(is_device)
        && own
            .iter()
            .all(|word| is_device(word) || is_in(ID_WORDS, word)))
        || (is_bare_id && (outer.is_empty() || outer == PARENT || has_word(DEVICE_WORDS, outer)))
        || has_word("tags labels metric", outer)
        || ["_measurement", "_field", crate::json_walk::MEMBER_COLUMN].contains(&name)
}

/// Whether the name is just `id`, or a word like it. Such a column may number the rows.
pub(crate) fn is_bare_id(name: &str) -> bool {
    is_in("id uid name", &simplified(name))
}

/// Whether a number under this name identifies something, and is not measured.
pub(crate) fn is_identifier(name: &str) -> bool {
    has_word(ID_WORDS, name) || has_word("serial channel", name) || simplified(name).ends_with("id")
}

/// Whether a column of this name holds something other than the row's time, even if it is like
/// `06:30`.
pub(crate) fn is_other_clock(name: &str) -> bool {
    has_word(
        "sunrise sunset duration dauer runtime uptime daylength",
        name,
    )
}

pub(crate) fn is_unit(name: &str) -> bool {
    rank(UNITS, name.rsplit('.').next().unwrap_or(name)).is_some()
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

/// Whether a column of this name could be a long table's keys. A `source` may be the way by which a
/// reading came.
pub(crate) fn may_head_keys(name: &str) -> bool {
    key_rank(name).is_some() && simplified(name) != "source"
}

pub(crate) fn value_rank(name: &str) -> Option<usize> {
    rank(VALUES, name)
}

pub(crate) fn is_row_number(name: &str) -> bool {
    simplified(name).is_empty() || rank(ROW_NUMBERS, name).is_some()
}

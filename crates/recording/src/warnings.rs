//! Collects warnings about skipped data and assumptions, in a bounded number of messages.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::lines::Lines;
use crate::rows::Rows;

/// The most subjects that get a message of their own, for each kind. Further subjects share one.
pub(crate) const SUBJECTS_MAX: usize = 10;
const UNUSED_KEYS_MAX: usize = 1000;

/// The kinds of warning, in the order in which they are printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    UnreadableRow,
    UnreadableCell,
    Placeholder,
    /// A column is ignored, although the readings may depend on it.
    IgnoredColumn,
    Conflict,
    MixedSeries,
    MixedFiles,
    ChangedUnit,
    RepeatedHour,
    SkippedHour,
    DroppedUnit,
    AssumedDecimalMark,
    Assumed,
    SkippedFile,
}

/// All cases of one kind and subject. The subject is what groups them, such as a sensor's name.
#[derive(Clone, Debug)]
pub(crate) struct Warning {
    /// `None` marks the entry that counts all subjects beyond the limit.
    subject: Option<Box<str>>,
    count: u64,
    pub place: Place,
    /// The description of the first case, which is at `place`.
    pub detail: String,
}

#[derive(Clone, Debug)]
struct UnusedKey {
    key: Box<str>,
    count: u64,
    place: Place,
}

/// The warnings about one or more files. Pass a default value to a [`Reader`](crate::Reader), and
/// then show the user its [`messages`](Self::messages). Similar cases share one message, which
/// describes the first and counts them all.
#[derive(Clone, Debug, Default)]
pub struct Warnings {
    entries: BTreeMap<Kind, Vec<Warning>>,
    unused_keys: Vec<UnusedKey>,
    /// The number of cells under unused keys, including the keys that `unused_keys` has no room
    /// for.
    unused_cell_count: u64,
    /// Suggestions for the unused keys, each preceded by "; ".
    hints: String,
}

impl Warnings {
    /// Records a case. `detail` is called only for the first case of a kind and subject.
    pub(crate) fn add(
        &mut self,
        kind: Kind,
        subject: &str,
        path: &Path,
        line: Option<u64>,
        detail: impl FnOnce() -> String,
    ) {
        let first = || (Place::new(path, line), detail());
        self.count(kind, Some(subject), 1, first);
    }

    /// Records a case at the current row.
    pub(crate) fn add_here(
        &mut self,
        kind: Kind,
        subject: &str,
        rows: &Rows<'_>,
        detail: impl FnOnce() -> String,
    ) {
        self.add(kind, subject, rows.path(), Some(rows.line), detail);
    }

    pub(crate) fn add_if_legacy_encoding(&mut self, lines: &Lines) {
        if let Some(line) = lines.first_legacy_line {
            let why = || "not UTF-8, so read as Windows-1252".to_owned();
            self.add(Kind::Assumed, "encoding", &lines.path, Some(line), why);
        }
    }

    pub(crate) fn remove(&mut self, kind: Kind, subject: &str) {
        if let Some(entries) = self.entries.get_mut(&kind) {
            entries.retain(|entry| entry.subject.as_deref() != Some(subject));
        }
    }

    /// Records `count` cases. `first` is called only if they are the first of their subject.
    pub(crate) fn count(
        &mut self,
        kind: Kind,
        subject: Option<&str>,
        count: u64,
        first: impl FnOnce() -> (Place, String),
    ) {
        let entries = self.entries.entry(kind).or_default();
        let is_full = entries.len() >= SUBJECTS_MAX;
        let is_match =
            |entry: &&mut Warning| entry.subject.is_none() || entry.subject.as_deref() == subject;
        match entries.iter_mut().find(is_match) {
            Some(entry) => entry.count += count,
            None => {
                let (place, detail) = first();
                let subject = subject.filter(|_| !is_full).map(Box::from);
                entries.push(Warning {
                    subject,
                    count,
                    place,
                    detail,
                });
            }
        }
    }

    /// Records `count` cells under a key that matches no sensor. If `key` is `None`, they are only
    /// counted.
    pub(crate) fn add_unused(&mut self, key: Option<(&str, Place)>, count: u64) {
        self.unused_cell_count += count;
        let Some((key, place)) = key else { return };
        if let Some(unused) = self
            .unused_keys
            .iter_mut()
            .find(|unused| *unused.key == *key)
        {
            unused.count += count;
        } else if self.unused_keys.len() < UNUSED_KEYS_MAX {
            self.unused_keys.push(UnusedKey {
                key: key.into(),
                count,
                place,
            });
        }
    }

    pub(crate) fn unused_keys(&self) -> impl ExactSizeIterator<Item = &str> {
        self.unused_keys.iter().map(|unused| &*unused.key)
    }

    pub(crate) fn set_hints(&mut self, hints: Vec<String>) {
        self.hints = hints.iter().map(|hint| format!("; {hint}")).collect();
    }

    pub(crate) fn first(&self, kind: Kind) -> Option<&Warning> {
        self.entries.get(&kind)?.first()
    }

    /// Returns the first warning about an unreadable row, or else about an unreadable cell.
    pub(crate) fn first_unreadable(&self) -> Option<&Warning> {
        let cell = self.first(Kind::UnreadableCell);
        self.first(Kind::UnreadableRow).or(cell)
    }

    /// Returns an error for the first row, cell or key that was skipped, if there is one.
    pub(crate) fn fail_if_skipped(&self) -> Result<(), RecordingError> {
        let (place, cause) = match (self.first_unreadable(), self.unused_keys.first()) {
            (Some(entry), _) => (&entry.place, entry.detail.clone()),
            (None, Some(first)) => {
                let keys = listed(self.unused_keys().map(quoted));
                let cause = format!("no sensor here matches {keys}{}", self.hints);
                (&first.place, cause)
            }
            (None, None) if self.unused_cell_count == 0 => return Ok(()),
            (None, None) => {
                let cause = "a key is too long to belong to a sensor".to_owned();
                return Err(Problem::Skipped(cause).at(Path::new("body"), None));
            }
        };
        Err(Problem::Skipped(cause).at(&place.path, place.line))
    }

    pub fn merge(&mut self, other: Warnings) {
        for (kind, entries) in other.entries {
            for entry in entries {
                let first = || (entry.place, entry.detail);
                self.count(kind, entry.subject.as_deref(), entry.count, first);
            }
        }
        let named_count: u64 = other.unused_keys.iter().map(|unused| unused.count).sum();
        self.add_unused(None, other.unused_cell_count - named_count);
        for UnusedKey { key, count, place } in other.unused_keys {
            self.add_unused(Some((&key, place)), count);
        }
    }

    /// Returns one line for each warning.
    pub fn messages(&self) -> Vec<String> {
        let described = self.entries.iter().flat_map(|(kind, entries)| {
            entries
                .iter()
                .map(|entry| format!("{}: {}{}", entry.place, entry.detail, tally(*kind, entry)))
        });
        described.chain(self.unused_message()).collect()
    }

    fn unused_message(&self) -> Option<String> {
        let first = self.unused_keys.first()?;
        let keys = self
            .unused_keys
            .iter()
            .map(|unused| format!("{} ({})", quoted(&unused.key), unused.count));
        let at_least = if keys.len() == UNUSED_KEYS_MAX {
            "at least "
        } else {
            ""
        };
        let hints = &self.hints;
        Some(format!(
            "{}: {at_least}{} with {} that no sensor takes: {}{hints}",
            first.place,
            counted(keys.len() as u64, "unused key"),
            counted(self.unused_cell_count, "cell"),
            listed(keys),
        ))
    }
}

pub(crate) fn changed_unit(sensor: &str, old: &str, new: &str) -> String {
    let (old, new) = (quoted(old), quoted(new));
    format!(
        "the unit of sensor {sensor} changes from {old} to {new}, and numbers are not converted"
    )
}

/// Returns the count of cases that ends a message, such as " (3 such rows)".
fn tally(kind: Kind, entry: &Warning) -> String {
    let of = |noun| counted(entry.count, noun);
    let whose = match &entry.subject {
        Some(sensor) => format!("sensor {sensor}"),
        None => "further sensors".to_owned(),
    };
    let tally = match kind {
        Kind::UnreadableRow => format!("{} skipped", of("unreadable row")),
        Kind::UnreadableCell => format!("{} of {whose} skipped", of("unreadable cell")),
        Kind::Placeholder => format!("{} skipped", of("such cell")),
        Kind::Conflict => of("such reading"),
        Kind::ChangedUnit | Kind::MixedFiles => of("such change"),
        Kind::IgnoredColumn | Kind::RepeatedHour | Kind::SkippedHour => of("such row"),
        Kind::DroppedUnit | Kind::AssumedDecimalMark => of("such cell"),
        Kind::Assumed | Kind::SkippedFile | Kind::MixedSeries if entry.count == 1 => {
            return String::new();
        }
        Kind::Assumed | Kind::SkippedFile => of("such file"),
        Kind::MixedSeries => of("such case"),
    };
    format!(" ({tally})")
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

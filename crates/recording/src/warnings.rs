//! What was skipped or assumed, counted and named in a bounded number of lines.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::lines::Lines;
use crate::rows::Rows;

/// For each kind. Further subjects share one entry.
const SUBJECTS_MAX: usize = 10;
const UNUSED_KEYS_MAX: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    UnreadableRow,
    UnreadableCell,
    Placeholder,
    Conflict,
    ChangedUnit,
    RepeatedHour,
    SkippedHour,
    DroppedUnit,
    AssumedDecimalMark,
    Assumed,
    SkippedFile,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// `None` gathers the subjects past the limit.
    subject: Option<Box<str>>,
    count: u64,
    pub place: Place,
    /// About the first case.
    pub detail: String,
}

#[derive(Clone, Debug)]
struct UnusedKey {
    key: Box<str>,
    count: u64,
    place: Place,
}

/// Those of one file, or of several merged.
#[derive(Clone, Debug, Default)]
pub struct Warnings {
    entries: BTreeMap<Kind, Vec<Entry>>,
    unused_keys: Vec<UnusedKey>,
    /// With those of the keys past the limit.
    unused_cell_count: u64,
    hints: Vec<String>,
}

impl Warnings {
    /// Only the first case of a kind and subject calls `detail`; the rest are counted.
    pub(crate) fn add(
        &mut self,
        kind: Kind,
        subject: &str,
        path: &Path,
        line: Option<u64>,
        detail: impl FnOnce() -> String,
    ) {
        self.count(kind, Some(subject), 1, || {
            (
                Place {
                    path: path.to_owned(),
                    line,
                },
                detail(),
            )
        });
    }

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

    fn count(
        &mut self,
        kind: Kind,
        subject: Option<&str>,
        count: u64,
        first: impl FnOnce() -> (Place, String),
    ) {
        let entries = self.entries.entry(kind).or_default();
        let is_full = entries.len() >= SUBJECTS_MAX;
        let is_its_own =
            |entry: &&mut Entry| entry.subject.is_none() || entry.subject.as_deref() == subject;
        match entries.iter_mut().find(is_its_own) {
            Some(entry) => entry.count += count,
            None => {
                let (place, detail) = first();
                let subject = subject.filter(|_| !is_full).map(Box::from);
                entries.push(Entry {
                    subject,
                    count,
                    place,
                    detail,
                });
            }
        }
    }

    /// With no key, the cells are only counted.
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
        self.hints = hints;
    }

    pub(crate) fn first(&self, kind: Kind) -> Option<&Entry> {
        self.entries.get(&kind)?.first()
    }

    /// Fails with the first thing that was skipped, if any was.
    pub(crate) fn refuse_losses(&self) -> Result<(), RecordingError> {
        let unreadable = self
            .first(Kind::UnreadableRow)
            .or(self.first(Kind::UnreadableCell));
        let (place, cause) = match (unreadable, self.unused_keys.first()) {
            (Some(entry), _) => (&entry.place, entry.detail.clone()),
            (None, Some(first)) => {
                let keys = listed(self.unused_keys().map(quoted));
                let hints: String = self.hints.iter().map(|hint| format!("; {hint}")).collect();
                (
                    &first.place,
                    format!("no sensor here goes by {keys}{hints}"),
                )
            }
            (None, None) if self.unused_cell_count == 0 => return Ok(()),
            (None, None) => {
                let cause = "a key is too long to be a sensor's".to_owned();
                return Err(Problem::Lost(cause).at(Path::new("body"), None));
            }
        };
        Err(Problem::Lost(cause).at(&place.path, place.line))
    }

    pub fn merge(&mut self, other: Warnings) {
        for (kind, entries) in other.entries {
            for Entry {
                subject,
                count,
                place,
                detail,
            } in entries
            {
                self.count(kind, subject.as_deref(), count, || (place, detail));
            }
        }
        let named_count: u64 = other.unused_keys.iter().map(|unused| unused.count).sum();
        self.add_unused(None, other.unused_cell_count - named_count);
        for UnusedKey { key, count, place } in other.unused_keys {
            self.add_unused(Some((&key, place)), count);
        }
    }

    /// One line for each warning.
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
        let hints: String = self.hints.iter().map(|hint| format!("; {hint}")).collect();
        Some(format!(
            "{}: {at_least}{} with {} that no sensor takes: {}{hints}",
            first.place,
            counted(keys.len() as u64, "unused key"),
            counted(self.unused_cell_count, "cell"),
            listed(keys),
        ))
    }
}

fn tally(kind: Kind, entry: &Entry) -> String {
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
        Kind::ChangedUnit => of("such change"),
        Kind::RepeatedHour | Kind::SkippedHour => of("such row"),
        Kind::DroppedUnit | Kind::AssumedDecimalMark => of("such cell"),
        Kind::Assumed | Kind::SkippedFile if entry.count == 1 => return String::new(),
        Kind::Assumed | Kind::SkippedFile => of("such file"),
    };
    format!(" ({tally})")
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

//! The redb tables in the store's file.

use std::io;

use leafward_proto::{RecordError, decode_record, encode_record, encode_record_key};
use leafward_protocol::{Change, Record};
use redb::{
    Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition, TableError,
};

use super::format::{decode_entry, decode_profile, encode_entry, encode_profile};
use super::{Contents, Entry, EntryKey, Transaction};
use crate::memory::Interner;

/// The state is all in memory as well, so the cache serves only the writes.
const CACHE_BYTES: usize = 1 << 20;

const PROFILE: TableDefinition<(), &[u8]> = TableDefinition::new("profile");
const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
/// A file from version 0.1.0 lacks this table, and that version ignores it.
const SOURCES: TableDefinition<&str, &[u8]> = TableDefinition::new("sources");
const QUEUES: TableDefinition<EntryKey, &[u8]> = TableDefinition::new("queues");

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(String),
    #[error("it is in use")]
    InUse,
    #[error("it has format {0}")]
    LaterFormat(u32),
}

impl From<RecordError> for FileError {
    fn from(error: RecordError) -> Self {
        match error {
            RecordError::LaterFormat(format) => FileError::LaterFormat(format),
            RecordError::Damaged(_) => FileError::Damaged(error.to_string()),
        }
    }
}

/// The errors of redb's operations, which all convert to `redb::Error`.
trait RedbError: Into<redb::Error> {}

impl RedbError for redb::CommitError {}
impl RedbError for redb::DatabaseError {}
impl RedbError for redb::StorageError {}
impl RedbError for redb::TableError {}
impl RedbError for redb::TransactionError {}

impl<E: RedbError> From<E> for FileError {
    fn from(error: E) -> Self {
        match error.into() {
            redb::Error::Io(error) => FileError::Io(error),
            redb::Error::DatabaseAlreadyOpen => FileError::InUse,
            other => FileError::Damaged(other.to_string()),
        }
    }
}

pub struct StoreFile(Database);

impl StoreFile {
    /// Checks every page, because redb trusts the pages from then on.
    pub fn open(backend: impl StorageBackend) -> Result<Self, FileError> {
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create_with_backend(backend)?;
        Ok(StoreFile(database))
    }

    /// Decodes one row at a time, and interns its events, so that they take no more memory than
    /// they did before they were saved.
    pub fn read(&self) -> Result<Contents, FileError> {
        let snapshot = self.0.begin_read()?;
        let (mut contents, mut interner) = (Contents::default(), Interner::for_store());
        if let Some(profile) = snapshot.open_table(PROFILE)?.get(())? {
            contents.profile = decode_profile(profile.value())?;
        }
        for row in snapshot.open_table(RECORDS)?.iter()? {
            let mut record = decode_record(row?.1.value())?;
            match &mut record {
                Record::Conclusion { conclusion, .. } => interner.intern_conclusion(conclusion),
                Record::EventBatch {
                    events,
                    late_events,
                    ..
                } => {
                    // The copy has no spare capacity.
                    *events = events.to_vec();
                    for event in events.iter_mut().chain(late_events) {
                        interner.intern(event);
                    }
                }
                _ => {}
            }
            contents.records.push(record);
        }
        match snapshot.open_table(SOURCES) {
            Err(TableError::TableDoesNotExist(_)) => {}
            table => {
                for row in table?.iter()? {
                    let (key, bytes) = row?;
                    contents
                        .sources
                        .push((key.value().into(), bytes.value().into()));
                }
            }
        }
        for row in snapshot.open_table(QUEUES)?.iter()? {
            let (key, bytes) = row?;
            let ((id, serial), mut entry) = (key.value(), decode_entry(bytes.value())?);
            match &mut entry {
                Entry::Event(outbound) => interner.intern(&mut outbound.event),
                Entry::SetAside(raise) => interner.intern(&mut raise.outbound.event),
                Entry::Sink(_) => {}
            }
            contents.queues.entry(id).or_default().add(serial, entry);
        }
        Ok(contents)
    }

    /// Returns the file once the transaction is synced. After a failure it must not be used again.
    pub fn write(self, transaction: &Transaction) -> Result<Self, FileError> {
        let writing = self.0.begin_write()?;
        if let Some(profile) = &transaction.profile {
            writing
                .open_table(PROFILE)?
                .insert((), &*encode_profile(profile))?;
        }
        let mut records = writing.open_table(RECORDS)?;
        for change in &transaction.changes {
            match change {
                Change::Put(record) => {
                    records.insert(&*encode_record_key(&record.key()), &*encode_record(record))?
                }
                Change::Delete(key) => records.remove(&*encode_record_key(key))?,
            };
        }
        if !transaction.sources.is_empty() {
            let mut sources = writing.open_table(SOURCES)?;
            for (key, bytes) in &transaction.sources {
                match bytes {
                    Some(bytes) => sources.insert(&**key, &**bytes)?,
                    None => sources.remove(&**key)?,
                };
            }
        }
        let mut queues = writing.open_table(QUEUES)?;
        for (key, entry) in &transaction.entries {
            match entry {
                Some(entry) => queues.insert(key, &*encode_entry(entry))?,
                None => queues.remove(key)?,
            };
        }
        drop((records, queues));
        writing.commit()?;
        Ok(self)
    }
}

/// Returns the size of a transaction's keys and values, without redb's overhead.
pub fn size_bytes(transaction: &Transaction) -> u64 {
    let records = transaction.changes.iter().map(|change| match change {
        Change::Put(record) => encode_record_key(&record.key()).len() + encode_record(record).len(),
        Change::Delete(_) => 0,
    });
    let entries = transaction
        .entries
        .iter()
        .flat_map(|(_, entry)| entry)
        .map(|entry| size_of::<EntryKey>() + encode_entry(entry).len());
    let sources = transaction.sources.iter();
    let sources = sources.map(|(key, bytes)| key.len() + bytes.as_ref().map_or(0, Vec::len));
    records.chain(entries).chain(sources).sum::<usize>() as u64
}

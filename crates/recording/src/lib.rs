//! Recorded files, as people and loggers save them, read into readings.
//!
//! A file passes through `input` (gzip), `lines`, `records` or `json` (cells), `layout` (which
//! cell is what) and `rows`. Then `timeline` gives each row its time, `values` converts its cells
//! and `catalog` finds their sensors. SenML and Turtle leave less open: `senml` and `sosa` read
//! them whole, and `observations` finds their sensors. `reader` sorts the readings of several
//! files in memory, and `merge` gives the same as a stream, by way of `spool`.
//!
//! Nothing is guessed silently. Where a cell can be read in two ways, a second pass over the file
//! looks for another that settles it; failing that there is an error or a warning.

mod catalog;
mod error;
mod files;
mod folds;
mod format;
mod header;
mod input;
mod json;
mod keys;
mod layout;
mod lines;
mod lone_time;
mod mend;
mod merge;
mod names;
mod numeral;
mod observations;
mod options;
mod reader;
mod records;
mod row_readings;
mod rows;
mod senml;
mod sosa;
mod spool;
mod stamp;
mod time_columns;
mod timeline;
mod values;
mod warnings;

pub use catalog::RecordedSensor;
pub use error::RecordingError;
pub use files::list_files;
pub use format::Format;
pub use merge::Merge;
pub use options::{DateOrder, DecimalMark, Options, TimeUnit, Zone};
pub use reader::{Batch, Reader};
pub use senml::{SenmlRecord, read_senml};
pub use warnings::Warnings;

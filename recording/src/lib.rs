//! Recorded files, as people and loggers save them, read into readings.
//!
//! A file passes through `lines` (gzip, encoding), `records` or `json` (cells), `layout` (which
//! cell is what) and `rows`. Then `timeline` gives each row its time, `values` converts its cells
//! and `catalog` finds their sensors.
//!
//! Nothing is guessed silently. Where a cell can be read in two ways, a second pass over the file
//! looks for another that settles it; failing that there is an error or a warning.

mod catalog;
mod error;
mod files;
mod folds;
mod header;
mod json;
mod layout;
mod lines;
mod names;
mod numeral;
mod options;
mod reader;
mod records;
mod rows;
mod stamp;
mod time_columns;
mod timeline;
mod values;
mod warnings;

pub use catalog::RecordedSensor;
pub use error::RecordingError;
pub use files::list_files;
pub use options::{DateOrder, DecimalMark, Options, TimeUnit, Zone};
pub use reader::{Reader, Recording};
pub use warnings::Warnings;

//! Turns recorded files, as people and loggers save them, into sensor readings. Start at
//! [`Reader`].
//!
//! Every file passes through `input`, which decompresses it, and `lines`, which decodes it. Then it
//! takes one of these paths:
//!
//! - Tables, JSON and line protocol are read row by row. `records`, `json_rows` or `point_rows`
//!   splits a row into cells, `header` and `layout` decide what each column holds, and `rows`
//!   presents all formats alike. `row_readings` then gets the row's time from `time_resolver`, its
//!   values from `values`, and its sensors from `catalog`.
//! - An Excel workbook is first turned into one table for each sheet, by `workbook`.
//! - SenML and Turtle are parsed whole, by `senml` and `sosa`. `observations` finds their sensors.
//!
//! `reader` sorts the readings of several files in memory. `merge` yields the same order as a
//! stream, through the temporary file of `spool`. `series` and `conflicts` find the sensors that
//! get the readings of several devices.
//!
//! The crate never guesses in silence. When a cell is ambiguous, a second pass over the file looks
//! for a cell that resolves the ambiguity. If there is none, the user gets an error or a warning.

mod catalog;
mod column_zone;
mod conflict_report;
mod conflicts;
mod error;
mod files;
mod format;
mod header;
mod input;
mod json;
mod json_arrays;
mod json_nesting;
mod json_repair;
mod json_rows;
mod json_walk;
mod keys;
mod layout;
mod layout_cache;
pub mod line_protocol;
mod lines;
mod merge;
mod names;
mod numeral;
mod observations;
mod options;
mod point_matcher;
mod point_rows;
mod reader;
mod records;
mod repeated_hour;
mod row_readings;
mod rows;
mod sections;
mod selector;
mod senml;
mod series;
mod sosa;
mod spool;
mod time_columns;
mod time_doubts;
mod time_literal;
mod time_resolver;
mod timestamp;
mod values;
mod warnings;
mod workbook;

pub use catalog::RecordedSensor;
pub use error::RecordingError;
pub use files::list_files;
pub use format::Format;
pub use json_repair::repair as repair_json;
pub use merge::Merge;
pub use options::{DateOrder, DecimalMark, OptionStyle, Options, TimeUnit, Zone};
pub use point_matcher::PointMatcher;
pub use reader::{Batch, Reader};
pub use senml::{SenmlRecord, read_senml};
pub use time_literal::ReadingTime;
pub use warnings::Warnings;

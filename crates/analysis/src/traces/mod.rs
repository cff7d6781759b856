//! Reads trace files of many formats into sequences of configurations.
//!
//! `text` decompresses and decodes a file, and `format` detects its format. The format's reader
//! produces records or spans, and then a log of when each fact became true or false. `log` converts
//! that log to the `model` that searches use. `read` drives these stages.

mod agents;
mod clip;
mod columns;
mod connections;
mod contacts;
mod context;
mod error;
mod format;
mod jaeger;
mod json;
mod lines;
mod log;
pub(crate) mod model;
mod motion;
mod ns2;
mod partial;
mod positions;
mod read;
mod record;
mod services;
mod snapshots;
mod spans;
mod sumo;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod text;

pub(crate) use clip::UNIX_TIME_MIN_SECONDS;
pub(crate) use context::{Request, quoted};
pub use error::TraceError;
pub(crate) use format::refuse_events_table;
pub use model::Traces;
pub(crate) use partial::Gaps;
pub(crate) use read::read;
pub use text::{Text, open};

//! Defines spans, and reads and writes trace files, which hold spans as lines of OTLP/JSON.
//! `docs/reference/spans.md` says what each span means.

mod delay;
mod documents;
pub mod names;
mod reader;
mod span;
#[cfg(test)]
mod tests;
mod writer;

pub use delay::{Delay, Part};
pub use reader::{ReadError, Reader};
pub use span::{Attributes, Span, SpanKind, Value};
pub use writer::Writer;

/// The version of the trace file's format. It increases when a span or an attribute changes its
/// meaning.
pub const FORMAT_VERSION: i64 = 1;

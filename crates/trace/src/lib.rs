//! Spans, and the trace file that holds them. `docs/guides/tracing.md` says what each span means.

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

/// Of the trace file. It goes up when a span or an attribute changes its meaning.
pub const FORMAT_VERSION: i64 = 1;

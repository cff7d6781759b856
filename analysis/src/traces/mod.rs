//! Traces in many formats, read into sequences of configurations.

mod error;
mod text;

pub use error::TraceError;
pub use text::{Text, open};

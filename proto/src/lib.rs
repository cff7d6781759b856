//! The gRPC services, and conversions between their messages and the engine's and protocol's types.
//!
//! `From<&T>` encodes without loss. `TryFrom` decodes, and never panics on what a peer has sent.

mod alarm;
mod assignment;
mod burst;
mod claim;
mod codec;
mod control;
mod description;
mod discovery;
mod endpoint;
mod event;
mod failover;
mod field;
mod link;
mod modbus;
mod moves;
mod report;
mod store;
#[cfg(test)]
mod store_tests;
#[cfg(test)]
mod tests;
mod trace_context;

pub use field::{DecodeError, decode_all, decode_time, encode_all, encode_time, required};
pub use store::{RecordError, STORE_FORMAT, decode_record, encode_record, encode_record_key};

/// The code generated from `leafward/v1alpha1/*.proto`.
#[allow(clippy::large_enum_variant)]
pub mod v1alpha1 {
    tonic::include_proto!("leafward.v1alpha1");
}

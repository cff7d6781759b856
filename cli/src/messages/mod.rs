//! Recordings of MQTT messages: their files, and their way through a tree in virtual time.

mod feed;
mod file;

pub use feed::MessageFeed;
pub use file::{is_recording, read, to_line};

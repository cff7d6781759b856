//! Finds sensors and their readings in MQTT messages, and gives them to a node.
//!
//! Nothing here does I/O or reads a clock. An agent, `discover` and `replay` all drive the same
//! [`Discoverer`].
//!
//! | module | job |
//! |---|---|
//! | `zigbee2mqtt`, `home_assistant`, `sparkplug`, `pattern` | Each decodes one `convention`, and knows nothing of IRIs or of the node. |
//! | `naming` | Makes a sensor of a value that a device has. |
//! | `catalog` | The announced sensors, and which value each one reads. |
//! | `announcements` | The messages from which the catalog is rebuilt after a restart or an edit. |
//! | `recent` | The state messages that a later announcement may explain. |
//! | `intake` | Changes the node's sensors, gives it readings, and records what it refuses. |

mod announcements;
mod catalog;
mod convention;
mod discoverer;
mod home_assistant;
mod intake;
mod message;
mod naming;
mod pattern;
mod recent;
mod sparkplug;
#[cfg(test)]
mod tests;
mod zigbee2mqtt;

pub use convention::{Listing, Problem, Publication, Weight};
pub use discoverer::Discoverer;
pub use intake::Outcome;
pub use message::{Delivery, Message};

//! The gRPC streams between nodes.
//!
//! A link's lower end dials: a child dials its parent, and a descendant dials the root for rules
//! that are delivered via the root. To the lower end the link is an *uplink*, and to the upper end
//! a *downlink*. A [`Route`](leafward_protocol::Route) names the upper end.

mod acks;
mod ancestors;
mod clock_sync;
mod connection;
mod downlink;
mod duplicates;
mod frames;
mod health;
pub mod route;
mod spans;
mod table;
mod uplink;

use std::time::Duration;

pub use ancestors::{Pace, keep_probed};
pub use clock_sync::{ClockOffset, wall_lead_ms};
pub use downlink::LinkService;
pub use frames::in_small_frames;
pub use health::{LinkHealth, keep_checked};
pub use route::{ROUTES, upper_end};
pub use spans::{PendingOrders, Transfer, encode_upwards};
pub use table::Links;
pub use uplink::{LinkChannel, Peer, keep_connected};

/// How long either end waits for the first frame of a connection.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

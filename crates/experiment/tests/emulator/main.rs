//! The emulator, plugged into real agents on loopback sockets.

// These are the agent's own fixtures, of which only some are needed here.
#[allow(dead_code)]
#[path = "../../../../node-agent/tests/sockets/fixture.rs"]
mod fixture;
mod lab;
mod links;
mod metrics;
#[allow(dead_code)]
#[path = "../../../../node-agent/tests/sockets/observe.rs"]
mod observe;
#[allow(dead_code)]
#[path = "../../../../node-agent/tests/sockets/proxy.rs"]
mod proxy;

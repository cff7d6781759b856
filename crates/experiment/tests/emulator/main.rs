//! Tests the emulator inside real agents on loopback sockets.

// These modules are the agent's own fixtures, and the tests here use only a part of each.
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

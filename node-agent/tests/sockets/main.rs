//! Tests real agents on loopback sockets.

mod access;
mod collector;
mod congestion;
mod costly;
mod deliveries;
mod disk;
mod duplicates;
mod fixture;
mod formats;
mod frozen;
mod hook;
mod knowledge;
mod links;
mod metrics;
mod observe;
mod proxy;
mod renewal;
mod requests;
mod secured;
mod sinks;
mod traces;

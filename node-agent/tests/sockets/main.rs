//! Real agents on loopback sockets.

mod access;
mod collector;
mod deliveries;
mod disk;
mod experiment;
mod fixture;
mod formats;
mod frozen;
mod hook;
mod knowledge;
mod lab;
mod links;
mod metrics;
mod proxy;
mod renewal;
mod requests;
mod secured;
mod sinks;
mod traces;

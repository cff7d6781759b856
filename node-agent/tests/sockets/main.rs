//! Real agents on loopback sockets.

mod access;
mod deliveries;
mod fixture;
mod formats;
mod hook;
mod knowledge;
mod links;
mod proxy;
mod renewal;
mod requests;
mod secured;
mod sinks;

//! Real agents on loopback sockets.

mod deliveries;
mod fixture;
mod formats;
mod knowledge;
mod links;
mod proxy;
mod requests;

//! Real agents on loopback sockets.

mod fixture;
mod links;
mod proxy;
mod requests;

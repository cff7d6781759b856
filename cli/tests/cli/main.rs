//! The `leafward` binary, run as users run it.

mod analysis;
mod broker;
mod confinement;
mod examples;
mod infer;
mod kills;
mod mosquitto;
mod paper;
mod plugin;
mod process;
mod routes;
mod run;
mod scenario;
mod sinks;

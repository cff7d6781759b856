//! The `leafward` binary, run as users run it.

mod examples;
mod infer;
mod paper;
mod process;
mod routes;
mod run;

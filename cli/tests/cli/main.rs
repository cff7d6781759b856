//! The `leafward` binary, run as users run it.

mod paper;
mod process;
mod run;

//! The `leafward` binary, run as users run it.

mod process;
mod run;

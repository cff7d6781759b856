//! Whole Scenarios, on real agents. The machine may be slow, so times are bounded from below,
//! and from above only by what the machine's own stalls allow.

mod browser;
mod delays;
mod faults;
mod fixture;
mod formats;
mod report;
mod workloads;

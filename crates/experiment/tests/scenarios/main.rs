//! Tests whole Scenarios on real agents. The machine may be slow, so measured times have strict
//! lower bounds, and any upper bound widens with the scheduling delays measured during the run.

mod adaptation;
mod delays;
mod faults;
mod fixture;
mod formats;
mod report;
mod simulated;
mod sweeps;
mod workloads;

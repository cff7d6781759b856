//! Scenarios: workloads, faults, the delay breakdown and the report.

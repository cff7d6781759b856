//! Manifest files read into resources, with faults that point at their line.

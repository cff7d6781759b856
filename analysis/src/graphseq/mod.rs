//! Matching sequences of graph patterns against a trace.

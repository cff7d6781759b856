//! Spans, and the trace file that holds them.

//! Trace files of every format, read as changes to a graph.

//! The network shell around one node.

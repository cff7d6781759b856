//! Graph sequences and temporal logic over traces.

pub mod graphseq;
pub mod temporal;
pub mod traces;

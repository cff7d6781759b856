//! The Analysis resource: its spec and its status.

mod graph_seq;
mod spec;
mod status;

pub use graph_seq::{GraphSeqSpec, MessageSpec, PatternSpec};
pub use spec::{Analysis, AnalysisSpec, ConfigMapInput, InputSpec, TemporalSpec, VolumeInput};
pub use status::{AnalysisStatus, AnalysisSummary, Verdict};

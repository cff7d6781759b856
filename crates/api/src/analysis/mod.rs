//! The Analysis kind: as it is written, as its status, and as it is run.

mod graph_seq;
mod spec;
mod status;
mod valid;

pub use graph_seq::{GraphSeqSpec, MessageSpec, PatternSpec};
pub use spec::{Analysis, AnalysisSpec, ConfigMapInput, InputSpec, TemporalSpec, VolumeInput};
pub use status::{AnalysisStatus, AnalysisSummary, Verdict};
pub use valid::{Input, Question, ValidAnalysis};

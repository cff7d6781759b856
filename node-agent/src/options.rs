//! The settings that an agent is started with.

use std::path::PathBuf;

use tokio::net::TcpListener;

use crate::access::CertificateFolder;
use crate::extension::Extension;
use crate::history::HistoryLimits;
use crate::memory::MemoryBudget;
use crate::telemetry::Export;

/// The default is an agent that is open to everybody, keeps its state in memory and exports no
/// spans.
#[derive(Default)]
pub struct Options {
    /// Turns on TLS. Every caller except a health probe then needs a credential.
    pub certificates: Option<CertificateFolder>,
    /// A second port, which serves only `/metrics`, to everybody, in plain HTTP.
    pub metrics_listener: Option<TcpListener>,
    /// Keep no metrics by rule, and leave this agent out of `/metrics`.
    pub lacks_metrics: bool,
    /// The topology's name, as a label of metrics and spans.
    pub topology: Option<String>,
    /// Where and how spans are exported.
    pub export: Option<Export>,
    /// The folder that keeps the agent's state. Without one, the state is only in memory.
    pub state: Option<PathBuf>,
    /// The bounds of the root's history of events, which is in the state folder too.
    pub history: HistoryLimits,
    /// Whether the operator configures the agent, because it has no manifests.
    pub is_operated: bool,
    /// Give clones of one budget to agents that are to share it.
    pub memory: MemoryBudget,
    /// Dial nobody until the agent is configured, because the saved URLs may be out of date.
    pub awaits_upstream: bool,
    /// Use no broker and no sink. Deliveries wait in the outbox, for the extension to read.
    pub is_isolated: bool,
    pub extension: Option<Extension>,
}

impl Options {
    /// Returns the default, with the export that the `OTEL_*` variables ask for. An error in those
    /// variables is only logged, because it must not stop the rules.
    pub fn from_environment() -> Self {
        let export = Export::from_variables(|name| std::env::var(name).ok());
        let export = export.inspect_err(
            |error| tracing::warn!(target: crate::TELEMETRY_LOG, "no spans are exported: {error}"),
        );
        Options {
            export: export.ok().flatten(),
            ..Options::default()
        }
    }
}

//! What an agent is started with.

use std::path::PathBuf;

use leafward_trace::Attributes;
use leafward_trace::names::attribute;
use tokio::net::TcpListener;

use crate::access::CertificateFolder;
use crate::telemetry::{Export, SpanQueue, Telemetry, Tracer};

#[derive(Default)]
pub struct Options {
    /// With it, the agent uses TLS and asks every caller but a probe for a credential.
    pub certificates: Option<CertificateFolder>,
    /// Serves `/metrics` alone, to everybody, in plain HTTP.
    pub metrics_listener: Option<TcpListener>,
    /// It keeps no figures by rule, and `/metrics` leaves it out.
    pub lacks_metrics: bool,
    /// Its name, for metrics and spans.
    pub topology: Option<String>,
    pub export: Option<Export>,
    /// The agent takes the calls of [`crate::experiment`], reads no broker and calls no sink.
    pub is_experiment: bool,
    /// The folder that keeps the agent's state. Without it, the state is only in memory.
    pub state: Option<PathBuf>,
    /// The nodes above may have other URLs than were saved, so none is dialled before `configure`.
    pub awaits_upstream: bool,
}

impl Options {
    /// With the export that the `OTEL_*` variables ask for. A fault in them must not stop the rules.
    pub fn from_environment() -> Self {
        let export = Export::from_variables(|name| std::env::var(name).ok());
        let export = export.inspect_err(|cause| tracing::warn!("no spans are exported: {cause}"));
        Options {
            export: export.ok().flatten(),
            ..Options::default()
        }
    }

    pub(crate) fn telemetry(&self, node: &str) -> Telemetry {
        let mut telemetry = Telemetry::new(self.tracer(node));
        telemetry.figures.is_off = self.lacks_metrics;
        telemetry
    }

    fn tracer(&self, node: &str) -> Tracer {
        let architecture = match std::env::consts::ARCH {
            "x86_64" => "amd64",
            "aarch64" => "arm64",
            other => other,
        };
        let mut resource = Attributes::default()
            .with(attribute::SERVICE_NAME, format!("leafward-{node}"))
            .with(attribute::SERVICE_VERSION, env!("CARGO_PKG_VERSION"))
            .with(attribute::HOST_ARCH, architecture);
        if let Ok(host) = std::fs::read_to_string("/proc/sys/kernel/hostname") {
            resource.set(attribute::HOST_NAME, host.trim());
        }
        if let Some(topology) = &self.topology {
            resource.set(attribute::TOPOLOGY, topology.as_str());
        }
        for (key, value) in self
            .export
            .iter()
            .flat_map(|export| export.resource.0.clone())
        {
            resource.set(key, value);
        }
        let mut tracer = Tracer::new(node.into(), resource.with(attribute::NODE, node));
        if let Some(export) = &self.export {
            tracer.sampler = export.sampler;
            tracer.export = Some(SpanQueue::new(export.queue_size, export.batch_size));
        }
        tracer
    }
}

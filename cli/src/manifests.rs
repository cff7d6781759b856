//! The `-f` and `--topology` flags, which load manifests for the commands that need no cluster.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::bail;
use leafward_api::{did_you_mean, quoted};
use leafward_manifest::{Diagnostic, Inputs, Loaded, ValidScenario};

use crate::output::{self, counted};

pub use leafward_manifest::System;

#[derive(clap::Args, Clone)]
pub struct FilenameArgs {
    /// A manifest, a folder of them, or - for stdin; may be given several times
    #[arg(short = 'f', long = "filename", value_name = "PATH", required = true)]
    pub filenames: Vec<PathBuf>,
}

#[derive(clap::Args, Clone)]
pub struct ManifestArgs {
    #[command(flatten)]
    files: FilenameArgs,
    /// Which Topology to use, if the manifests have several: NAME or NAMESPACE/NAME
    #[arg(long, value_name = "NAME")]
    topology: Option<String>,
    /// Clones share the inputs, because stdin can be read only once.
    #[arg(skip)]
    inputs: Arc<OnceLock<Inputs>>,
}

impl ManifestArgs {
    /// Returns whether `-f` was given, for a command where it is optional. clap would always leave
    /// an `Option<ManifestArgs>` empty.
    pub fn is_given(&self) -> bool {
        !self.files.filenames.is_empty()
    }

    /// Loads the only topology, or the one that `--topology` names. On failure, the error lists
    /// every diagnostic.
    pub fn load(&self) -> anyhow::Result<System> {
        self.load_with_scenarios().map(|(system, _)| system)
    }

    /// Like [`Self::load`], but also returns the topology's scenarios, in the order of the files.
    pub fn load_with_scenarios(&self) -> anyhow::Result<(System, Vec<ValidScenario>)> {
        let mut loaded = leafward_manifest::load(self.inputs());
        let scenarios = std::mem::take(&mut loaded.scenarios);
        match <[_; 1]>::try_from(self.choose(loaded)?) {
            Ok([(name, system)]) => {
                let own = scenarios
                    .into_iter()
                    .filter(|(namespace, found)| full_name(namespace, &found.topology) == name);
                Ok((system, own.map(|(_, scenario)| scenario).collect()))
            }
            Err(systems) if systems.is_empty() => {
                bail!(
                    "the manifests have no Topology, only analyses; `leafward analyze` runs those"
                )
            }
            Err(systems) => {
                let names: Vec<_> = systems.into_iter().map(|(name, _)| name).collect();
                let names = names.join(", ");
                bail!("the manifests have several topologies ({names}); choose one with --topology")
            }
        }
    }

    /// Returns a hash that changes when any of the files changes.
    pub fn fingerprint(&self) -> u64 {
        self.inputs().fingerprint()
    }

    /// Prints the warnings, and returns the systems that `--topology` selects, with their full
    /// names.
    pub fn choose(&self, loaded: Loaded) -> anyhow::Result<Vec<(String, System)>> {
        report(&loaded.diagnostics)?;
        let mut systems: Vec<_> = loaded
            .systems
            .into_iter()
            .map(|(namespace, system)| (full_name(&namespace, &system.topology.name), system))
            .collect();
        let Some(wanted) = &self.topology else {
            return Ok(systems);
        };
        let names = systems.iter().map(|(name, _)| name.as_str());
        let suggestion = did_you_mean(wanted, "topologies", names);
        if systems.iter().any(|(name, _)| name == wanted) {
            systems.retain(|(name, _)| name == wanted)
        } else {
            systems.retain(|(_, system)| system.topology.name == *wanted)
        }
        if systems.is_empty() {
            let wanted = quoted(wanted);
            bail!("the manifests have no Topology {wanted}; {suggestion}");
        }
        Ok(systems)
    }

    pub fn inputs(&self) -> &Inputs {
        self.inputs
            .get_or_init(|| Inputs::new(self.files.filenames.clone()))
    }
}

pub fn full_name(namespace: &Option<String>, name: &str) -> String {
    match namespace {
        Some(namespace) => format!("{namespace}/{name}"),
        None => name.to_owned(),
    }
}

/// Prints the warnings. If there is any error, returns an error that lists every diagnostic
/// instead.
pub fn report(diagnostics: &[Diagnostic]) -> anyhow::Result<()> {
    let error_count = diagnostics.iter().filter(|found| found.is_error()).count();
    if error_count > 0 {
        let all: String = diagnostics
            .iter()
            .map(|found| format!("\n\n{found}"))
            .collect();
        bail!("the manifests have {}{all}", counted(error_count, "error"));
    }
    diagnostics.iter().for_each(output::note);
    Ok(())
}

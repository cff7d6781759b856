//! The `-f` and `--topology` flags, which load manifests for the commands that need no cluster.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::bail;
use leafward_api::{did_you_mean, quoted};
use leafward_manifest::{Diagnostic, Files, Inputs, Loaded, ValidSweep};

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
        self.load_from(&self.inputs().read())
    }

    /// Like [`Self::load`] for files that have already been read.
    pub fn load_from(&self, files: &Files) -> anyhow::Result<System> {
        Self::only(self.choose(leafward_manifest::load_files(files))?)
    }

    /// Returns the Scenarios to run, in the order of the files, and the only topology. Scenarios
    /// name their topologies, so they can run even if the second result is an error.
    pub fn load_with_scenarios(&self, files: &Files) -> (Vec<ValidSweep>, anyhow::Result<System>) {
        let mut loaded = leafward_manifest::load_files(files);
        let scenarios = std::mem::take(&mut loaded.scenarios);
        let systems = match self.choose(loaded) {
            Ok(systems) => systems,
            Err(error) => return (Vec::new(), Err(error)),
        };
        // Scenarios of two namespaces may share a name, and so the folder for their results.
        let mut names = HashSet::new();
        let mut sweeps = self.narrow(scenarios, &systems);
        if !sweeps.iter().all(|sweep| names.insert(&sweep.name)) {
            sweeps = Vec::new();
        }
        (sweeps, Self::only(systems))
    }

    /// With `--topology`, keeps only the combinations that run on one of the chosen systems.
    pub fn narrow(
        &self,
        scenarios: Vec<(Option<String>, ValidSweep)>,
        systems: &[(String, System)],
    ) -> Vec<ValidSweep> {
        let narrowed = scenarios.into_iter().filter_map(|(namespace, mut sweep)| {
            sweep.points.retain(|point| {
                let own = full_name(&namespace, &point.topology.name);
                self.topology.is_none() || systems.iter().any(|(name, _)| *name == own)
            });
            (!sweep.points.is_empty()).then_some(sweep)
        });
        narrowed.collect()
    }

    fn only(systems: Vec<(String, System)>) -> anyhow::Result<System> {
        match <[_; 1]>::try_from(systems) {
            Ok([(_, system)]) => Ok(system),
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

    /// Returns the same flags for other files.
    pub fn with_paths(&self, filenames: Vec<PathBuf>) -> Self {
        ManifestArgs {
            files: FilenameArgs { filenames },
            topology: self.topology.clone(),
            inputs: Arc::default(),
        }
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.files.filenames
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

fn full_name(namespace: &Option<String>, name: &str) -> String {
    match namespace {
        Some(namespace) => format!("{namespace}/{name}"),
        None => name.to_owned(),
    }
}

/// Prints the warnings. If there is any error, returns an error that lists every diagnostic
/// instead.
pub fn report(diagnostics: &[Diagnostic]) -> anyhow::Result<()> {
    if diagnostics.iter().any(Diagnostic::is_error) {
        return Err(InvalidManifests(diagnostics.to_vec()).into());
    }
    diagnostics.iter().for_each(output::note);
    Ok(())
}

/// The diagnostics of manifests that have an error. `Display` lists them all.
#[derive(Debug)]
pub struct InvalidManifests(Vec<Diagnostic>);

impl InvalidManifests {
    fn errors(&self) -> impl Iterator<Item = &Diagnostic> {
        self.0.iter().filter(|found| found.is_error())
    }

    /// Returns the place and the message of the first error, without an excerpt of the file.
    pub fn summary(&self) -> String {
        let Some(first) = self.errors().next() else {
            return String::new();
        };
        let line = first.line.map_or(String::new(), |line| format!(":{line}"));
        let object = first
            .object
            .as_ref()
            .map_or(String::new(), |object| format!(" in {object}"));
        format!("{}{line}{object}: {}", first.file, first.message)
    }
}

impl fmt::Display for InvalidManifests {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the manifests have {}",
            counted(self.errors().count(), "error")
        )?;
        self.0.iter().try_for_each(|found| write!(f, "\n\n{found}"))
    }
}

impl std::error::Error for InvalidManifests {}

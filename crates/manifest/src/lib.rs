//! Reads manifest files into validated topologies, rules, scenarios and analyses.
//!
//! One pass finds every error. A field that is unknown or has the wrong type is reported and then
//! replaced by a placeholder, so that validation still sees the rest of the object.

mod assemble;
mod bundle;
mod context_files;
mod diagnostic;
mod encoding;
mod entailment;
mod excerpt;
mod inputs;
mod json;
mod kinds;
mod object;
mod scenarios;
mod schema;
mod secrets;
mod simulation;
mod source;
mod systems;
mod test_files;
mod valid;
mod validate;
mod yaml;

#[cfg(test)]
mod tests;

use leafward_protocol::RuleSpec;

pub use bundle::bundle;
pub use diagnostic::{Diagnostic, Severity};
pub use encoding::Decoded;
pub use excerpt::Excerpt;
pub use inputs::{Files, Inputs};
pub use simulation::find_refusals;
pub use test_files::{Moment, read_tests};
pub use valid::analysis::ValidAnalysis;
pub use valid::scenario::{ValidScenario, ValidSweep};
pub use valid::{analysis, rule_test, scenario};
pub use validate::{
    Adaptation, References, ScenarioInputs, ValidTopology, Warnings, find_rule_errors,
    find_warnings, validate_analysis, validate_rules, validate_scenario, validate_topology,
};

use diagnostic::Diagnostics;
use source::Source;

/// A topology with its rules.
#[derive(Clone, Debug, PartialEq)]
pub struct System {
    pub topology: ValidTopology,
    pub rules: Vec<RuleSpec>,
}

/// The result of loading manifests.
#[derive(Debug, Default)]
pub struct Loaded {
    /// Each system with its namespace, if it has one. The list is empty if there is any error.
    pub systems: Vec<(Option<String>, System)>,
    /// Each scenario with its first Topology's namespace, if that has one. The list is empty if there is
    /// any error.
    pub scenarios: Vec<(Option<String>, ValidSweep)>,
    /// The analyses, in the order of the files. The list is empty if there is any error.
    pub analyses: Vec<ValidAnalysis>,
    /// The errors and warnings, sorted by file and line.
    pub diagnostics: Vec<Diagnostic>,
}

/// How thoroughly Scenarios are checked.
#[derive(Clone, Copy)]
enum Depth {
    Validate,
    DryRun,
}

/// Reads and validates the manifests.
pub fn load(inputs: &Inputs) -> Loaded {
    load_files(&inputs.read())
}

/// Validates manifests that have already been read.
pub fn load_files(files: &Files) -> Loaded {
    load_to_depth(files, Depth::Validate)
}

/// Like [`load`], but also reads each Scenario's recordings and places the rules of its variants,
/// to report the errors and warnings that a run would give.
pub fn load_with_dry_run(inputs: &Inputs) -> Loaded {
    load_to_depth(&inputs.read(), Depth::DryRun)
}

fn load_to_depth(files: &Files, depth: Depth) -> Loaded {
    let diagnostics = Diagnostics::default();
    let mut sources = Vec::new();
    for (name, content) in files.contents() {
        match content {
            Ok(decoded) => sources.extend(Source::checked(name, decoded, &diagnostics)),
            Err(diagnostic) => diagnostics.push(Diagnostic::clone(diagnostic)),
        }
    }
    load_sources(&sources, files, depth, diagnostics)
}

/// `files` supplies the files that `contextFrom` names.
fn load_sources(
    sources: &[Source<'_>],
    files: &Files,
    depth: Depth,
    diagnostics: Diagnostics,
) -> Loaded {
    let trees = Vec::from_iter(sources.iter().map(|source| yaml::parse(&source.text)));
    let mut objects = Vec::new();
    for (source, tree) in sources.iter().zip(&trees) {
        for document in tree.documents() {
            match document {
                Ok(root) if test_files::is_test_document(root) => {}
                Ok(root) => object::collect(source, root, &mut objects, &diagnostics),
                Err(error) => diagnostics.push(error.to_diagnostic(source)),
            }
        }
    }
    let mut loaded = assemble::all(&objects, files, depth, &diagnostics);
    if diagnostics.has_errors() {
        loaded = Loaded::default();
    } else if loaded.systems.is_empty() && loaded.analyses.is_empty() {
        let names: Vec<&str> = sources.iter().map(|source| source.name.as_str()).collect();
        let message = "there is no Topology here, and no Analysis";
        let suggestion = "add one, with `apiVersion: leafward.dev/v1alpha1` and `kind: Topology`";
        diagnostics.push(Diagnostic::in_file(&names.join(", "), message).suggest(suggestion));
    }
    loaded.diagnostics = diagnostics.into_sorted();
    loaded
}

//! Follows the manifests as they are edited.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_manifest::ValidScenario;
use leafward_protocol::RuleSpec;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::manifests::{ManifestArgs, System};
use crate::output;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The files must stay the same for this long, so that a half-written one is not taken for an edit.
const QUIET_TIME: Duration = Duration::from_millis(100);

pub struct Edits {
    manifests: Arc<ManifestArgs>,
    fingerprint: u64,
    /// Deleted rules stay, so that one that comes back changed does not reuse a version.
    latest: HashMap<Arc<str>, RuleSpec>,
}

impl Edits {
    pub fn load(manifests: ManifestArgs) -> anyhow::Result<(Self, System, Vec<ValidScenario>)> {
        let mut edits = Edits {
            fingerprint: manifests.fingerprint(),
            manifests: Arc::new(manifests),
            latest: HashMap::new(),
        };
        let (system, scenarios) = edits.manifests.load_with_scenarios()?;
        let system = edits.with_versions(system);
        Ok((edits, system, scenarios))
    }

    /// The next edit that is valid. Others are reported.
    pub async fn next(&mut self) -> System {
        loop {
            sleep(POLL_INTERVAL).await;
            let fingerprint = self.manifests.fingerprint();
            if fingerprint == self.fingerprint {
                continue;
            }
            sleep(QUIET_TIME).await;
            if fingerprint != self.manifests.fingerprint() {
                continue;
            }
            self.fingerprint = fingerprint;
            // Large manifests take seconds, and the node must go on meanwhile.
            let manifests = self.manifests.clone();
            let loaded = spawn_blocking(move || manifests.load()).await;
            match loaded.map_err(anyhow::Error::from).flatten() {
                Ok(system) => return self.with_versions(system),
                Err(error) => reject(&error),
            }
        }
    }

    /// A file has no `generation` that goes up by itself, so the versions are counted here.
    fn with_versions(&mut self, mut system: System) -> System {
        for rule in &mut system.rules {
            if let Some(before) = self.latest.get(&rule.source.name) {
                let increment = is_edited(before, rule).into();
                let version = before.source.version.saturating_add(increment);
                rule.source.version = rule.source.version.max(version);
            }
            self.latest.insert(rule.source.name.clone(), rule.clone());
        }
        system
    }
}

pub fn reject(error: &anyhow::Error) {
    output::note(format_args!(
        "error: {error:#}\nThe edit is not taken up; the manifests as they were keep running."
    ));
}

/// The prefixes are the topology's, so a change of them is no edit of the rule. Nor is one of a Secret.
fn is_edited(before: &RuleSpec, after: &RuleSpec) -> bool {
    let mut after = after.clone();
    after.source.version = before.source.version;
    after.source.prefixes = before.source.prefixes.clone();
    for (new, old) in after.secrets_mut().zip(before.secrets()) {
        new.content = old.content.clone();
    }
    after != *before
}

//! Watches the manifest files, and reloads them when they change.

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
/// The files must be unchanged for this long, so that a half-written file is not loaded.
const QUIET_TIME: Duration = Duration::from_millis(100);

pub struct ManifestWatcher {
    manifests: Arc<ManifestArgs>,
    fingerprint: u64,
    /// The latest version of each rule. Deleted rules are kept, so that a rule that returns with
    /// changes does not reuse a version.
    latest: HashMap<Arc<str>, RuleSpec>,
}

impl ManifestWatcher {
    pub fn load(manifests: ManifestArgs) -> anyhow::Result<(Self, System, Vec<ValidScenario>)> {
        let mut edits = ManifestWatcher {
            fingerprint: manifests.fingerprint(),
            manifests: Arc::new(manifests),
            latest: HashMap::new(),
        };
        let (system, scenarios) = edits.manifests.load_with_scenarios()?;
        let system = edits.with_versions(system);
        Ok((edits, system, scenarios))
    }

    /// Waits for the next valid edit. Invalid edits are reported and skipped.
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
            // Loading large manifests takes seconds, and must not block the node.
            let manifests = self.manifests.clone();
            let loaded = spawn_blocking(move || manifests.load()).await;
            match loaded.map_err(anyhow::Error::from).flatten() {
                Ok(system) => return self.with_versions(system),
                Err(error) => report_rejected_edit(&error),
            }
        }
    }

    /// Raises the version of each edited rule. A cluster does this with `metadata.generation`,
    /// which a file does not update.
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

pub fn report_rejected_edit(error: &anyhow::Error) {
    output::note(format_args!(
        "error: {error:#}\nThe edit is not applied; the previous manifests keep running."
    ));
}

/// Returns whether the rule itself changed. A change to the topology's prefixes or to a Secret's
/// content does not count.
fn is_edited(before: &RuleSpec, after: &RuleSpec) -> bool {
    let mut after = after.clone();
    after.source.version = before.source.version;
    after.source.prefixes = before.source.prefixes.clone();
    for (new, old) in after.secrets_mut().zip(before.secrets()) {
        new.content = old.content.clone();
    }
    after != *before
}

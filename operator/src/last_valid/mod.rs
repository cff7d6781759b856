//! Keeps a copy of the versions that run, so that a new leader can fall back to them too.
//!
//! The copy is in Secrets, because a sink's URL may hold a token. It has two files, so that an edit
//! of a Rule does not write the context again.

mod store;

use std::sync::Arc;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client, ResourceExt};
use leafward_api::{Rule, Topology};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fetch::{Cached, CachedRule, CachedTopology, Key, Version};
use crate::task::off_thread;
use crate::validate::{self, Accepted, Decision, RuleValidations, TopologyValidation};
use store::StoredFile;

const FORMAT: u32 = 1;
const TOPOLOGY_FILE: &str = "topology";
const RULES_FILE: &str = "rules";

#[derive(Serialize, Deserialize)]
struct File<T> {
    version: u32,
    content: T,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SavedTopology {
    topology: Topology,
    config_maps: Vec<ConfigMap>,
}

#[derive(Serialize, Deserialize)]
struct SavedRule {
    uid: String,
    rule: Rule,
}

pub struct LastValid {
    api: Api<Secret>,
    key: Key,
    /// What is known to be stored.
    topology: Option<Arc<Accepted>>,
    rules: Option<Vec<Version>>,
}

impl LastValid {
    pub fn new(client: &Client, key: &Key) -> Self {
        LastValid {
            api: Api::namespaced(client.clone(), &key.namespace),
            key: key.clone(),
            topology: None,
            rules: None,
        }
    }

    /// Returns the versions that an earlier leader ran. A file that is damaged is left out.
    pub async fn load(&mut self, topology: &CachedTopology) -> Result<Decision, String> {
        (self.topology, self.rules) = (None, None);
        let file = |name| StoredFile { topology, name };
        let packed_topology = file(TOPOLOGY_FILE).read(&self.api).await?;
        let packed_rules = file(RULES_FILE).read(&self.api).await?;
        let (key, uid) = (self.key.clone(), topology.uid.clone());
        off_thread(move || {
            let warn = |cause: String| {
                tracing::warn!(topology = %key, "cannot read the last valid version: {cause}")
            };
            let topology = packed_topology.and_then(|packed| decode(&packed).map_err(warn).ok());
            let rules = packed_rules.and_then(|packed| decode(&packed).map_err(warn).ok());
            restore(uid, topology, rules.unwrap_or_default())
        })
        .await
    }

    /// Stores the versions that run. It makes no request unless they have changed.
    pub async fn save(&mut self, decision: &Decision) -> Result<(), String> {
        let Some(accepted) = &decision.topology.running else {
            return Ok(());
        };
        if !self
            .topology
            .iter()
            .any(|saved| Arc::ptr_eq(saved, accepted))
        {
            let source = accepted.clone();
            let content = move || saved_topology(&source);
            self.write(&accepted.cached, TOPOLOGY_FILE, content).await?;
            self.topology = Some(accepted.clone());
        }
        let versions = decision.rules.all_running().map(|rule| rule.version());
        let versions = Some(Vec::from_iter(versions));
        if versions != self.rules {
            let source = decision.rules.clone();
            let content = move || saved_rules(&source);
            self.write(&accepted.cached, RULES_FILE, content).await?;
            self.rules = versions;
        }
        Ok(())
    }

    async fn write<T: Serialize>(
        &self,
        topology: &CachedTopology,
        name: &'static str,
        content: impl FnOnce() -> T + Send + 'static,
    ) -> Result<(), String> {
        let failed = |cause| format!("cannot save the last valid {name}: {cause}");
        let packed = off_thread(move || encode(content()))
            .await?
            .map_err(failed)?;
        let file = StoredFile { topology, name };
        file.write(&self.api, &packed).await.map_err(failed)
    }
}

fn saved_topology(accepted: &Accepted) -> Option<SavedTopology> {
    // The rest of a ConfigMap's metadata may repeat its data, and changes without an edit.
    let bare = |config_map: &ConfigMap| {
        let mut bare = ConfigMap::default();
        (bare.metadata.name, bare.data) =
            (config_map.metadata.name.clone(), config_map.data.clone());
        bare.binary_data = config_map.binary_data.clone();
        bare
    };
    Some(SavedTopology {
        topology: accepted.cached.object.clone().ok()?,
        config_maps: accepted.config_maps.iter().map(bare).collect(),
    })
}

fn saved_rules(rules: &RuleValidations) -> Vec<SavedRule> {
    let saved = |cached: &Arc<CachedRule>| {
        let (uid, rule) = (cached.uid.clone(), cached.object.clone().ok()?);
        Some(SavedRule { uid, rule })
    };
    rules.all_running().filter_map(saved).collect()
}

fn encode(content: impl Serialize) -> Result<Vec<u8>, String> {
    let version = FORMAT;
    let json = serde_json::to_vec(&File { version, content }).map_err(|error| error.to_string())?;
    store::pack(&json).map_err(|error| error.to_string())
}

/// The error quotes nothing from the file, because it goes to the log.
fn decode<T: DeserializeOwned>(packed: &[u8]) -> Result<T, String> {
    let json = store::unpack(packed).map_err(|error| error.to_string())?;
    let damaged = |_| "it is damaged".to_owned();
    let file: File<serde_json::Value> = serde_json::from_slice(&json).map_err(damaged)?;
    if file.version != FORMAT {
        let found = file.version;
        return Err(format!(
            "it has format {found}, and this Leafward reads {FORMAT}"
        ));
    }
    serde_json::from_value(file.content).map_err(damaged)
}

fn restore(uid: String, topology: Option<SavedTopology>, rules: Vec<SavedRule>) -> Decision {
    let validate = |saved: SavedTopology| {
        let cached = cached(uid, String::new(), saved.topology);
        validate::topology(&cached, saved.config_maps, &TopologyValidation::default())
    };
    let rule = |SavedRule { uid, rule }| cached(uid, rule.spec.topology.clone(), rule);
    Decision {
        topology: topology.map(validate).unwrap_or_default(),
        rules: Arc::new(RuleValidations::restored(rules.into_iter().map(rule))),
    }
}

fn cached<K: ResourceExt, S>(uid: String, topology: String, object: K) -> Arc<Cached<K, S>> {
    Arc::new(Cached {
        name: object.name_any(),
        uid,
        generation: object.meta().generation.unwrap_or(1),
        resource_version: String::new(),
        topology,
        object: Ok(object),
        status: None,
    })
}

/// Returns what a new leader would know of `decision`.
#[cfg(test)]
pub fn after_restart(decision: &Decision) -> Decision {
    let Some(accepted) = &decision.topology.running else {
        return Decision::default();
    };
    let topology = decode(&encode(saved_topology(accepted)).unwrap()).unwrap();
    let rules = decode(&encode(saved_rules(&decision.rules)).unwrap()).unwrap();
    restore(accepted.cached.uid.clone(), topology, rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<T: DeserializeOwned>(json: &str) -> Result<T, String> {
        decode(&store::pack(json.as_bytes()).unwrap())
    }

    #[test]
    fn the_first_format_stays_readable() {
        let topology = read(include_str!("../released/last-valid-1/topology.json")).unwrap();
        let rules = read(include_str!("../released/last-valid-1/rules.json")).unwrap();
        let decision = restore("t-uid".into(), Some(topology), rules);
        let accepted = decision.topology.running.unwrap();
        assert_eq!(accepted.cached.version(), ("t-uid".into(), (4, None)));
        assert_eq!(
            accepted.valid.nodes[0].context.documents(),
            ["f:a a f:Room ."]
        );
        let rule = decision.rules.running("r-uid").unwrap();
        assert_eq!((&*rule.name, rule.generation), ("hot", 7));
    }

    #[test]
    fn a_later_format_and_a_damaged_file_are_named() {
        let error = |json| read::<Vec<SavedRule>>(json).err().unwrap();
        assert!(error(r#"{"version": 2, "content": 0}"#).contains("has format 2"));
        assert_eq!(
            error(r#"{"version": 1, "content": "token"}"#),
            "it is damaged"
        );
        assert!(decode::<Vec<SavedRule>>(b"not gzip").is_err());
    }
}

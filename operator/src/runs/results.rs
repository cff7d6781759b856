//! Stores a run's results, so that they outlive its pods. One ConfigMap holds an index, and each
//! part of each file has another.
//!
//! The index is written last, so if it exists, all its parts exist too.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

use super::run::{Run, RunObjects};
use super::status::Step;
use crate::control::{Outcome, Peer, Request};
use crate::k8s::{cannot, create, partial};
use crate::names;

/// A part must fit in a ConfigMap, which holds 1 MiB.
pub const PART_MAX_BYTES: usize = 1_000_000;
/// The most parts for all compressed files of one Scenario or Analysis. They are stored in etcd,
/// whose default quota is 2 GiB.
pub const PARTS_MAX: usize = 64;

const VERSION: u64 = 1;
const INDEX_KEY: &str = "index.json";
pub const PART_KEY: &str = "part";

#[derive(Debug, Serialize, Deserialize)]
pub struct Index {
    version: u64,
    pub figures: serde_json::Value,
    pub files: Vec<StoredFile>,
}

/// The concatenation of the parts is the file, compressed with gzip.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredFile {
    pub name: String,
    /// The names of the ConfigMaps that hold the parts, in order.
    pub parts: Vec<String>,
    pub is_cut: bool,
}

impl Index {
    pub fn read(config_map: &ConfigMap) -> Result<Index, String> {
        let name = config_map.metadata.name.as_deref().unwrap_or_default();
        let damaged = || format!("the ConfigMap {name} is no index of results");
        let data = config_map.data.as_ref();
        let text = data.and_then(|data| data.get(INDEX_KEY));
        let index: serde_json::Value =
            serde_json::from_str(text.ok_or_else(damaged)?).map_err(|_| damaged())?;
        if let Some(version) = index["version"].as_u64().filter(|found| *found != VERSION) {
            return Err(format!(
                "the results in {name} have format {version}, and this Leafward reads {VERSION}; upgrade it"
            ));
        }
        serde_json::from_value(index).map_err(|_| damaged())
    }

    pub fn file(&self, name: &str) -> Option<&StoredFile> {
        self.files.iter().find(|file| file.name == name)
    }
}

pub fn part_bytes(config_map: ConfigMap) -> Option<Vec<u8>> {
    Some(config_map.binary_data?.remove(PART_KEY)?.0)
}

async fn config_map(run: &Run, name: &str) -> Result<ConfigMap, String> {
    let found = run.api().get_opt(name).await;
    let found = found.map_err(cannot(format!("read the ConfigMap {name}")))?;
    found.ok_or_else(|| format!("the ConfigMap {name} is gone"))
}

pub(super) async fn read_index(run: &Run, name: &str) -> Result<Index, String> {
    Index::read(&config_map(run, name).await?)
}

/// Returns the run's last step, if its final results are stored.
pub(super) async fn find_final(run: &Run, found: &RunObjects) -> Result<Option<Step>, String> {
    let name = run.owner.index_name(None);
    if !found.has_config_map(&name) {
        return Ok(None);
    }
    let index = read_index(run, &name).await?;
    Ok(Some(Step::Stored(name, index)))
}

/// Sends the stored results of `shard` to the pod that merges all shards.
pub(super) async fn send_shard(run: &Run, shard: usize, peer: &Peer) -> Result<(), String> {
    let index = read_index(run, &run.owner.index_name(Some(shard))).await?;
    for (part, name) in index.files.iter().flat_map(|file| &file.parts).enumerate() {
        let bytes = part_bytes(config_map(run, name).await?);
        let bytes = bytes.ok_or_else(|| format!("the ConfigMap {name} is empty"))?;
        let sent = peer.call(&Request::Put { shard, part }, &bytes).await;
        sent.map_err(|error| format!("cannot give the last pod the others' results: {error}"))?;
    }
    Ok(())
}

/// Copies a pod's files into ConfigMaps, with one part in memory at a time. Parts that an earlier
/// attempt stored are skipped.
pub(super) async fn store(
    run: &Run,
    (peer, pod): (&Peer, &Pod),
    outcome: Outcome,
    shard: Option<usize>,
    found: &RunObjects,
) -> Result<Index, String> {
    let part_counts = outcome.files.iter().map(|file| file.part_count);
    if part_counts.fold(0, usize::saturating_add) > PARTS_MAX {
        return Err(format!("the results are over the limit of {PARTS_MAX} MB"));
    }
    let (api, owner) = (run.api(), &run.owner);
    let empty = |name: &str| {
        let mut config_map = partial!(ConfigMap {
            metadata: owner.metadata(name),
            immutable: true
        });
        let label = shard.map(|shard| (names::SHARD_LABEL.into(), shard.to_string()));
        config_map.labels_mut().extend(label);
        config_map
    };
    // The names depend on the pod, because a pod that replaces another may give different bytes.
    let source = format!("{}/{shard:?}", pod.uid().unwrap_or_default());
    let mut files = Vec::new();
    for (file, packed) in outcome.files.into_iter().enumerate() {
        let mut parts = Vec::new();
        for part in 0..packed.part_count {
            let name = owner.object_name(&format!("part-{file}-{part}"), &source);
            if !found.has_config_map(&name) {
                let bytes = peer.call(&Request::Get { file, part }, &[]).await;
                let bytes = bytes
                    .map_err(|error| format!("cannot fetch the results from their pod: {error}"))?;
                let mut config_map = empty(&name);
                config_map.binary_data = Some([(PART_KEY.into(), ByteString(bytes))].into());
                create(&api, &config_map).await?;
            }
            parts.push(name);
        }
        files.push(StoredFile {
            name: packed.name,
            parts,
            is_cut: packed.is_cut,
        });
    }
    let index = Index {
        version: VERSION,
        figures: outcome.figures,
        files,
    };
    let text = serde_json::to_string(&index).map_err(|error| error.to_string())?;
    let mut config_map = empty(&owner.index_name(shard));
    config_map.data = Some([(INDEX_KEY.into(), text)].into());
    create(&api, &config_map).await?;
    Ok(index)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(text: &str) -> Result<Index, String> {
        let config_map = json!({"metadata": {"name": "r"}, "data": {"index.json": text}});
        Index::read(&serde_json::from_value(config_map).unwrap())
    }

    #[test]
    fn the_first_format_stays_readable() {
        let text = r#"{"version": 1, "figures": {}, "files": [{"name": "trace.jsonl", "parts": ["a", "b"], "isCut": false}]}"#;
        assert_eq!(
            read(text).unwrap().file("trace.jsonl").unwrap().parts,
            ["a", "b"]
        );
    }

    #[test]
    fn another_format_is_named() {
        assert!(
            read(r#"{"version": 2}"#)
                .unwrap_err()
                .contains("have format 2")
        );
        assert_eq!(
            read("[").unwrap_err(),
            "the ConfigMap r is no index of results"
        );
    }
}

//! Results that outlive their pods: an index in one ConfigMap, and each part of each file in another.
//!
//! The index is written last, so where there is one, all its parts are there too.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};

use super::objects::{Found, Run};
use crate::apply::create_typed;
use crate::control::{Outcome, PackedFile, Peer, Request};
use crate::{describe_error, names};

/// A ConfigMap holds 1 MiB.
pub const PART_MAX_BYTES: usize = 1_000_000;
/// For all the files of one Scenario or Analysis, in gzip. etcd keeps them, and by default has 2 GiB.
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

/// Its parts, joined, are in gzip.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredFile {
    pub name: String,
    /// The names of ConfigMaps.
    pub parts: Vec<String>,
    pub is_cut: bool,
}

impl Index {
    pub fn read(config_map: &ConfigMap) -> Result<Index, String> {
        let name = config_map.metadata.name.as_deref().unwrap_or_default();
        let damaged = || format!("the ConfigMap {name} is no index of results");
        let text = config_map
            .data
            .as_ref()
            .and_then(|data| data.get(INDEX_KEY));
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

impl Run {
    /// Of the whole's index, or of a shard's.
    pub fn index_name(&self, shard: Option<usize>) -> String {
        match shard {
            None => self.object_name("results", ""),
            Some(shard) => self.object_name(&format!("shard-{shard}"), ""),
        }
    }

    pub async fn config_map(&self, name: &str) -> Result<Option<ConfigMap>, String> {
        self.api().get_opt(name).await.map_err(|error| {
            format!(
                "cannot read the ConfigMap {name}: {}",
                describe_error(&error)
            )
        })
    }

    pub async fn index(&self, name: &str) -> Result<Index, String> {
        let found = self.config_map(name).await?;
        Index::read(&found.ok_or_else(|| format!("the ConfigMap {name} is gone"))?)
    }

    /// Copies a pod's files, holding one part at a time. It goes on where an earlier try stopped.
    pub async fn store(
        &self,
        (peer, pod_uid): (&Peer, &str),
        outcome: Outcome,
        shard: Option<usize>,
        found: &Found,
    ) -> Result<Index, String> {
        let part_count = outcome
            .files
            .iter()
            .fold(0, |sum, file| file.part_count.saturating_add(sum));
        if part_count > PARTS_MAX {
            return Err(format!("the results are over the limit of {PARTS_MAX} MB"));
        }
        let empty = |name: String| {
            let mut metadata = self.metadata(name);
            let label = shard.map(|shard| (names::SHARD_LABEL.into(), shard.to_string()));
            metadata.labels.get_or_insert_default().extend(label);
            ConfigMap {
                metadata,
                immutable: Some(true),
                ..ConfigMap::default()
            }
        };
        let mut files = Vec::new();
        for (
            file,
            PackedFile {
                name,
                part_count,
                is_cut,
            },
        ) in outcome.files.into_iter().enumerate()
        {
            // A pod that replaces another may give other bytes.
            let source = format!("{pod_uid}/{shard:?}");
            let part_name = |part| self.object_name(&format!("part-{file}-{part}"), &source);
            let parts: Vec<_> = (0..part_count).map(part_name).collect();
            for (part, name) in parts.iter().enumerate() {
                if found.has_config_map(name) {
                    continue;
                }
                let bytes = peer
                    .call(&Request::Get { file, part }, &[])
                    .await
                    .map_err(|error| format!("cannot fetch the results from their pod: {error}"))?;
                let binary_data = Some([(PART_KEY.into(), ByteString(bytes))].into());
                create_typed(
                    &self.api(),
                    &ConfigMap {
                        binary_data,
                        ..empty(name.clone())
                    },
                )
                .await?;
            }
            files.push(StoredFile {
                name,
                parts,
                is_cut,
            });
        }
        let index = Index {
            version: VERSION,
            figures: outcome.figures,
            files,
        };
        let text = serde_json::to_string(&index).map_err(|error| error.to_string())?;
        let data = Some([(INDEX_KEY.into(), text)].into());
        create_typed(
            &self.api(),
            &ConfigMap {
                data,
                ..empty(self.index_name(shard))
            },
        )
        .await?;
        Ok(index)
    }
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

//! Stores one file of a Topology in Secrets, gzipped and split into parts.
//!
//! A Secret is never edited. Each write creates a copy with a higher serial number, and then deletes
//! the older copies, so a whole copy exists wherever a write is interrupted.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ListParams, ObjectMeta};
use kube::{Api, ResourceExt};
use xxhash_rust::xxh3::xxh3_64;

use crate::fetch::CachedTopology;
use crate::k8s::{cannot, controlled_by, create, delete, map, partial};
use crate::names;
use crate::runs::results::{PART_KEY, PART_MAX_BYTES, PARTS_MAX};

const SECRET_TYPE: &str = "leafward.dev/last-valid";
/// Has the value `SERIAL DIGEST COUNT INDEX`, where the last two are about the parts.
const PART_ANNOTATION: &str = "leafward.dev/part";
const UNPACKED_MAX_BYTES: u64 = 256 << 20;

pub fn pack(bytes: &[u8]) -> io::Result<Vec<u8>> {
    // Level 1 uses fixed codes, and would fill the Secrets much sooner.
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(2));
    encoder.write_all(bytes)?;
    encoder.finish()
}

pub fn unpack(packed: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut decoder = GzDecoder::new(packed).take(UNPACKED_MAX_BYTES);
    decoder.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Identifies the parts that one write has created.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CopyId {
    serial: u64,
    digest: u64,
    part_count: u64,
}

fn part_of(metadata: &ObjectMeta) -> Option<(CopyId, u64)> {
    let text = metadata.annotations.as_ref()?.get(PART_ANNOTATION)?;
    let mut numbers = text.split(' ').map(|word| word.parse().ok());
    let copy = CopyId {
        serial: numbers.next()??,
        digest: numbers.next()??,
        part_count: numbers.next()??,
    };
    Some((copy, numbers.next()??))
}

/// Returns the latest copy that has all its parts, with those parts in order.
fn latest_whole<K: ResourceExt>(secrets: &[K]) -> Option<(CopyId, Vec<&K>)> {
    let mut copies: BTreeMap<CopyId, BTreeMap<u64, &K>> = BTreeMap::new();
    for secret in secrets {
        if let Some((copy, index)) = part_of(secret.meta()) {
            copies.entry(copy).or_default().insert(index, secret);
        }
    }
    let mut copies = copies.into_iter();
    let (copy, parts) = copies.rfind(|(copy, parts)| parts.len() as u64 == copy.part_count)?;
    Some((copy, parts.into_values().collect()))
}

fn join(secrets: &[Secret]) -> Option<Vec<u8>> {
    let (_, parts) = latest_whole(secrets)?;
    let bytes = parts
        .iter()
        .filter_map(|part| part.data.as_ref()?.get(PART_KEY));
    Some(bytes.flat_map(|bytes| &bytes.0).copied().collect())
}

pub struct StoredFile<'a> {
    pub topology: &'a CachedTopology,
    pub name: &'static str,
}

impl StoredFile<'_> {
    /// The Secrets lack the Topology's label, because `identity` deletes unknown Secrets that have
    /// it.
    fn selector(&self) -> ListParams {
        let (owner, file) = (names::OWNER_LABEL, names::LAST_VALID_LABEL);
        let labels = format!("{owner}={},{file}={}", self.topology.uid, self.name);
        ListParams::default().labels(&labels)
    }

    /// Returns the packed file, if there is one.
    pub async fn read(&self, api: &Api<Secret>) -> Result<Option<Vec<u8>>, String> {
        let found = api.list(&self.selector()).await;
        Ok(join(&found.map_err(cannot("list Secrets"))?.items))
    }

    /// Creates nothing if the stored file is the same.
    pub async fn write(&self, api: &Api<Secret>, packed: &[u8]) -> Result<(), String> {
        if packed.len() > PARTS_MAX * PART_MAX_BYTES {
            return Err(format!("it is over the limit of {PARTS_MAX} MB"));
        }
        let found = api.list_metadata(&self.selector()).await;
        let found = found.map_err(cannot("list Secrets"))?.items;
        let stored = latest_whole(&found).map(|(copy, _)| copy);
        let kept = stored.filter(|copy| copy.digest == xxh3_64(packed));
        if kept.is_none() {
            // A write that failed is repeated with the same names, so its parts do not pile up.
            let serial = stored.map_or(0, |copy| copy.serial.saturating_add(1));
            let parts = self.parts(serial, packed);
            for part in &parts {
                create(api, part).await?;
            }
            let is_new = |name| parts.iter().any(|part| part.name_any() == name);
            let old = found.iter().filter(|secret| !is_new(secret.name_any()));
            return delete_all(api, old.map(|secret| &secret.metadata).collect()).await;
        }
        let all = found.iter().map(|secret| &secret.metadata);
        let others = all.filter(|metadata| part_of(metadata).map(|(copy, _)| copy) != kept);
        delete_all(api, others.collect()).await
    }

    fn parts(&self, serial: u64, packed: &[u8]) -> Vec<Secret> {
        let CachedTopology { name, uid, .. } = self.topology;
        let chunks = packed.chunks(PART_MAX_BYTES);
        let (digest, count) = (xxh3_64(packed), chunks.len());
        let role = format!("leafward-last-{}", self.name);
        let part = |(index, chunk): (usize, &[u8])| {
            let place = format!("{serial} {digest} {count} {index}");
            partial!(Secret {
                metadata: partial!(ObjectMeta {
                    name: names::run_object_name(name, &role, &format!("{uid}/{role}/{place}")),
                    labels: map([
                        (names::MANAGED_BY_LABEL, names::MANAGER),
                        (names::OWNER_LABEL, uid),
                        (names::LAST_VALID_LABEL, self.name),
                    ]),
                    annotations: map([(PART_ANNOTATION, &place)]),
                    owner_references: controlled_by("Topology", name, uid),
                }),
                type_: SECRET_TYPE,
                immutable: true,
                data: BTreeMap::from([(PART_KEY.to_owned(), ByteString(chunk.to_vec()))]),
            })
        };
        chunks.enumerate().map(part).collect()
    }
}

async fn delete_all(api: &Api<Secret>, secrets: Vec<&ObjectMeta>) -> Result<(), String> {
    for secret in secrets {
        if let (Some(name), Some(uid)) = (&secret.name, &secret.uid) {
            delete(api, name, uid).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures;

    #[test]
    fn an_interrupted_write_leaves_the_old_copy_or_the_new_one() {
        let topology = fixtures::topology(1, json!([]));
        let file = StoredFile {
            topology: &topology,
            name: "rules",
        };
        let content =
            |modulus| Vec::from_iter((0..PART_MAX_BYTES + 5).map(|n| (n % modulus) as u8));
        let (old, new) = (content(251), content(241));
        // The new parts are created one by one, and then the old ones are deleted one by one.
        let all = [file.parts(9, &old), file.parts(10, &new)].concat();
        for (range, expected) in [(0..2, &old), (0..3, &old), (0..4, &new), (1..4, &new)] {
            let listed = Vec::from_iter(all[range].iter().rev().cloned());
            assert!(join(&listed).as_ref() == Some(expected));
        }
        assert!(join(&all[..1]).is_none());
    }

    #[test]
    fn the_first_layout_stays_readable() {
        let secret = include_str!("../released/last-valid-1/secret.json");
        let packed = join(&[serde_json::from_str(secret).unwrap()]).unwrap();
        let rules = include_bytes!("../released/last-valid-1/rules.json");
        assert_eq!(unpack(&packed).unwrap(), rules);
    }
}

//! Finds the manifests in a folder, and pairs each file of rules with its Topologies.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// Returns the manifests below `folder`, each with its documents.
pub fn manifests(folder: &Path) -> Vec<(PathBuf, Vec<Value>)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(manifests(&path));
        } else if path
            .extension()
            .is_some_and(|end| end == "yaml" || end == "yml")
        {
            let documents = serde_saphyr::from_multiple(&fs::read_to_string(&path).unwrap());
            found.push((path, documents.unwrap()));
        }
    }
    found
}

pub fn names<'a>(documents: &'a [Value], kind: &str) -> BTreeSet<&'a str> {
    documents
        .iter()
        .filter(|found| found["kind"] == kind)
        .map(|found| found["metadata"]["name"].as_str().unwrap())
        .collect()
}

/// Returns the files that hold the Topologies for the rules in `path`. That is `path` itself if it
/// holds a Topology, and otherwise each file in the same folder with a Topology that the rules name.
pub fn trees_for<'a>(path: &Path, all: &'a [(PathBuf, Vec<Value>)]) -> Vec<&'a Path> {
    let (own, documents) = all.iter().find(|(other, _)| other == path).unwrap();
    if !names(documents, "Topology").is_empty() {
        return vec![own];
    }
    let is_named = |tree: &str| documents.iter().any(|it| it["spec"]["topology"] == tree);
    let trees: Vec<&Path> = all
        .iter()
        .filter(|(other, _)| other.parent() == path.parent())
        .filter(|(_, others)| names(others, "Topology").into_iter().any(is_named))
        .map(|(other, _)| other.as_path())
        .collect();
    assert!(!trees.is_empty(), "{path:?} has no Topology beside it");
    trees
}

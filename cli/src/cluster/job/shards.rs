//! The files in which the pods of an Indexed Job hand in their shards.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use anyhow::ensure;
use flate2::read::GzDecoder;
use leafward_operator::control::Outcome;
use leafward_operator::results::PARTS_MAX;

use super::parts;

pub fn file_name(shard: usize) -> String {
    format!("shard-{shard}")
}

/// Compresses a shard's file. `advice` says what to do if it is too large.
pub fn pack(
    folder: &Path,
    (index, count): (usize, usize),
    advice: &str,
) -> anyhow::Result<Outcome> {
    // Shards differ in size, so each may take twice its share.
    let parts_max = (2 * PARTS_MAX / count).min(PARTS_MAX);
    let files = parts::pack(folder, &[&file_name(index)], parts_max)?;
    ensure!(
        files.iter().all(|file| !file.is_cut),
        "the results are over a cluster's limit of {PARTS_MAX} MB in gzip; {advice}"
    );
    Ok(Outcome {
        figures: serde_json::Value::Null,
        files,
    })
}

/// Opens the compressed files of all shards.
pub fn open(folder: &Path, count: usize) -> io::Result<Vec<Box<dyn BufRead>>> {
    let open = |shard| {
        let file = File::open(parts::packed_path(folder, &file_name(shard)))?;
        Ok(Box::new(BufReader::new(GzDecoder::new(file))) as Box<dyn BufRead>)
    };
    (0..count).map(open).collect()
}

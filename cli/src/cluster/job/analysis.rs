//! The work of an Analysis's pod: it finds the input and searches one shard. The last pod also
//! merges all shards.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use leafward_api::{Analysis, RESULTS_FILE, TRACE_FILE, did_you_mean, quoted};
use leafward_manifest::validate_analysis;
use leafward_operator::control::{INPUT_PATH, Input, Outcome};
use leafward_operator::results::PARTS_MAX;
use tokio::task::spawn_blocking;

use super::{download, parts, shards};
use crate::analysis::{Shard, merge_shards, run_shard};

pub async fn search(
    analysis: Analysis,
    input: Input,
    (index, count): (usize, usize),
    folder: &'static Path,
) -> anyhow::Result<Outcome> {
    // The operator has validated the work, so an error means that this pod runs another release.
    let analysis = validate_analysis(&analysis)
        .map_err(|errors| anyhow!(errors.first().map(ToString::to_string).unwrap_or_default()))?;
    let mounted = Path::new(INPUT_PATH);
    let path = match input {
        Input::Url(url) => download::fetch(&url, folder)
            .await
            .context("spec.input.url")?,
        Input::Parts => join_parts(mounted, folder).context("cannot read the Scenario's trace")?,
        Input::Path(path) => find(mounted, &path).context("spec.input")?,
    };
    let search = move || {
        let mut out = BufWriter::new(File::create(folder.join(shards::file_name(index)))?);
        run_shard(&analysis, &[path], Shard { index, count }, &mut out)?;
        out.flush()?;
        let advice = "lower maxResults, or use `leafward analyze`";
        shards::pack(folder, (index, count), advice)
    };
    spawn_blocking(search).await?
}

pub fn merge(shard_count: usize, folder: &Path) -> anyhow::Result<Outcome> {
    let mut out = BufWriter::new(File::create(folder.join(RESULTS_FILE))?);
    let summary = merge_shards(shards::open(folder, shard_count)?, &mut out)?;
    out.flush()?;
    Ok(Outcome {
        figures: serde_json::to_value(summary)?,
        files: parts::pack(folder, &[RESULTS_FILE], PARTS_MAX)?,
    })
}

/// Returns the sorted names in a folder, without the kubelet's own entries, which begin with two
/// dots.
fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let name =
        |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    let mut names = fs::read_dir(folder)?
        .map(name)
        .collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| !name.starts_with(".."));
    names.sort();
    Ok(names)
}

fn join_parts(mounted: &Path, folder: &Path) -> io::Result<PathBuf> {
    let path = parts::packed_path(folder, TRACE_FILE);
    let mut joined = File::create(&path)?;
    for name in names_in(mounted)? {
        io::copy(&mut File::open(mounted.join(name))?, &mut joined)?;
    }
    Ok(path)
}

fn find(mounted: &Path, relative: &str) -> anyhow::Result<PathBuf> {
    let path = mounted.join(relative.trim_start_matches('/'));
    match path.canonicalize() {
        Ok(real) if real.starts_with(mounted.canonicalize()?) => Ok(path),
        Ok(_) => bail!("{} leads out of the volume", quoted(relative)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let beside = path
                .parent()
                .filter(|_| !relative.contains(".."))
                .map(names_in);
            let names = beside.and_then(Result::ok).unwrap_or_default();
            let wanted = path.file_name().unwrap_or_default().to_string_lossy();
            let hint = did_you_mean(&wanted, "files", names.iter().map(String::as_str));
            bail!("it has no {}; {hint}", quoted(relative))
        }
        Err(error) => bail!(
            "cannot read {} as the user 65532: {error}",
            quoted(relative)
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_within_its_volume() {
        let folder = tempfile::tempdir().unwrap();
        let mounted = folder.path().join("input");
        fs::create_dir(&mounted).unwrap();
        for file in [mounted.join("trace.jsonl"), folder.path().join("key")] {
            fs::write(file, "").unwrap();
        }
        std::os::unix::fs::symlink("../key", mounted.join("link")).unwrap();
        let refusal = |path| find(&mounted, path).unwrap_err().to_string();
        assert_eq!(
            find(&mounted, "/trace.jsonl").unwrap(),
            mounted.join("trace.jsonl")
        );
        assert_eq!(refusal("../key"), "`../key` leads out of the volume");
        assert_eq!(refusal("link"), "`link` leads out of the volume");
        assert!(refusal("trace.json").ends_with("did you mean `trace.jsonl`?"));
    }
}

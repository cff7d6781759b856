//! Stores a Scenario's figures on a cluster as one file, because each stored file takes a ConfigMap.
//! Each line of that file is a JSON array of a figure's path and its text.

use std::fs::{self, File};
use std::io::{self, BufRead, BufWriter, Write};
use std::path::Path;

pub const BUNDLE_FILE: &str = "figures.jsonl";

pub fn is_figure(name: &str) -> bool {
    name.ends_with(".svg")
}

/// Writes the bundle, and returns `names` with the bundle in place of the figures.
pub fn bundle<'a>(folder: &Path, names: &'a [String]) -> io::Result<Vec<&'a str>> {
    let mut output = BufWriter::new(File::create(folder.join(BUNDLE_FILE))?);
    let mut stored = Vec::new();
    for name in names {
        if is_figure(name) {
            serde_json::to_writer(&mut output, &(name, fs::read_to_string(folder.join(name))?))?;
            output.write_all(b"\n")?;
        }
        stored.push(if is_figure(name) { BUNDLE_FILE } else { name });
    }
    stored.dedup();
    output.flush().map(|()| stored)
}

/// Writes those figures of a bundle that are among `names`.
pub fn unbundle(bundle: impl BufRead, names: &[String], folder: &Path) -> io::Result<()> {
    for line in bundle.lines() {
        let (name, text): (String, String) = serde_json::from_str(&line?)?;
        if names.contains(&name) {
            fs::write(folder.join(name), text)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listed_figures_come_back() {
        let [source, target] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let names = ["runs.csv", "a.svg", "b.svg", "trace.jsonl"].map(str::to_owned);
        for name in &names {
            fs::write(source.path().join(name), format!("<{name}>\n")).unwrap();
        }
        let stored = bundle(source.path(), &names).unwrap();
        assert_eq!(stored, ["runs.csv", BUNDLE_FILE, "trace.jsonl"]);
        let bytes = fs::read(source.path().join(BUNDLE_FILE)).unwrap();
        unbundle(&bytes[..], &names[..2], target.path()).unwrap();
        let read = |name| fs::read_to_string(target.path().join(name)).ok();
        assert_eq!(
            [read("a.svg"), read("b.svg")],
            [Some("<a.svg>\n".into()), None]
        );
    }
}

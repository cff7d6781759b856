//! The folder of a Scenario's results. Its `summary.json` lists the files that are Leafward's, so
//! that the next Scenario removes those and no others.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use leafward_api::{EVENTS_FILE, REPORT_FILE, SUMMARY_FILE, TRACE_FILE};

use crate::{RunError, Summary};

pub const RUNS_FILE: &str = "runs.csv";
pub const NODES_FILE: &str = "nodes.csv";
pub const LINKS_FILE: &str = "links.csv";
pub const FAULTS_FILE: &str = "faults.csv";
/// The manifests have a subfolder, because `-f` would read them if `--out` were its folder.
pub const MANIFESTS_FILE: &str = "as-run/manifests.yaml";
pub const FIGURES_FOLDER: &str = "figures";

/// The files before the figures, in the order of their importance.
const FIRST_FILES: [&str; 4] = [SUMMARY_FILE, REPORT_FILE, RUNS_FILE, MANIFESTS_FILE];
/// The files after the figures, which can be large.
const LAST_FILES: [&str; 5] = [FAULTS_FILE, NODES_FILE, LINKS_FILE, EVENTS_FILE, TRACE_FILE];
/// The first release wrote these without listing them.
const UNLISTED_FILES: [&str; 4] = [SUMMARY_FILE, REPORT_FILE, EVENTS_FILE, TRACE_FILE];

/// Returns the names of all files of a Scenario with these figures.
pub fn file_names(figures: impl Iterator<Item = String>) -> Vec<String> {
    let first = FIRST_FILES.into_iter().map(str::to_owned);
    let last = LAST_FILES.map(str::to_owned);
    first.chain(figures).chain(last).collect()
}

fn is_result_name(name: &str) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    match name.split_once('/') {
        Some((FIGURES_FOLDER, figure)) => figure.ends_with(".svg") && figure.chars().all(is_plain),
        _ => FIRST_FILES.contains(&name) || LAST_FILES.contains(&name),
    }
}

/// Makes `folder` ready for the files with these names, and removes those of an earlier Scenario.
/// It fails, and removes nothing, if a file of the user has one of the names.
pub fn claim_folder(folder: &Path, names: &[String]) -> Result<(), RunError> {
    let refusal = |name: &str, cause: &str| RunError::Write {
        path: folder.join(name),
        cause: io::Error::other(cause),
    };
    let in_the_way = |name: &str| {
        let cause = "a file is in the way that no Scenario's summary.json lists; move it, or choose another folder";
        refusal(name, cause)
    };
    fs::create_dir_all(folder).map_err(RunError::writing(folder))?;
    let summary_path = folder.join(SUMMARY_FILE);
    let mut earlier = match File::open(&summary_path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        Err(error) => return Err(RunError::writing(&summary_path)(error)),
        Ok(file) => (Summary::read(file).map_err(|_| in_the_way(SUMMARY_FILE))?).files,
    };
    earlier.retain(|name| is_result_name(name));
    earlier.extend(UNLISTED_FILES.map(str::to_owned));
    for name in names {
        if !is_result_name(name) {
            return Err(refusal(name, "a Scenario's results have no such file"));
        }
        if !earlier.contains(name) && folder.join(name).symlink_metadata().is_ok() {
            return Err(in_the_way(name));
        }
    }
    // The list goes last, in case this is interrupted.
    earlier.sort_by_key(|name| name == SUMMARY_FILE);
    for path in earlier.iter().map(|name| folder.join(name)) {
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed.map_err(RunError::writing(&path))?,
        }
    }
    for (subfolder, _) in names.iter().filter_map(|name| name.split_once('/')) {
        let path = folder.join(subfolder);
        fs::create_dir_all(&path).map_err(RunError::writing(&path))?;
    }
    Ok(())
}

/// A folder that has been claimed.
pub struct Folder(PathBuf);

impl Folder {
    /// Claims the summary's files, and writes it.
    pub fn claim(path: &Path, summary: &Summary) -> Result<Folder, RunError> {
        claim_folder(path, &summary.files)?;
        let folder = Folder(path.to_owned());
        folder.write_summary(summary).map(|()| folder)
    }

    /// Replaces the summary in one step, so that the folder always has a list of its files.
    pub fn write_summary(&self, summary: &Summary) -> Result<(), RunError> {
        let (path, draft) = (self.0.join(SUMMARY_FILE), self.0.join(".summary.json.part"));
        let write = || {
            let mut output = BufWriter::new(File::create(&draft)?);
            serde_json::to_writer(&mut output, summary)?;
            output.write_all(b"\n")?;
            output.flush()?;
            fs::rename(&draft, &path)
        };
        write().map_err(RunError::writing(&path))
    }

    pub fn write(&self, name: &str, content: &str) -> Result<(), RunError> {
        self.append(name, |file| file.write_all(content.as_bytes()))
    }

    /// Lets `write` add to a file. If that fails, the file is left as it was.
    pub fn append(
        &self,
        name: &str,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), RunError> {
        let path = self.0.join(name);
        let append = || {
            let mut file = File::options().create(true).append(true).open(&path)?;
            let size_bytes = file.metadata()?.len();
            write(&mut file).inspect_err(|_| drop(file.set_len(size_bytes)))
        };
        append().map_err(RunError::writing(&path))
    }
}

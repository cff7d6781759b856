//! Expands the paths that a user gives into the list of files to read.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{Problem, RecordingError};
use crate::warnings::{Kind, Warnings};

const FOLDER_DEPTH_MAX: usize = 16;
const FILES_MAX: usize = 1_000_000;
const EXTENSIONS: [&str; 17] = [
    "csv", "tsv", "psv", "tab", "txt", "dat", "log", "json", "jsonl", "ndjson", "senml", "ttl",
    "nt", "lp", "line", "xlsx", "xlsm",
];

/// Replaces each folder with the recordings under it, sorted by name. No file is listed twice.
pub fn list_files(
    paths: &[PathBuf],
    warnings: &mut Warnings,
) -> Result<Vec<PathBuf>, RecordingError> {
    let mut listing = Listing {
        files: Vec::new(),
        seen: HashSet::new(),
        warnings,
    };
    for path in paths {
        let is_new = listing.is_new(path);
        let count_before = listing.files.len();
        if is_new && !path.is_dir() {
            listing.files.push(path.clone());
        } else if is_new && !listing.add_folder(path, 0)? && count_before == listing.files.len() {
            return Err(Problem::EmptyFolder(format!(".{}", EXTENSIONS.join(", ."))).at(path, None));
        }
    }
    Ok(listing.files)
}

struct Listing<'a> {
    files: Vec<PathBuf>,
    /// The canonical paths visited so far. They also stop a cycle of symbolic links.
    seen: HashSet<PathBuf>,
    warnings: &'a mut Warnings,
}

impl Listing<'_> {
    fn is_new(&mut self, path: &Path) -> bool {
        self.seen
            .insert(path.canonicalize().unwrap_or_else(|_| path.to_owned()))
    }

    /// Lists the folder's recordings. Returns whether it has any, counting those already listed.
    fn add_folder(&mut self, folder: &Path, depth: usize) -> Result<bool, RecordingError> {
        if depth > FOLDER_DEPTH_MAX {
            return Err(Problem::TooDeep(FOLDER_DEPTH_MAX).at(folder, None));
        }
        let mut paths: Vec<PathBuf> = fs::read_dir(folder)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
            .map_err(|error| Problem::Io(error).at(folder, None))?;
        paths.sort();
        let mut has_recording = false;
        for path in paths {
            let name = name_without_gz(&path).to_lowercase();
            // Excel keeps a lock file such as `~$log.xlsx` beside a workbook that is open.
            if name.starts_with('.') || name.starts_with("~$") {
                continue;
            }
            if path.is_dir() {
                has_recording |= self.is_new(&path) && self.add_folder(&path, depth + 1)?;
            } else if is_recording_name(&name) {
                has_recording = true;
                if self.files.len() >= FILES_MAX {
                    return Err(Problem::TooMany("files", FILES_MAX).at(folder, None));
                }
                if self.is_new(&path) {
                    self.files.push(path);
                }
            } else {
                let why = || "not named like a recording; pass its own path to read it".to_owned();
                self.warnings
                    .add(Kind::SkippedFile, "in a folder", &path, None, why);
            }
        }
        Ok(has_recording)
    }
}

fn is_recording_name(name: &str) -> bool {
    let is_prose = ["readme", "license", "licence"]
        .iter()
        .any(|word| name.starts_with(word));
    !is_prose
        && name
            .rsplit_once('.')
            .is_none_or(|(_, extension)| EXTENSIONS.contains(&extension))
}

pub(crate) fn name_without_gz(path: &Path) -> String {
    let is_gz = path
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("gz"));
    let name = if is_gz {
        path.file_stem()
    } else {
        path.file_name()
    };
    name.unwrap_or_default().to_string_lossy().into_owned()
}

/// Returns the name without its extensions: `kitchen` for `data/kitchen.csv.gz`.
pub(crate) fn stem(path: &Path) -> String {
    Path::new(&name_without_gz(path))
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

//! Files that are named on the command line, where `-` stands for standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn open(path: &Path) -> io::Result<Box<dyn Read + Send>> {
    if is_stdin(path) {
        Ok(Box::new(io::stdin()))
    } else {
        Ok(Box::new(File::open(path)?))
    }
}

/// Returns the total size of the files, for a progress bar. Pipes and missing files count as empty.
pub fn total_bytes<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> usize {
    let sizes = paths.into_iter().flat_map(|path| path.metadata());
    sizes.map(|metadata| metadata.len() as usize).sum()
}

/// Returns the name that messages use for the file.
pub fn name(path: &Path) -> String {
    if is_stdin(path) {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    }
}

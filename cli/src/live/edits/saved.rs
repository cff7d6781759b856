//! Keeps a copy of the last valid manifests in the state folder.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use leafward_manifest::Files;
use serde::{Deserialize, Serialize};

use super::versions::Numbers;

/// The format is in the name, so that a release neither misreads nor replaces a later format. The
/// content is JSON, but under that extension it would be read as a manifest if `-f` names its folder.
const FILE_NAME: &str = "manifests-1.saved";
/// The manifests may hold Secrets.
const FILE_MODE: u32 = 0o600;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Content {
    paths: Vec<String>,
    /// Each manifest's name and text.
    files: Vec<(String, String)>,
    /// The same for each file that `contextFrom` names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    context_files: Vec<(String, String)>,
    rule_versions: Numbers,
}

#[derive(Clone)]
pub struct SavedManifests {
    folder: PathBuf,
    /// What `-f` names. The copy is no substitute for other files.
    paths: Vec<String>,
}

impl SavedManifests {
    pub fn new(folder: &Path, paths: &[PathBuf]) -> Self {
        let absolute = |path: &PathBuf| {
            let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
            PathBuf::from_iter(path.components()).display().to_string()
        };
        SavedManifests {
            folder: folder.into(),
            paths: paths.iter().map(absolute).collect(),
        }
    }

    /// Returns `None` if there is no copy of these manifests.
    pub fn read(&self) -> Result<Option<(Files, Numbers)>, String> {
        let path = self.folder.join(FILE_NAME);
        let failed = |cause: String| format!("cannot read {}: {cause}", path.display());
        let bytes = match fs::read(&path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(None);
            }
            bytes => bytes.map_err(|error| failed(error.to_string()))?,
        };
        // The parser's message is left out, because it may quote a Secret.
        let content: Content =
            serde_json::from_slice(&bytes).map_err(|_| failed("it is damaged".into()))?;
        let is_ours = content.paths == self.paths;
        let files = Files::from_texts(content.files).with_contexts(content.context_files);
        Ok(is_ours.then_some((files, content.rule_versions)))
    }

    pub fn write(&self, files: &Files, rule_versions: Numbers) -> Result<(), String> {
        let owned = |(name, text): (&str, &str)| (name.to_owned(), text.to_owned());
        let content = Content {
            paths: self.paths.clone(),
            files: files.manifest_texts().map(owned).collect(),
            context_files: files.context_texts().map(owned).collect(),
            rule_versions,
        };
        let path = self.folder.join(FILE_NAME);
        let draft = path.with_extension("draft");
        self.replace(&path, &draft, &content).map_err(|cause| {
            drop(fs::remove_file(draft));
            format!("cannot save the manifests to {}: {cause}", path.display())
        })
    }

    fn replace(&self, path: &Path, draft: &Path, content: &Content) -> io::Result<()> {
        let bytes = serde_json::to_vec(content)?;
        if fs::read(path).is_ok_and(|stored| stored == bytes) {
            return Ok(());
        }
        drop(fs::remove_file(draft));
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(FILE_MODE)
            .open(draft)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(&self.folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_first_format_stays_readable_and_private() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(FILE_NAME);
        fs::write(
            &path,
            include_str!("../../../tests/frozen/manifests-1.json"),
        )
        .unwrap();
        let of = |path: &str| SavedManifests::new(folder.path(), &[path.into()]);
        assert!(of("/etc/other").read().unwrap().is_none());

        let (files, mut versions) = of("/etc/leafward/").read().unwrap().unwrap();
        let (_, system) = &leafward_manifest::load_files(&files).systems[0];
        assert_eq!(versions[&*system.rules[0].source.name], 3);

        versions.insert("hot".into(), 4);
        of("/etc/leafward").write(&files, versions).unwrap();
        assert_eq!(of("/etc/leafward").read().unwrap().unwrap().1["hot"], 4);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

        fs::write(&path, "{").unwrap();
        assert!(
            of("/etc/leafward")
                .read()
                .unwrap_err()
                .ends_with("it is damaged")
        );
    }
}

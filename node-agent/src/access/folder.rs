//! An agent's certificate folder, which is read again while the agent runs.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use leafward_client::access::{AccessError, Credentials, Files, Identity, file};

use crate::warning::ThrottledWarning;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const FILE_MAX_BYTES: u64 = 1024 * 1024;

/// A node's key, its certificate, its authority's certificate and the digests of tokens.
pub struct CertificateFolder {
    path: PathBuf,
    files: Files,
    credentials: Credentials,
}

impl CertificateFolder {
    /// Reads the files, and checks that the certificate names `node`. An expired certificate is
    /// accepted here, because the clock may not have been set yet.
    pub fn open(path: &Path, node: &str) -> Result<Self, AccessError> {
        let open = || {
            let files = read(path)?;
            let credentials = Credentials::new(&files)?;
            let (own, named) = (Identity::Node(node.into()), credentials.identity());
            if named.as_ref() != Some(&own) {
                return Err(AccessError(format!(
                    "{} is for {}; that of {own} has the URI {}",
                    file::CERTIFICATE,
                    named.map_or("no node".into(), |named| named.to_string()),
                    own.uri()
                )));
            }
            Ok(CertificateFolder {
                path: path.to_owned(),
                files,
                credentials,
            })
        };
        open().map_err(|error| AccessError(format!("in {}: {error}", path.display())))
    }

    pub(crate) fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Polls the folder for new files. If they are broken or half written, the last good ones stay
    /// in use.
    pub(crate) async fn follow(mut self) {
        let (mut about_files, mut about_validity) =
            (ThrottledWarning::default(), ThrottledWarning::default());
        loop {
            if let Err(cause) = self.credentials.check_own(SystemTime::now()) {
                about_validity.warn(format!("this node's certificate is not valid: {cause}"));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            if let Err(error) = self.refresh().await {
                about_files.warn(format!(
                    "in {}: {error}; the last good files stay in use",
                    self.path.display()
                ));
            }
        }
    }

    async fn refresh(&mut self) -> Result<(), AccessError> {
        let path = self.path.clone();
        let files = tokio::task::spawn_blocking(move || read(&path))
            .await
            .map_err(|error| AccessError(error.to_string()))??;
        if files != self.files {
            self.credentials.replace(&files)?;
            self.files = files;
            tracing::info!("the new files in {} are in use", self.path.display());
        }
        Ok(())
    }
}

fn read(folder: &Path) -> Result<Files, AccessError> {
    let mut files = Files::new();
    for name in [
        file::AUTHORITY,
        file::CERTIFICATE,
        file::KEY,
        file::TOKEN_DIGESTS,
    ] {
        let mut text = String::new();
        let outcome = File::open(folder.join(name))
            .and_then(|file| file.take(FILE_MAX_BYTES).read_to_string(&mut text));
        match outcome {
            Ok(_) => drop(files.insert(name.to_owned(), text)),
            Err(error)
                if name == file::TOKEN_DIGESTS && error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(AccessError(format!("cannot read {name}: {error}"))),
        }
    }
    Ok(files)
}

//! A Topology's CA, certificates and tokens, which are kept in Secrets.

mod plan;
mod store;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use leafward_client::access::{AccessError, Credentials, Files, Identity};
use store::Store;
use tokio::sync::Notify;

use crate::build::Agent;

use crate::fetch::Key;
use crate::task::Task;

pub use store::files as secret_files;

/// Keeps the Secrets of one Topology up to date, and holds the credentials of the operator.
pub struct Identities {
    key: Key,
    store: Store,
    /// Set when a Secret changes, and periodically so that certificates are renewed.
    is_due: Arc<AtomicBool>,
    watch: Option<Task>,
    /// The Topology's uid and nodes at the last successful sync.
    inputs: Option<(String, Vec<String>)>,
    /// The operator's own key is never stored. Each start generates a new one.
    own: Option<(Files, Credentials)>,
}

impl Identities {
    pub fn new(client: &kube::Client, key: &Key) -> Self {
        Identities {
            key: key.clone(),
            store: Store::new(client, key),
            is_due: Arc::default(),
            watch: None,
            inputs: None,
            own: None,
        }
    }

    /// The operator's credentials, which exist once the CA is stored.
    pub fn credentials(&self) -> Option<&Credentials> {
        self.own.as_ref().map(|(_, credentials)| credentials)
    }

    /// Creates, renews and deletes Secrets. Makes no request unless something may have changed, and
    /// `wake` is notified when that happens.
    pub async fn sync(
        &mut self,
        uid: &str,
        agents: &[Agent],
        wake: &Arc<Notify>,
    ) -> Result<(), String> {
        self.watch.get_or_insert_with(|| {
            let (is_due, wake) = (self.is_due.clone(), wake.clone());
            Task::spawn(self.store.clone().watch(move || {
                is_due.store(true, Ordering::SeqCst);
                wake.notify_one();
            }))
        });
        let nodes = agents.iter().map(|agent| agent.config.name.to_string());
        let inputs = (uid.to_owned(), nodes.collect::<Vec<_>>());
        let is_same = self.inputs.take().as_ref() == Some(&inputs);
        if self.is_due.swap(false, Ordering::SeqCst) || !is_same {
            self.renew(uid, &inputs.1).await?;
        }
        self.inputs = Some(inputs);
        Ok(())
    }

    async fn renew(&mut self, uid: &str, nodes: &[String]) -> Result<(), String> {
        let (found, now) = (self.store.list().await?, SystemTime::now());
        let contents = found
            .iter()
            .map(|(name, secret)| (name.clone(), store::files(secret)))
            .collect();
        let plan = plan::plan(&self.key, nodes, &contents, now)?;
        for (index, (name, files)) in plan.secrets.iter().enumerate() {
            self.store.write(uid, name, files, found.get(name)).await?;
            // The first Secret is the CA. The operator takes its credentials at once, so that a
            // failure with one node's Secret does not cut it off from the other nodes.
            if index == 0 {
                let old = self.own.as_ref().map(|(files, _)| files);
                let own = plan.authority.renew(old, &Identity::Operator, &[], now);
                own.and_then(|files| self.set_own_credentials(files))
                    .map_err(|error| error.to_string())?;
            }
        }
        for (name, secret) in &found {
            if !plan.secrets.iter().any(|(wanted, _)| wanted == name) {
                self.store.delete(secret).await?;
            }
        }
        Ok(())
    }

    fn set_own_credentials(&mut self, files: Files) -> Result<(), AccessError> {
        let credentials = match self.credentials() {
            Some(credentials) => credentials.replace(&files).map(|()| credentials.clone())?,
            None => Credentials::new(&files)?,
        };
        self.own = Some((files, credentials));
        Ok(())
    }
}

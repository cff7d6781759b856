//! Finds a running tree: a Topology on a cluster, or whatever answers at a URL.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use leafward_client::Client;
use leafward_client::access::{Credentials, Files, file};
use leafward_protocol::Report;

use super::agents::Agents;
use super::target::{ClusterArgs, Target};

#[derive(clap::Args)]
pub struct PlaceArgs {
    /// The name of a Topology on a cluster; leave it out with --url
    #[arg(required_unless_present = "url")]
    topology: Option<String>,
    /// In place of a cluster: where an agent or `leafward run` listens, such as http://localhost:8080
    #[arg(long, value_name = "URL", conflicts_with = "namespace")]
    url: Option<String>,
    /// With an https --url: the folder with ca.crt and token
    #[arg(long, requires_all = ["url", "agent"], value_name = "FOLDER")]
    tls_dir: Option<PathBuf>,
    /// With --tls-dir: the name of the node at --url, whose certificate it must show
    #[arg(long, requires = "tls_dir", value_name = "NODE")]
    agent: Option<String>,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub enum Place {
    Cluster(Box<Target>),
    Url { url: String, client: Client },
}

impl PlaceArgs {
    /// With `--url`, the word in the Topology's position is the first of the command's own.
    pub fn take_first_word(&mut self) -> Option<String> {
        self.topology.take_if(|_| self.url.is_some())
    }

    pub async fn connect(self) -> anyhow::Result<Place> {
        let (topology, Some(url)) = (self.topology.as_deref(), self.url) else {
            let given = self.topology.unwrap_or_default();
            // `kubectl get -o name` prints the name with one of these prefixes.
            let name = ["topology.leafward.dev/", "topology/"]
                .iter()
                .find_map(|kind| given.strip_prefix(kind));
            let target = self
                .cluster
                .connect("Topology", name.unwrap_or(&given).to_owned())
                .await?;
            return Ok(Place::Cluster(target.into()));
        };
        ensure!(
            topology.is_none(),
            "give either a Topology's name or --url, and not both"
        );
        let url = match url.trim_start_matches(':').parse::<u16>() {
            Ok(port) => format!("http://127.0.0.1:{port}"),
            Err(_) if !url.contains("://") => format!("http://{url}"),
            Err(_) => url,
        };
        let client = match self.tls_dir.zip(self.agent) {
            None => Client::connect_lazy(&url)?,
            Some((folder, node)) => {
                let read = |name: &str| {
                    let path = folder.join(name);
                    let text = std::fs::read_to_string(&path)
                        .with_context(|| format!("cannot read {}", path.display()))?;
                    anyhow::Ok((name.to_owned(), text))
                };
                let files = Files::from([read(file::AUTHORITY)?, read(file::TOKEN)?]);
                let credentials =
                    Credentials::new(&files).with_context(|| format!("in {}", folder.display()))?;
                Client::connect_tls(&url, &node, &credentials)?
            }
        };
        Ok(Place::Url { url, client })
    }
}

impl Place {
    /// Returns a client of the root, or of the agent at the URL, with its report.
    pub async fn top(&self) -> anyhow::Result<(Client, Report)> {
        match self {
            Place::Cluster(target) => {
                Agents::find(target, &target.topology().await?)
                    .await?
                    .root()
                    .await
            }
            Place::Url { url, client } => {
                let status = client
                    .status()
                    .await
                    .with_context(|| format!("cannot reach an agent at {url}"))?;
                let Some(report) = status.report else {
                    bail!("the agent at {url} is not configured yet");
                };
                Ok((client.clone(), report))
            }
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Place::Cluster(target) => &target.name,
            Place::Url { url, .. } => url,
        }
    }
}

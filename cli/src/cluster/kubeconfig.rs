//! Makes the client of the API server, from a kubeconfig or from a pod's service account.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig};

use super::proxy::{self, Proxy};

#[derive(clap::Args)]
pub struct KubeconfigArgs {
    /// The kubeconfig file [default: those in KUBECONFIG, or else ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context [default: the current one]
    #[arg(long)]
    context: Option<String>,
}

impl KubeconfigArgs {
    /// Returns the client, and the API server's address as messages show it.
    pub async fn connect(self) -> anyhow::Result<(kube::Client, String)> {
        // In a pod there is no kubeconfig, but there may be a service account.
        let may_be_pod = self.kubeconfig.is_none()
            && self.context.is_none()
            && std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        let found = match self.read().await {
            Err(_) if may_be_pod => Config::incluster()
                .map(|config| (config, None))
                .map_err(anyhow::Error::from),
            found => found,
        };
        let (config, proxy) = found.map_err(|cause| {
            anyhow!("found no cluster: {cause}\nCheck KUBECONFIG, --kubeconfig and --context, or use `leafward run`, which needs no cluster.")
        })?;
        let mut server = config.cluster_url.to_string();
        let client = match proxy.as_deref().map(Proxy::parse).transpose()? {
            Some(proxy) => {
                server += &format!(" (through the proxy {})", proxy.url());
                proxy.client(&config)
            }
            None => kube::Client::try_from(config).map_err(anyhow::Error::from),
        };
        let client = client.with_context(|| format!("cannot use the credentials for {server}"))?;
        Ok((client, server))
    }

    /// Returns the configuration, and the proxy's URL. The cluster's `proxy-url` takes precedence
    /// over the environment.
    async fn read(self) -> anyhow::Result<(Config, Option<String>)> {
        let file = match &self.kubeconfig {
            Some(path) => Kubeconfig::read_from(path)?,
            None => Kubeconfig::read()?,
        };
        let own_proxy = proxy_url(&file, self.context.as_ref());
        let options = KubeConfigOptions {
            context: self.context,
            ..KubeConfigOptions::default()
        };
        let mut config = Config::from_custom_kubeconfig(file, &options).await?;
        config.proxy_url = None;
        let variable = |name: &str| std::env::var(name).ok();
        let proxy = own_proxy.or_else(|| proxy::from_environment(&config.cluster_url, variable));
        Ok((config, proxy))
    }
}

fn proxy_url(file: &Kubeconfig, context: Option<&String>) -> Option<String> {
    let name = context.or(file.current_context.as_ref())?;
    let context = file.contexts.iter().find(|found| found.name == *name)?;
    let name = &context.context.as_ref()?.cluster;
    let cluster = file.clusters.iter().find(|found| found.name == *name)?;
    let url = cluster.cluster.as_ref()?.proxy_url.clone();
    url.filter(|url| !url.is_empty())
}

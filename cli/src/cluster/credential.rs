//! Fetches a token for a Topology's agents, with the user's own Kubernetes permissions.

use anyhow::{Context, bail};
use k8s_openapi::api::core::v1::Secret;
use leafward_api::Topology;
use leafward_client::access::{Credentials, Role};
use leafward_operator::{secret_files, token_secret_name};

use super::target::{Target, not_ready};

pub async fn fetch(
    target: &Target,
    topology: &Topology,
    role: Role,
) -> anyhow::Result<Credentials> {
    let (name, namespace) = (token_secret_name(&target.name, role), &target.namespace);
    let unless_forbidden = async {
        match target.api::<Secret>().get_opt(&name).await {
            Err(kube::Error::Api(status)) if status.code == 403 => Ok(None),
            outcome => outcome.map(Some),
        }
    };
    let Some(found) = target.ask(unless_forbidden).await? else {
        bail!(
            "you may not read the {}'s token; that takes `get` on the Secret {name} in the namespace {namespace}\n\
             An admin can grant it: kubectl -n {namespace} create role {name} --verb=get --resource=secrets --resource-name={name}, and a binding to it.",
            role.as_str()
        );
    };
    let secret = found.ok_or_else(|| not_ready(topology, format!("there is no Secret {name}")))?;
    Credentials::new(&secret_files(&secret)).with_context(|| format!("in the Secret {name}"))
}

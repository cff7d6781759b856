//! The Secrets that a `secretRef` names. Each has its own watch, so the operator reads no other
//! Secret of a user.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret as StoredSecret;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use leafward_endpoint::{Secret, SecretContent, SecretData};
use leafward_protocol::RuleSpec;
use tokio::sync::{Notify, watch};

use crate::build::Agent;
use crate::names;
use crate::task::Task;
use crate::validate::UnusableSecrets;

/// The most Secrets for one Topology. Each watch takes a connection to the API server.
const WATCHED_MAX: usize = 100;
const NAME_MAX_BYTES: usize = 253;
const SERVICE_ACCOUNT_TOKEN: &str = "kubernetes.io/service-account-token";

struct Watched {
    /// `None` until the API server has answered.
    content: watch::Receiver<Option<SecretContent>>,
    _task: Task,
}

pub struct Secrets {
    api: Api<StoredSecret>,
    watched: BTreeMap<Arc<str>, Watched>,
    /// The Secrets of the versions that run, and those that the latest versions name.
    in_use: BTreeSet<Arc<str>>,
    wanted: BTreeSet<Arc<str>>,
    contents: BTreeMap<Arc<str>, SecretContent>,
    /// The rules as validation returned them. `rules` has the same rules with their Secrets'
    /// contents.
    bare_rules: Arc<[RuleSpec]>,
    pub rules: Arc<[RuleSpec]>,
    /// Why brokers lack their Secrets. `rule_errors` says the same for sinks, by the name of the
    /// rule.
    pub broker_errors: Vec<String>,
    pub rule_errors: BTreeMap<Arc<str>, String>,
}

impl Secrets {
    pub fn new(client: &Client, namespace: &str) -> Self {
        Secrets {
            api: Api::namespaced(client.clone(), namespace),
            watched: BTreeMap::new(),
            in_use: BTreeSet::new(),
            wanted: BTreeSet::new(),
            contents: BTreeMap::new(),
            bare_rules: Arc::default(),
            rules: Arc::default(),
            broker_errors: Vec::new(),
            rule_errors: BTreeMap::new(),
        }
    }

    /// Reads the Secrets that the latest versions name, and returns those that cannot be used.
    /// `wake` is notified when one changes.
    pub async fn find_unusable(&mut self, names: Vec<&str>, wake: &Arc<Notify>) -> UnusableSecrets {
        // The versions have yet to be validated, and a name becomes part of a field selector.
        let is_name = |name: &&str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
            (1..=NAME_MAX_BYTES).contains(&name.len())
                && !name.starts_with('.')
                && name.bytes().all(is_allowed)
        };
        self.wanted = names.into_iter().filter(is_name).map(Arc::from).collect();
        let contents = self.follow(wake).await.into_iter();
        let cause_of = |(name, content): (Arc<str>, SecretContent)| {
            let secret = Secret { name, content };
            Some((secret.name.clone(), secret.data().err()?))
        };
        contents.filter_map(cause_of).collect()
    }

    /// Puts the Secrets' contents into the agents' configurations and into `self.rules`. The last
    /// `shared_sink_count` sinks of each rule are the Topology's.
    ///
    /// This waits until each Secret has been read once, so an operator that has just started takes
    /// no Secret away from a running agent.
    pub async fn fill(
        &mut self,
        agents: &mut [Agent],
        rules: &Arc<[RuleSpec]>,
        shared_sink_count: usize,
        wake: &Arc<Notify>,
    ) {
        let of_brokers = agents.iter().flat_map(|agent| agent.config.secrets());
        let named = of_brokers.chain(rules.iter().flat_map(RuleSpec::secrets));
        self.in_use = named.map(|secret| secret.name.clone()).collect();
        let contents = self.follow(wake).await;
        let content_of = |secret: &Secret| {
            contents.get(&secret.name).cloned().unwrap_or_else(|| {
                Err(format!("is over the limit of {WATCHED_MAX} Secrets for one Topology").into())
            })
        };
        let fill = |secret: &mut Secret| secret.content = content_of(secret);
        self.broker_errors.clear();
        for Agent { config, .. } in agents {
            // An unchanged configuration keeps its pointer, which spares its link a comparison.
            if config.secrets().any(|old| old.content != content_of(old)) {
                Arc::make_mut(config).secrets_mut().for_each(fill);
            }
            if let Some(cause) = config.secrets().filter_map(|it| it.data().err()).last() {
                let error = format!("{}: broker.secretRef: {cause}", config.name);
                self.broker_errors.push(error);
            }
        }
        if contents != self.contents || !Arc::ptr_eq(rules, &self.bare_rules) {
            let mut filled = rules.to_vec();
            self.rule_errors.clear();
            for rule in &mut filled {
                rule.secrets_mut().for_each(fill);
                let error = sink_error(rule, shared_sink_count);
                (self.rule_errors).extend(error.map(|error| (rule.source.name.clone(), error)));
            }
            (self.bare_rules, self.rules) = (rules.clone(), filled.into());
            self.contents = contents;
        }
    }

    async fn follow(&mut self, wake: &Arc<Notify>) -> BTreeMap<Arc<str>, SecretContent> {
        // The Secrets in use come first, so that an edit cannot push one over the limit.
        let all = self
            .in_use
            .iter()
            .chain(self.wanted.difference(&self.in_use));
        let named = BTreeSet::from_iter(all.take(WATCHED_MAX).cloned());
        self.watched.retain(|name, _| named.contains(name));
        for name in named {
            if !self.watched.contains_key(&name) {
                let (publish, content) = watch::channel(None);
                let reader = watch_secret(self.api.clone(), name.clone(), publish, wake.clone());
                let _task = Task::spawn(reader);
                self.watched.insert(name, Watched { content, _task });
            }
        }
        let mut contents = BTreeMap::new();
        for (name, watched) in &mut self.watched {
            let content = watched.content.wait_for(Option::is_some).await;
            let content = content.ok().and_then(|content| content.clone());
            contents.extend(content.map(|content| (name.clone(), content)));
        }
        contents
    }
}

/// Says why the first of the rule's sinks that cannot use its Secret cannot.
fn sink_error(rule: &RuleSpec, shared_sink_count: usize) -> Option<String> {
    let mut sinks = rule.sinks.iter().enumerate();
    let (index, cause) = sinks.find_map(|(index, sink)| Some((index, sink.endpoint().err()?)))?;
    let is_shared = index + shared_sink_count >= rule.sinks.len();
    let owner = if is_shared { "The Topology's " } else { "" };
    Some(format!(
        "{owner}spec.sinks: {cause}. The rule runs, and its events wait."
    ))
}

async fn watch_secret(
    api: Api<StoredSecret>,
    name: Arc<str>,
    publish: watch::Sender<Option<SecretContent>>,
    wake: Arc<Notify>,
) {
    let config = watcher::Config::default().fields(&format!("metadata.name={name}"));
    let mut events = watcher(api, config).default_backoff().boxed();
    let mut listed = None;
    while let Some(event) = events.next().await {
        let stored = match event {
            Ok(watcher::Event::Init) => {
                listed = None;
                continue;
            }
            Ok(watcher::Event::InitApply(secret)) => {
                listed = Some(secret);
                continue;
            }
            Ok(watcher::Event::InitDone) => Ok(listed.take()),
            Ok(watcher::Event::Apply(secret)) => Ok(Some(secret)),
            Ok(watcher::Event::Delete(_)) => Ok(None),
            Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                if status.code == 403 =>
            {
                Err("cannot be read: the operator lacks the right to list and watch Secrets".into())
            }
            Err(error) => {
                // The error is not logged, because a decoding error may quote the Secret.
                let is_refusal = matches!(error, watcher::Error::WatchError(_));
                tracing::warn!(
                    is_refusal,
                    "watching the Secret {name} has failed; trying again"
                );
                continue;
            }
        };
        let content = Some(stored.and_then(content_of));
        if publish.send_replace(content.clone()) != content {
            wake.notify_one();
        }
    }
}

/// The author of a Rule chooses where a Secret is sent. So service-account tokens and the
/// operator's own Secrets are refused.
fn content_of(stored: Option<StoredSecret>) -> SecretContent {
    let stored = stored.ok_or("is missing from this namespace")?;
    let manager = stored.labels().get(names::MANAGED_BY_LABEL);
    if stored.type_.as_deref() == Some(SERVICE_ACCOUNT_TOKEN)
        || manager.is_some_and(|manager| manager == names::MANAGER)
    {
        return Err(
            "belongs to a service account or to the operator, and is not for brokers and sinks"
                .into(),
        );
    }
    let entries = stored.data.into_iter().flatten();
    SecretData::select(entries.map(|(key, bytes)| (key, bytes.0)))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[track_caller]
    fn check(stored: Value, expected: &str) {
        let found = format!("{:?}", content_of(serde_json::from_value(stored).unwrap()));
        assert!(found.starts_with(expected), "{found}");
    }

    #[test]
    fn only_the_known_keys_of_a_users_secret_are_taken() {
        let data = json!({"token": "YQ==", "other": "YQ=="});
        check(json!({"data": data}), r#"Ok({"token"})"#);
        check(
            json!({"data": {"pass": "YQ=="}}),
            "Err(\"has none of the keys",
        );
        check(Value::Null, "Err(\"is missing");
        check(
            json!({"data": data, "type": SERVICE_ACCOUNT_TOKEN}),
            "Err(\"belongs to",
        );
        check(
            json!({"data": data, "metadata": {"labels": {names::MANAGED_BY_LABEL: names::MANAGER}}}),
            "Err(\"belongs to",
        );
    }
}

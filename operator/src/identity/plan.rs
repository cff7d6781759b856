//! Decides what a Topology's Secrets should hold, given what they hold. It takes no client.

use std::collections::BTreeMap;
use std::time::SystemTime;

use leafward_client::access::{
    AccessError, Authority, Files, Identity, Role, file, new_token, token_line,
};

use crate::fetch::Key;
use crate::names::{self, authority_secret_name, node_secret_name, token_secret_name};

pub struct Plan {
    pub authority: Authority,
    /// The Secrets in the order of writing. Each depends only on those before it.
    pub secrets: Vec<(String, Files)>,
}

/// Content that is valid and not due for renewal is kept, so most plans need no write.
pub fn plan(
    key: &Key,
    nodes: &[String],
    found: &BTreeMap<String, Files>,
    now: SystemTime,
) -> Result<Plan, String> {
    let name = authority_secret_name(&key.name);
    let authority = match found.get(&name) {
        // A broken CA is not replaced, because a new one would lock out every device.
        Some(files) => Authority::load(files, now)
            .map_err(|error| format!("in the Secret {name}, {error}; restore it, or delete it"))?,
        None => Authority::generate(now).map_err(|error| error.to_string())?,
    };
    let mut secrets = vec![(name, authority.files())];
    secrets.extend(issued(&authority, key, nodes, found, now).map_err(|error| error.to_string())?);
    Ok(Plan { authority, secrets })
}

fn issued(
    authority: &Authority,
    key: &Key,
    nodes: &[String],
    found: &BTreeMap<String, Files>,
    now: SystemTime,
) -> Result<Vec<(String, Files)>, AccessError> {
    let (mut secrets, mut digests) = (Vec::new(), String::new());
    for role in Role::ALL {
        let name = token_secret_name(&key.name, role);
        let token = found
            .get(&name)
            .and_then(|files| files.get(file::TOKEN))
            .filter(|token| !token.trim().is_empty())
            .map_or_else(new_token, |token| Ok(token.clone()))?;
        digests += &token_line(role, &token);
        let files = Files::from([
            (file::AUTHORITY.into(), authority.certificate_pem().into()),
            (file::TOKEN.into(), token),
        ]);
        secrets.push((name, files));
    }
    for node in nodes {
        let service = names::agent_name(&key.name, node);
        let name = node_secret_name(&service);
        let identity = Identity::Node(node.as_str().into());
        let hosts = hosts(&service, &key.namespace);
        let mut files = authority.renew(found.get(&name), &identity, &hosts, now)?;
        files.insert(file::TOKEN_DIGESTS.into(), digests.clone());
        secrets.push((name, files));
    }
    Ok(secrets)
}

/// The DNS names in a node's certificate. `localhost` is for `kubectl port-forward`.
fn hosts(service: &str, namespace: &str) -> Vec<String> {
    let qualified = ["", ".svc", ".svc.cluster.local"];
    let qualified = qualified.map(|suffix| format!("{service}.{namespace}{suffix}"));
    let short = [service.to_owned(), "localhost".to_owned()];
    short.into_iter().chain(qualified).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    type Secrets = BTreeMap<String, Files>;

    const CA: &str = "plant-leafward-ca";
    const CLOUD: &str = "plant-cloud-leafward-node";
    const HALL: &str = "plant-hall-leafward-node";
    const READER: &str = "plant-leafward-reader";
    const SENDER: &str = "plant-leafward-sender";

    fn on_day(day: u64, found: &Secrets) -> Result<Secrets, String> {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs((20_000 + day) * 86_400);
        let nodes = ["cloud".to_owned(), "hall".to_owned()];
        plan(&Key::new("site", "plant"), &nodes, found, now)
            .map(|plan| plan.secrets.into_iter().collect())
    }

    /// Expects the Secrets that are written on `day`, if they were created on day 0 and then
    /// edited.
    #[track_caller]
    fn check(day: u64, edit: impl FnOnce(&mut Secrets), expected: &[&str]) {
        let mut found = on_day(0, &Secrets::new()).unwrap();
        edit(&mut found);
        let wanted = on_day(day, &found).unwrap();
        let written = wanted
            .keys()
            .filter(|name| found.get(*name) != wanted.get(*name));
        assert_eq!(written.collect::<Vec<_>>(), expected);
        assert!(on_day(day, &wanted).unwrap() == wanted);
    }

    #[test]
    fn nothing_is_written_until_it_is_due() {
        check(0, |_| {}, &[]);
        check(29, |_| {}, &[]);
        check(31, |_| {}, &[CLOUD, HALL]);
        check(1820, |_| {}, &[CLOUD, HALL]);
        check(1830, |_| {}, &[CLOUD, HALL, CA, READER, SENDER]);
    }

    #[test]
    fn what_is_missing_or_wrong_is_replaced() {
        let without = |name| move |found: &mut Secrets| drop(found.remove(name));
        check(0, without(HALL), &[HALL]);
        check(0, without(SENDER), &[CLOUD, HALL, SENDER]);
        check(0, without(CA), &[CLOUD, HALL, CA, READER, SENDER]);
        let copy = |found: &mut Secrets| drop(found.insert(HALL.into(), found[CLOUD].clone()));
        check(0, copy, &[HALL]);
    }

    #[test]
    fn a_broken_authority_is_reported_and_not_quoted() {
        let found = Secrets::from([(CA.into(), Files::from([("ca.key".into(), "x".into())]))]);
        assert_eq!(
            on_day(0, &found).unwrap_err(),
            "in the Secret plant-leafward-ca, ca.key holds no private key; restore it, or delete it"
        );
    }

    #[test]
    fn each_key_and_token_is_in_one_secret() {
        let secrets = on_day(0, &Secrets::new()).unwrap();
        for (name, file) in [
            (CA, "ca.key"),
            (HALL, "tls.key"),
            (SENDER, "token"),
            (READER, "token"),
        ] {
            let texts = secrets.values().flat_map(Files::values);
            let copies = texts.filter(|text| text.contains(&secrets[name][file]));
            assert_eq!(copies.count(), 1, "{name}");
        }
    }
}

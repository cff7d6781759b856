//! Reads the Secrets that `secretRef` names, and keeps secret text out of diagnostics.
//!
//! Only live agents need a Secret, so a missing or invalid one is not an error in the manifests.
//! The cause is stored in place of the content, and is reported when an agent needs the Secret.

use base64::prelude::{BASE64_STANDARD, Engine};
use leafward_endpoint::{Secret, SecretContent, SecretData};

use crate::System;
use crate::yaml::Node;

impl System {
    pub(crate) fn secrets_mut(&mut self) -> impl Iterator<Item = &mut Secret> {
        let of_brokers = self
            .topology
            .nodes
            .iter_mut()
            .flat_map(|node| node.secrets_mut());
        of_brokers.chain(self.rules.iter_mut().flat_map(|rule| rule.secrets_mut()))
    }
}

/// Returns a Secret's content. As on a cluster, `stringData` takes precedence over `data`.
pub(crate) fn content(secret: Node<'_>) -> SecretContent {
    let mut entries = Vec::new();
    for field in ["data", "stringData"] {
        let holder = secret.entries().find(|entry| entry.name() == field);
        for entry in holder.iter().flat_map(|holder| holder.value.entries()) {
            let key = entry.name();
            if !SecretData::KEYS.contains(&key) {
                continue;
            }
            let text = entry
                .value
                .text()
                .ok_or_else(|| format!("has no text at {field}.{key}"))?;
            let bytes = match field {
                "data" => BASE64_STANDARD
                    .decode(text.split_whitespace().collect::<String>())
                    .map_err(|_| {
                        format!("has no base64 at data.{key}; plain text goes under stringData")
                    })?,
                _ => text.into(),
            };
            entries.push((key.to_owned(), bytes));
        }
    }
    SecretData::select(entries)
}

/// Returns whether the YAML document around `offset` holds a Secret. It searches the raw text,
/// because the document may not parse.
pub(crate) fn is_in_secret(text: &str, offset: usize) -> bool {
    let start = text[..offset].rfind("\n---").unwrap_or(0);
    let end = text[offset..]
        .find("\n---")
        .map_or(text.len(), |end| offset + end);
    let document = &text[start..end];
    document.match_indices("Secret").any(|(at, _)| {
        let before = document[..at].trim_end_matches([' ', '"', '\'', ':']);
        before.ends_with("kind")
    })
}

/// Replaces each character of a URL's user information and query with `*`, so that columns do not
/// shift. The path is masked as well if the URL may be a sink's, because it is Slack's credential
/// and ntfy's topic. The path of an IRI is not.
pub(crate) fn mask_urls(text: &str, is_about_sinks: bool) -> String {
    let lower = text.to_ascii_lowercase();
    let words = ["url:", "url\":", "sinks", "webhook", "slack", "ntfy"];
    let masks_paths = is_about_sinks || words.iter().any(|word| lower.contains(word));
    let stars = |secret: &str| "*".repeat(secret.chars().count());
    let (mut masked, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("://") {
        let end = after
            .find([' ', '"', '`', '>', '\n'])
            .unwrap_or(after.len());
        let mut url = &after[..end];
        masked += before;
        masked += "://";
        // A truncated quotation may have lost the `@` that ends the user information.
        let is_cut_login = url.ends_with('…')
            && url
                .split('/')
                .next()
                .is_some_and(|front| front.contains(':'));
        if let Some(at) = url.rfind('@').or(is_cut_login.then_some(url.len())) {
            masked += &stars(&url[..at]);
            if url[..at].contains('?') {
                masked += &stars(&url[at..]);
                url = "";
            } else {
                url = &url[at..];
            }
        }
        let mark = url.find(|c| c == '?' || (masks_paths && c == '/'));
        let (public, private) = url.split_at(mark.map_or(url.len(), |mark| mark + 1));
        masked += public;
        masked += &stars(private);
        rest = &after[end..];
    }
    masked + rest
}

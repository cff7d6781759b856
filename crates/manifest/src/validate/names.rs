//! Checks names and labels against the syntax that Kubernetes allows.

use kube::api::ObjectMeta;
use leafward_api::{FieldError, FieldPath, quoted};

use super::Errors;

const LABEL_MAX_BYTES: usize = 63;
const SUBDOMAIN_MAX_BYTES: usize = 253;

pub(super) fn object_name(metadata: &ObjectMeta, errors: &mut Errors) -> String {
    let name = metadata.name.clone().unwrap_or_default();
    if !is_dns_subdomain(&name) {
        let form = "253 lower-case letters, digits, hyphens and dots";
        errors.push(bad_name(FieldPath::of(&["metadata", "name"]), &name, form));
    }
    if let Some(namespace) = metadata.namespace.as_ref().filter(|name| !name.is_empty()) {
        check_dns_label(namespace, FieldPath::of(&["metadata", "namespace"]), errors);
    }
    name
}

pub(super) fn check_dns_label(name: &str, path: FieldPath, errors: &mut Errors) {
    if name.len() > LABEL_MAX_BYTES || !is_lower_case_word(name) {
        errors.push(bad_name(
            path,
            name,
            "63 lower-case letters, digits and hyphens",
        ));
    }
}

fn bad_name(path: FieldPath, name: &str, form: &str) -> FieldError {
    let message = format!(
        "{} is not a valid name: it takes 1 to {form}, with a letter or digit at each end",
        quoted(name)
    );
    let lower = name.to_ascii_lowercase();
    let words = lower
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    let guess = words.collect::<Vec<_>>().join("-");
    match guess.len() {
        1..=LABEL_MAX_BYTES => FieldError::new(path, message).suggest(format!("try `{guess}`")),
        _ => FieldError::new(path, message),
    }
}

fn is_word(text: &str, inner_marks: &str) -> bool {
    let is_alphanumeric = |c: char| c.is_ascii_alphanumeric();
    text.starts_with(is_alphanumeric)
        && text.ends_with(is_alphanumeric)
        && text
            .chars()
            .all(|c| is_alphanumeric(c) || inner_marks.contains(c))
}

fn is_lower_case_word(text: &str) -> bool {
    is_word(text, "-") && !text.contains(char::is_uppercase)
}

pub(super) fn is_dns_subdomain(name: &str) -> bool {
    name.len() <= SUBDOMAIN_MAX_BYTES && name.split('.').all(is_lower_case_word)
}

pub(super) fn is_label_value(value: &str) -> bool {
    value.is_empty() || (value.len() <= LABEL_MAX_BYTES && is_word(value, "-_."))
}

pub(super) fn is_label_key(key: &str) -> bool {
    let (domain, name) = key
        .split_once('/')
        .map_or((None, key), |(domain, name)| (Some(domain), name));
    domain.is_none_or(is_dns_subdomain) && !name.is_empty() && is_label_value(name)
}

//! Validates prefixes, and expands and shortens the IRIs that are written with them.

use leafward_api::limits::{IRI_MAX_BYTES, PREFIXES_MAX};
use leafward_api::{FieldError, FieldPath, nearest, quoted};
use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Value};
use oxrdf::NamedNodeRef;
use oxttl::TurtleParser;

use super::Errors;

/// IRI schemes that are not followed by `//`. Any other word before a colon is read as a prefix.
const BARE_SCHEMES: [&str; 4] = ["urn", "tag", "mailto", "did"];
/// Replaces a prefix's invalid IRI, so that the uses of the prefix are not reported too.
const PLACEHOLDER_IRI: &str = "urn:leafward:invalid-prefix:";

/// Returns prefixes that are safe to parse with. They equal `declared` if no error was added.
pub(super) fn prefixes(declared: &Prefixes, errors: &mut Errors) -> Prefixes {
    let path = FieldPath::in_spec("prefixes");
    errors.within(&path, declared.len(), PREFIXES_MAX, "prefixes");
    let mut usable = Prefixes::new();
    for (name, iri) in declared {
        let bare_name = name.trim_end_matches(':');
        if !is_prefix_name(name) {
            let message = format!("{} is not a valid prefix", quoted(name));
            let advice = if is_prefix_name(bare_name) {
                "leave out the colon"
            } else {
                "start with a letter, and continue with letters, digits, `-` and `_`"
            };
            errors.advise(path.field(name), message, advice);
        }
        let is_valid = errors.ok(check_iri(iri, || path.field(name))).is_some();
        if is_prefix_name(bare_name) {
            let iri = if is_valid {
                iri.clone()
            } else {
                format!("{PLACEHOLDER_IRI}{}:", usable.len())
            };
            usable.insert(bare_name.to_owned(), iri);
        }
    }
    usable
}

fn is_prefix_name(name: &str) -> bool {
    let declaration = format!("@prefix {name}: <urn:x> .");
    !name.contains(|c: char| c.is_whitespace() || ":#<".contains(c))
        && TurtleParser::new().for_slice(&declaration).next().is_none()
}

fn check_iri(iri: &str, path: impl Fn() -> FieldPath) -> Result<(), FieldError> {
    if iri.len() > IRI_MAX_BYTES {
        let size = iri.len();
        let message = format!("an IRI of {size} bytes is over the limit of {IRI_MAX_BYTES}");
        return Err(FieldError::new(path(), message));
    }
    let Err(error) = NamedNodeRef::new(iri) else {
        return Ok(());
    };
    let cause = error.to_string().escape_debug().to_string();
    let message = format!(
        "{} is not a valid IRI: {}",
        quoted(iri),
        cause.replace("\\'", "'")
    );
    Err(FieldError::new(path(), message).suggest(match iri {
        _ if iri.starts_with('<') => "leave out the angle brackets",
        _ if iri.contains(' ') => "leave out the spaces, or write them as %20",
        _ => "a full IRI looks like https://example.org/factory#",
    }))
}

/// Returns all the prefixes that a query may use without declaring them.
pub(crate) fn with_built_in(prefixes: &Prefixes) -> Prefixes {
    let built_in = BUILT_IN_PREFIXES.map(|(name, iri)| (name.to_owned(), iri.to_owned()));
    built_in.into_iter().chain(prefixes.clone()).collect()
}

pub(super) fn namespace<'a>(prefixes: &'a Prefixes, prefix: &str) -> Option<&'a str> {
    let built_in = BUILT_IN_PREFIXES.iter().find(|(name, _)| *name == prefix);
    let declared = prefixes.get(prefix).map(String::as_str);
    declared.or(built_in.map(|(_, iri)| *iri))
}

/// Returns the IRI that a prefixed name, an `<IRI>` or a full IRI stands for.
pub(crate) fn expand(
    term: &str,
    prefixes: &Prefixes,
    path: impl Fn() -> FieldPath,
) -> Result<String, FieldError> {
    let lacks_prefix = |message: String, suggestion: String| FieldError {
        lacks_prefix: true,
        ..FieldError::new(path(), message).suggest(suggestion)
    };
    let term = term.trim();
    let bracketed = term
        .strip_prefix('<')
        .and_then(|rest| rest.strip_suffix('>'));
    let iri = match (bracketed, term.split_once(':')) {
        (Some(iri), _) => iri.to_owned(),
        (_, Some((_, rest))) if rest.starts_with("//") => term.to_owned(),
        (_, Some((prefix, local))) => match namespace(prefixes, prefix) {
            Some(namespace) => format!("{namespace}{}", local.replace('\\', "")),
            None if BARE_SCHEMES.contains(&prefix) => term.to_owned(),
            None => {
                let message = format!("unknown prefix {}", quoted(prefix));
                return Err(lacks_prefix(message, suggest_prefix(prefix, prefixes)));
            }
        },
        (_, None) => {
            let message = format!("{} is neither a prefixed name nor an IRI", quoted(term));
            let suggestion = match prefixes.keys().next() {
                Some(prefix) => format!(
                    "add a prefix, as in {}",
                    quoted(&format!("{prefix}:{term}"))
                ),
                None => "declare a prefix under spec.prefixes, and write `prefix:name`".to_owned(),
            };
            return Err(lacks_prefix(message, suggestion));
        }
    };
    check_iri(&iri, path).map(|()| iri)
}

/// Returns the shortest prefixed name for an IRI, or the full IRI if no prefix fits.
pub(super) fn shorten(iri: &Value, prefixes: &Prefixes) -> String {
    let text = iri.to_string();
    let text = text.trim_start_matches('<').trim_end_matches('>');
    let with_prefix = |(name, start): (&String, &String)| {
        Some(format!("{name}:{}", text.strip_prefix(start.as_str())?))
    };
    let shortest = prefixes
        .iter()
        .filter_map(with_prefix)
        .min_by_key(String::len);
    shortest.unwrap_or_else(|| text.to_owned())
}

pub(super) fn suggest_prefix(unknown: &str, prefixes: &Prefixes) -> String {
    let known = prefixes.keys().take(PREFIXES_MAX).map(String::as_str);
    let built_in = BUILT_IN_PREFIXES.map(|(name, _)| name);
    match nearest(unknown, known.chain(built_in)) {
        Some(guess) => format!("did you mean `{guess}:`?"),
        None => "declare it under the Topology's spec.prefixes".to_owned(),
    }
}

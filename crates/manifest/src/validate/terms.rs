//! Prefixes, and the IRIs that are written with them.

use leafward_api::limits::{IRI_MAX_BYTES, PREFIXES_MAX};
use leafward_api::{Fault, FieldPath, nearest, quoted};
use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Value};
use oxrdf::NamedNodeRef;
use oxttl::TurtleParser;

use super::Faults;

/// Schemes with no `//` after them. Any other word before a colon is taken for a prefix.
const BARE_SCHEMES: [&str; 4] = ["urn", "tag", "mailto", "did"];
/// Stands in for a prefix's faulty IRI, so that its uses are not faults as well.
const PLACEHOLDER_IRI: &str = "urn:leafward:faulty-prefix:";

/// Always usable. They are the declared ones if no fault was added.
pub(super) fn prefixes(declared: &Prefixes, faults: &mut Faults) -> Prefixes {
    let path = FieldPath::spec().field("prefixes");
    faults.within(&path, declared.len(), PREFIXES_MAX, "prefixes");
    let mut usable = Prefixes::new();
    for (name, iri) in declared {
        let bare_name = name.trim_end_matches(':');
        if !is_prefix_name(name) {
            let fault = Fault::new(
                path.field(name),
                format!("{} is not a valid prefix", quoted(name)),
            );
            faults.push(fault.suggest(if is_prefix_name(bare_name) {
                "leave out the colon"
            } else {
                "start with a letter, and go on with letters, digits, `-` and `_`"
            }));
        }
        let is_sound = faults.ok(check_iri(iri, || path.field(name))).is_some();
        if is_prefix_name(bare_name) {
            let iri = if is_sound {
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

fn check_iri(iri: &str, path: impl Fn() -> FieldPath) -> Result<(), Fault> {
    if iri.len() > IRI_MAX_BYTES {
        let message = format!(
            "an IRI of {} bytes is over the limit of {IRI_MAX_BYTES}",
            iri.len()
        );
        return Err(Fault::new(path(), message));
    }
    let Err(error) = NamedNodeRef::new(iri) else {
        return Ok(());
    };
    let cause = error
        .to_string()
        .escape_debug()
        .to_string()
        .replace("\\'", "'");
    let fault = Fault::new(
        path(),
        format!("{} is not a valid IRI: {cause}", quoted(iri)),
    );
    Err(fault.suggest(match iri {
        _ if iri.starts_with('<') => "leave out the angle brackets",
        _ if iri.contains(' ') => "leave out the spaces, or write them as %20",
        _ => "a full IRI looks like https://example.org/factory#",
    }))
}

pub(super) fn namespace<'a>(prefixes: &'a Prefixes, prefix: &str) -> Option<&'a str> {
    let built_in = || {
        BUILT_IN_PREFIXES
            .iter()
            .find(|(name, _)| *name == prefix)
            .map(|(_, iri)| *iri)
    };
    prefixes.get(prefix).map(String::as_str).or_else(built_in)
}

/// The IRI that a prefixed name, an `<IRI>` or a full IRI stands for.
pub(super) fn expand(
    term: &str,
    prefixes: &Prefixes,
    path: impl Fn() -> FieldPath,
) -> Result<String, Fault> {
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
                let fault = Fault::new(path(), format!("unknown prefix {}", quoted(prefix)));
                return Err(fault.suggest(suggest_prefix(prefix, prefixes)));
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
            return Err(Fault::new(path(), message).suggest(suggestion));
        }
    };
    check_iri(&iri, path).map(|()| iri)
}

/// An IRI as a user would write it.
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

fn suggest_prefix(unknown: &str, prefixes: &Prefixes) -> String {
    let known = prefixes.keys().take(PREFIXES_MAX).map(String::as_str);
    match nearest(
        unknown,
        known.chain(BUILT_IN_PREFIXES.map(|(name, _)| name)),
    ) {
        Some(guess) => format!("did you mean `{guess}:`?"),
        None => "declare it under the Topology's spec.prefixes".to_owned(),
    }
}

/// Adds a suggestion to a parser's complaint about a prefix in `text`.
pub(super) fn with_prefix_suggestion(fault: Fault, text: &str, prefixes: &Prefixes) -> Fault {
    let prefix_at_fault = || {
        let position = fault.position.as_ref()?;
        let line = text
            .trim_start_matches('\u{feff}')
            .lines()
            .nth(position.line.checked_sub(1)?)?;
        let (start, _) = line.char_indices().nth(position.column.checked_sub(1)?)?;
        let (prefix, _) = line[start..].split_once(':')?;
        (is_prefix_name(prefix) && namespace(prefixes, prefix).is_none()).then_some(prefix)
    };
    match prefix_at_fault() {
        Some(prefix) if fault.message.contains("prefix") => {
            fault.suggest(suggest_prefix(prefix, prefixes))
        }
        _ => fault,
    }
}

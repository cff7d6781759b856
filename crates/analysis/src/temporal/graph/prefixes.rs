//! Collects the prefixes of RDF/XML and JSON-LD. The parsers cannot supply them all, because they
//! drop a prefix at the end of the element or object that declares it.

use leafward_sparql::Prefixes;
use memchr::memmem;
use serde_json::Value;

/// The scan is limited, because a file may repeat the same declarations on every element.
const DECLARATIONS_MAX: usize = 10_000;
const XML_DECLARATION_MAX_BYTES: usize = 512;

/// Returns the `xmlns:` declarations, except those whose IRI contains an entity.
pub fn of_xml(bytes: &[u8]) -> Prefixes {
    let mut prefixes = Prefixes::new();
    for offset in memmem::find_iter(bytes, "xmlns:").take(DECLARATIONS_MAX) {
        let rest = &bytes[offset + "xmlns:".len()..];
        let text = String::from_utf8_lossy(&rest[..rest.len().min(XML_DECLARATION_MAX_BYTES)]);
        if let [head, iri, _] = text.splitn(3, ['"', '\'']).collect::<Vec<_>>()[..]
            && let Some(name) = head.trim_end().strip_suffix('=')
            && !iri.contains('&')
        {
            add(&mut prefixes, name.trim_end(), iri);
        }
    }
    prefixes
}

/// Returns the prefixes of all `@context` values. `@vocab` becomes the empty prefix.
pub fn of_json(bytes: &[u8]) -> Prefixes {
    const KEY: &str = "\"@context\"";
    let mut prefixes = Prefixes::new();
    let mut read_until = 0;
    for offset in memmem::find_iter(bytes, KEY).take(DECLARATIONS_MAX) {
        let rest = bytes[offset + KEY.len()..].trim_ascii_start();
        let Some(rest) = rest.strip_prefix(b":").filter(|_| offset >= read_until) else {
            continue;
        };
        let mut values = serde_json::Deserializer::from_slice(rest).into_iter();
        let contexts = match values.next() {
            Some(Ok(Value::Array(contexts))) => contexts,
            Some(Ok(context)) => vec![context],
            _ => break,
        };
        read_until = offset + values.byte_offset();
        for (name, definition) in contexts.iter().filter_map(Value::as_object).flatten() {
            let iri = definition.get("@id").unwrap_or(definition).as_str();
            match (name.as_str(), iri) {
                ("@vocab", Some(iri)) => add(&mut prefixes, "", iri),
                (_, Some(iri)) if iri.ends_with(['/', '#', ':']) => add(&mut prefixes, name, iri),
                _ => {}
            }
        }
    }
    prefixes
}

fn add(prefixes: &mut Prefixes, name: &str, iri: &str) {
    let is_name_char = |c: char| c.is_alphanumeric() || "_-.".contains(c);
    if name.chars().all(is_name_char) && !prefixes.contains_key(name) {
        prefixes.insert(name.to_owned(), iri.to_owned());
    }
}

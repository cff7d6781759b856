//! Checks a file before it is parsed, for input that would exhaust the parser's time, memory or
//! stack, and for truncated XML.

use memchr::{memchr, memchr_iter, memchr2, memchr3_iter, memmem};
use quick_xml::events::Event;
use rustc_hash::FxHashMap;

use super::rdf::ParseError;
use crate::temporal::names::excerpt;

/// Entities normally abbreviate namespaces. Nested entities can grow exponentially, as in the
/// "billion laughs" attack.
const ENTITY_MAX_BYTES: usize = 4096;
const EXPANSION_MAX: usize = 100;
/// Nesting is limited because the JSON-LD parser recurses on contexts.
const JSON_NESTING_MAX: usize = 128;
/// Nesting is limited because the RDF/XML parser searches all open elements for each term, and the
/// Turtle parser keeps about a hundred bytes for each open bracket.
const NESTING_MAX: usize = 4096;

/// Returns the number of the line that contains `offset`, counted from 1.
pub fn line_at(bytes: &[u8], offset: usize) -> u64 {
    1 + memchr_iter(b'\n', &bytes[..offset]).count() as u64
}

fn error_at(bytes: &[u8], offset: usize, message: String) -> Result<(), ParseError> {
    let line = Some(line_at(bytes, offset));
    Err(ParseError { line, message })
}

pub fn prepare_xml(bytes: &mut [u8]) -> Result<(), ParseError> {
    // The text is already decoded to UTF-8, so the declaration, which may name another encoding, is
    // blanked out.
    let start = bytes.len() - bytes.trim_ascii_start().len();
    if bytes[start..].starts_with(b"<?xml")
        && let Some(end) = memmem::find(bytes, b"?>")
    {
        for byte in bytes[..end + 2].iter_mut().filter(|byte| **byte != b'\n') {
            *byte = b' ';
        }
    }
    check_entities(bytes)?;
    check_elements(bytes)
}

/// Refuses deep nesting, and a file that is truncated between two elements, which the RDF/XML
/// parser would accept. Other errors are left to that parser.
fn check_elements(bytes: &[u8]) -> Result<(), ParseError> {
    let mut reader = quick_xml::Reader::from_reader(bytes);
    let mut open = Vec::new();
    while open.len() <= NESTING_MAX {
        match (reader.read_event(), open.last()) {
            (Ok(Event::Start(element)), _) => open.push(element),
            (Ok(Event::End(_)), _) => drop(open.pop()),
            (Ok(Event::Eof), Some(element)) => {
                let name = String::from_utf8_lossy(element.name().into_inner());
                let message = format!("the file is cut short: it lacks </{}>", excerpt(&name, 80));
                return error_at(bytes, bytes.len(), message);
            }
            (Ok(Event::Eof) | Err(_), _) => return Ok(()),
            _ => {}
        }
    }
    let message = format!("the XML is nested more than {NESTING_MAX} deep");
    error_at(bytes, reader.buffer_position() as usize, message)
}

/// Refuses deep nesting in Turtle and in the related syntaxes.
pub fn check_turtle(bytes: &[u8]) -> Result<(), ParseError> {
    let mut opening_brackets = memchr3_iter(b'[', b'(', b'{', bytes);
    if opening_brackets.nth(NESTING_MAX).is_none() {
        return Ok(());
    }
    let (mut depth, mut offset) = (0usize, 0);
    while let Some(rest @ [first, after @ ..]) = bytes.get(offset..) {
        let until = |end: Option<usize>| end.map_or(rest.len(), |at| at + 1);
        offset += match first {
            b'\\' => 2,
            b'#' => until(memchr2(b'\n', b'\r', after)),
            // A space also ends the scan, because N3's `<=` does not open an IRI.
            b'<' => until(memchr2(b'>', b' ', after)),
            b'"' | b'\'' => quoted_bytes(rest),
            b'[' | b'(' | b'{' => {
                depth += 1;
                1
            }
            b']' | b')' | b'}' => {
                depth = depth.saturating_sub(1);
                1
            }
            _ => 1,
        };
        if depth > NESTING_MAX {
            let message = format!("brackets are nested more than {NESTING_MAX} deep");
            return error_at(bytes, offset, message);
        }
    }
    Ok(())
}

/// Returns the length of the string literal at the start of `bytes`, including its quotes.
fn quoted_bytes(bytes: &[u8]) -> usize {
    let is_long = bytes.starts_with(&[bytes[0]; 3]);
    let quotes = &bytes[..if is_long { 3 } else { 1 }];
    let mut offset = quotes.len();
    while let Some(at) = bytes
        .get(offset..)
        .and_then(|rest| memchr2(bytes[0], b'\\', rest))
    {
        offset += at;
        if bytes[offset..].starts_with(quotes) {
            return offset + quotes.len();
        }
        offset += if bytes[offset] == b'\\' { 2 } else { 1 };
    }
    bytes.len()
}

fn check_entities(bytes: &[u8]) -> Result<(), ParseError> {
    let mut sizes: FxHashMap<&[u8], usize> = FxHashMap::default();
    for offset in memmem::find_iter(bytes, "<!ENTITY") {
        let rest = &bytes[offset + "<!ENTITY".len()..];
        let mut pieces = rest[..memchr(b'<', rest).unwrap_or(rest.len())].split(|&it| it == b'"');
        let (Some(head), Some(value)) = (pieces.next(), pieces.next()) else {
            continue;
        };
        let size_bytes = expanded_bytes(value, &sizes);
        if size_bytes > ENTITY_MAX_BYTES {
            let message =
                format!("this entity is longer than the limit of {ENTITY_MAX_BYTES} bytes");
            return error_at(bytes, offset, message);
        }
        // The name is extracted in the same way as the RDF/XML parser extracts it.
        let head = std::str::from_utf8(head).unwrap_or_default().trim_start();
        let name = head.strip_prefix('%').unwrap_or(head).trim_start();
        let name = name.split_ascii_whitespace().next().unwrap_or_default();
        let known = sizes.entry(name.as_bytes()).or_default();
        *known = size_bytes.max(*known);
    }
    if !sizes.is_empty() && expanded_bytes(bytes, &sizes) > EXPANSION_MAX * bytes.len() {
        let message = format!(
            "XML entities make the file over {EXPANSION_MAX} times as long, which is the limit"
        );
        return Err(message.into());
    }
    Ok(())
}

fn expanded_bytes(text: &[u8], sizes: &FxHashMap<&[u8], usize>) -> usize {
    let references = text.split(|&byte| byte == b'&').skip(1);
    let names = references.filter_map(|rest| Some(&rest[..memchr(b';', rest)?]));
    text.len() + names.filter_map(|name| sizes.get(name)).sum::<usize>()
}

pub fn check_json(bytes: &[u8]) -> Result<(), ParseError> {
    let (mut depth, mut is_quoted, mut is_escaped) = (0usize, false, false);
    for (offset, byte) in bytes.iter().enumerate() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            b'{' | b'[' if !is_quoted => depth += 1,
            b'}' | b']' if !is_quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > JSON_NESTING_MAX {
            let message = format!("the JSON is nested more than {JSON_NESTING_MAX} deep");
            return error_at(bytes, offset, message);
        }
    }
    Ok(())
}

//! Reads an RDF file, whose syntax is detected from its content. Nothing is fetched from the
//! network.

use std::io::{self, Read};

use leafward_sparql::{ExpansionLimit, Prefixes};
use oxrdf::Triple;
use oxrdfio::{JsonLdProfileSet, RdfFormat, RdfParser, RdfSyntaxError};

use super::loader::{self, TripleSender};
use super::{GraphBuilder, ReadError, escaped, prechecks, prefixes};
use crate::traces::Text;

/// A file is held in memory whole, because several syntaxes may have to be tried on it.
const FILE_MAX_BYTES: usize = 2 << 30;
const JSON_LD: RdfFormat = RdfFormat::JsonLd {
    profile: JsonLdProfileSet::empty(),
};

pub struct ParseError {
    /// The line of the error, counted from 1. Only errors at a place in the text have one.
    pub line: Option<u64>,
    pub message: String,
}

impl From<String> for ParseError {
    fn from(message: String) -> Self {
        ParseError {
            line: None,
            message,
        }
    }
}

pub fn read(builder: &mut GraphBuilder, text: &mut Text) -> Result<(), ReadError> {
    let formats = formats(text.start());
    let name = text.name().to_owned();
    let failed = |error: ParseError| ReadError::new(&name, error.line, error.message);
    let mut bytes = Vec::new();
    text.take(FILE_MAX_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| failed(error.to_string().into()))?;
    if bytes.len() > FILE_MAX_BYTES {
        let limit_gib = FILE_MAX_BYTES >> 30;
        let message = format!("the text is longer than the limit of {limit_gib} GiB; split it");
        return Err(failed(message.into()));
    }
    match formats[0] {
        RdfFormat::RdfXml => prechecks::prepare_xml(&mut bytes).map_err(failed)?,
        JSON_LD => prechecks::check_json(&bytes).map_err(failed)?,
        _ => prechecks::check_turtle(&bytes).map_err(failed)?,
    }
    // The base IRI omits the folder, so that answers do not depend on where the file is stored.
    let file_name = name.rsplit('/').next().unwrap_or_default();
    let base = format!("file:///{}", escaped(file_name));
    // If every syntax fails, the one that got farthest is probably the intended one.
    let mut farthest: Option<ParseError> = None;
    for &format in formats {
        let parse = |sender: &mut TripleSender| parse(sender, format, &base, &bytes);
        match builder.with_rollback(|builder| loader::load(builder, parse)) {
            Ok(prefixes) => {
                builder.declare(prefixes);
                return Ok(());
            }
            // An error without a line, such as an exceeded limit, would recur with any other
            // syntax.
            Err(error) if error.line.is_none() => return Err(failed(error)),
            Err(error) if farthest.as_ref().is_none_or(|it| error.line > it.line) => {
                farthest = Some(error);
            }
            Err(_) => {}
        }
    }
    farthest.map_or(Ok(()), |error| Err(failed(error)))
}

/// Returns the syntaxes to try, in order. TriG includes Turtle, and N-Quads includes N-Triples.
fn formats(start: &str) -> &'static [RdfFormat] {
    let start = start.trim_start();
    let after_brackets =
        start.trim_start_matches(|c: char| c.is_whitespace() || "[]{}".contains(c));
    let is_json = after_brackets.is_empty() || after_brackets.starts_with(['"', ',']);
    if start.starts_with(['{', '[']) && is_json {
        return &[JSON_LD];
    }
    let first_tag = start.split('>').next().unwrap_or_default();
    if start.starts_with("<?xml")
        || start.starts_with("<!")
        || (start.starts_with('<')
            && first_tag.contains("xmlns")
            && first_tag.contains(['"', '\'']))
    {
        return &[RdfFormat::RdfXml];
    }
    let first = RdfParser::from_format(RdfFormat::NQuads)
        .for_slice(start)
        .next();
    match first {
        Some(Ok(_)) => &[RdfFormat::NQuads, RdfFormat::TriG, RdfFormat::N3],
        _ => &[RdfFormat::TriG, RdfFormat::N3],
    }
}

/// Sends the text's triples to `sender`, and returns the prefixes that the text declares.
fn parse(
    sender: &mut TripleSender,
    format: RdfFormat,
    base: &str,
    bytes: &[u8],
) -> Result<Prefixes, ParseError> {
    let parser = RdfParser::from_format(format)
        .with_base_iri(base)
        .map_err(|error| format!("the file's name cannot form a base IRI: {error}"))?;
    let mut quads = parser.clone().for_slice(bytes);
    let mut expansion = ExpansionLimit::of_text(bytes.len());
    let mut prefixes = match format {
        RdfFormat::RdfXml => prefixes::of_xml(bytes),
        JSON_LD => prefixes::of_json(bytes),
        _ => Prefixes::new(),
    };
    let mut count: usize = 0;
    loop {
        let next = quads.next();
        // Prefixes are also copied after the first triple, because the XML parser drops them at the
        // end of the root element.
        count += 1;
        if next.is_none() || count == 1 {
            for (name, iri) in quads.prefixes() {
                prefixes.insert(name.to_owned(), iri.to_owned());
            }
        }
        match next {
            // In N3, the triples between braces are quoted and not asserted.
            Some(Ok(quad)) if format == RdfFormat::N3 && !quad.graph_name.is_default_graph() => {}
            Some(Ok(quad)) => {
                let triple = Triple::new(quad.subject, quad.predicate, quad.object);
                expansion.add(&triple)?;
                sender.add(&triple, &quad.graph_name)?;
            }
            Some(Err(error)) => return Err(to_parse_error(&error, parser, bytes)),
            None => break,
        }
    }
    let is_json_without_triples = format == JSON_LD && count == 1;
    if is_json_without_triples && memchr::memmem::find(bytes, b"\"traceID\"").is_some() {
        let advice = "this is Jaeger's own JSON, which only GraphSeq reads; \
                      Jaeger gives a trace as OTLP/JSON at /api/v3/traces/TRACE_ID";
        return Err(advice.to_owned().into());
    }
    if is_json_without_triples && memchr::memchr(b'@', bytes).is_none() {
        let message = "this JSON is neither JSON-LD nor an OTLP trace";
        return Err(message.to_owned().into());
    }
    Ok(prefixes)
}

fn to_parse_error(error: &RdfSyntaxError, parser: RdfParser, bytes: &[u8]) -> ParseError {
    let syntax = match parser.format() {
        RdfFormat::TriG => "Turtle",
        other => other.name(),
    };
    let text = error.to_string();
    let place = text
        .strip_prefix("Parser error ")
        .and_then(|it| it.split_once(": "));
    let cause: String = place.map_or(&*text, |it| it.1).chars().take(300).collect();
    let advice = if cause.contains("LoadDocumentCallback") {
        "the context is remote, and nothing is fetched; write the context into the file"
    } else {
        &cause
    };
    let (line, column) = match error.location() {
        Some(place) => (
            place.start.line + 1,
            format!("column {}: ", place.start.column + 1),
        ),
        None => (line_of_error(parser, bytes), String::new()),
    };
    let advice = advice.replace(char::is_control, " ");
    ParseError {
        line: Some(line),
        message: format!("{column}not valid {syntax}: {advice}"),
    }
}

/// Locates an error that has no position, by feeding the parser one line at a time until it fails.
fn line_of_error(parser: RdfParser, bytes: &[u8]) -> u64 {
    struct Lines<'a>(&'a [u8]);
    impl Read for Lines<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let most = buffer.len().min(self.0.len());
            let length = memchr::memchr(b'\n', &self.0[..most]).map_or(most, |at| at + 1);
            self.0.read(&mut buffer[..length])
        }
    }
    let mut lines = Lines(bytes);
    parser.for_reader(&mut lines).find(Result::is_err);
    prechecks::line_at(bytes, (bytes.len() - lines.0.len()).saturating_sub(1))
}

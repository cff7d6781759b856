//! Serializes a query's results in the format that the caller accepts.

use std::collections::HashSet;
use std::io::{self, Write};

use leafward_engine::{Prefixes, Triple};
use oxttl::{NTriplesSerializer, TurtleSerializer};
use sparesults::{QueryResultsFormat, QueryResultsSerializer};
use spareval::{QueryResults, QueryTripleIter};

use super::{QueryError, RESULT_MAX_BYTES, failed};

pub const TURTLE: &str = "text/turtle; charset=utf-8";
const N_TRIPLES: &str = "application/n-triples";

/// A response's media type, and its body.
pub type Answer = (&'static str, Vec<u8>);

pub fn results(
    results: QueryResults<'_>,
    accept: &str,
    prefixes: &Prefixes,
) -> Result<Answer, QueryError> {
    let format = preferences(accept)
        .find_map(QueryResultsFormat::from_media_type)
        .unwrap_or(QueryResultsFormat::Json);
    let serializer = QueryResultsSerializer::from_format(format);
    let body = match results {
        QueryResults::Graph(triples) => return graph(triples, accept, prefixes),
        QueryResults::Boolean(value) => {
            serializer.serialize_boolean_to_writer(Bounded::default(), value)?
        }
        QueryResults::Solutions(solutions) => {
            let mut writer = serializer.serialize_solutions_to_writer(
                Bounded::default(),
                solutions.variables().to_vec(),
            )?;
            for solution in solutions {
                writer.serialize(&solution.map_err(failed)?)?;
            }
            writer.finish()?
        }
    };
    let body = match format {
        QueryResultsFormat::Xml => as_xml(&body.0)?,
        _ => body.0,
    };
    Ok((format.media_type(), body))
}

/// The serializer escapes only markup. XML has no way to write most control characters, and its
/// parsers read a raw carriage return as a line feed.
fn as_xml(body: &[u8]) -> Result<Vec<u8>, QueryError> {
    let text = String::from_utf8_lossy(body);
    let is_allowed = |c: &char| matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..);
    match text.chars().find(|c| !is_allowed(c)) {
        Some(character) => Err(QueryError::NotXml(character)),
        None => Ok(text.replace('\r', "&#13;").into_bytes()),
    }
}

fn graph(
    triples: QueryTripleIter<'_>,
    accept: &str,
    prefixes: &Prefixes,
) -> Result<Answer, QueryError> {
    let mut seen = HashSet::new();
    let triples = triples.filter(|triple| {
        triple
            .as_ref()
            .map_or(true, |triple| seen.insert(triple.clone()))
    });
    if preferences(accept).find(|name| ["text/turtle", N_TRIPLES].contains(name)) == Some(N_TRIPLES)
    {
        let mut writer = NTriplesSerializer::new().for_writer(Bounded::default());
        for triple in triples {
            writer.serialize_triple(&triple.map_err(failed)?)?;
        }
        return Ok((N_TRIPLES, writer.finish().0));
    }
    let mut writer = turtle_serializer(prefixes)?.for_writer(Bounded::default());
    for triple in triples {
        writer.serialize_triple(&triple.map_err(failed)?)?;
    }
    Ok((TURTLE, writer.finish()?.0))
}

/// Omits triples that RDF does not allow, such as a literal as subject, which a rule may conclude.
pub fn turtle(triples: Vec<&Triple>, prefixes: &Prefixes) -> Result<Vec<u8>, QueryError> {
    let mut writer = turtle_serializer(prefixes)?.for_writer(Vec::new());
    for [subject, predicate, object] in triples {
        if let Ok(triple) =
            oxrdf::Triple::from_terms(subject.to_term(), predicate.to_term(), object.to_term())
        {
            writer.serialize_triple(&triple)?;
        }
    }
    Ok(writer.finish()?)
}

fn turtle_serializer(prefixes: &Prefixes) -> Result<TurtleSerializer, QueryError> {
    prefixes
        .iter()
        .try_fold(TurtleSerializer::new(), |serializer, (name, iri)| {
            serializer.with_prefix(name, iri)
        })
        .map_err(failed)
}

/// Returns the media types of an `Accept` header, the most preferred first.
fn preferences(accept: &str) -> impl Iterator<Item = &str> {
    let weighed = accept.split(',').map(|item| {
        let mut parts = item.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok());
        (name, weight.unwrap_or(1.0_f32))
    });
    let mut wanted: Vec<_> = weighed.filter(|(_, weight)| *weight > 0.0).collect();
    wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
    wanted.into_iter().map(|(name, _)| name)
}

/// A buffer that refuses to grow beyond the limit on results.
#[derive(Default)]
struct Bounded(Vec<u8>);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > RESULT_MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl From<io::Error> for QueryError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::FileTooLarge => QueryError::ResultSize,
            _ => failed(error),
        }
    }
}

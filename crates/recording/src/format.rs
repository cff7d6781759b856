//! Detects the format of a file or a request body, from its name or its first lines.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use crate::error::RecordingError;
use crate::input::Input;
use crate::json_repair::repair;
use crate::records::is_comment;
use crate::{files, json};

/// This much text is enough to hold a first JSON object that spans several lines.
const SNIFFED_MIN_BYTES: usize = 16 << 10;
const SNIFFED_MAX_BYTES: usize = 1 << 20;

/// The syntax of a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// CSV, TSV and other delimited text, in any layout, and InfluxDB's line protocol.
    Table,
    /// JSON objects other than SenML records.
    Json,
    Senml,
    Turtle,
}

impl Format {
    /// Detects the format from the content. A body that cannot be decoded counts as a table, so
    /// that the table reader reports the error.
    pub fn of_body(body: &[u8]) -> Format {
        Input::of_body(body)
            .and_then(|input| Format::of_input(&input))
            .unwrap_or(Format::Table)
    }

    pub(crate) fn of_file_name(path: &Path) -> Option<Format> {
        let name = files::name_without_gz(path).to_lowercase();
        match name.rsplit_once('.')? {
            (_, "ttl" | "nt") => Some(Format::Turtle),
            (_, "senml") => Some(Format::Senml),
            _ => None,
        }
    }

    pub(crate) fn of_input(input: &Input) -> Result<Format, RecordingError> {
        let mut lines = json::lines_after_title(input)?;
        let (mut start, mut line) = (String::new(), String::new());
        // A read error is ignored here. The format's own reader reports it when it gets there.
        while start.len() < SNIFFED_MIN_BYTES && lines.read(&mut line).unwrap_or(false) {
            let content = line.trim();
            if !content.is_empty() && !is_comment(content) {
                let end = content.floor_char_boundary(SNIFFED_MAX_BYTES);
                start.extend([&content[..end], "\n"]);
            }
        }
        let inside = start.trim_start_matches(['[', ' ', '\t', '\n']);
        let is_object = inside.starts_with('{');
        Ok(if is_object && is_senml_record(&repair(inside)) {
            Format::Senml
        } else if is_object {
            Format::Json
        } else if starts_turtle(&start) {
            Format::Turtle
        } else if start.starts_with('[') && !inside.starts_with(char::is_alphabetic) {
            Format::Json
        } else {
            Format::Table
        })
    }
}

fn is_senml_record(text: &str) -> bool {
    let Ok(record) =
        HashMap::<String, Value>::deserialize(&mut serde_json::Deserializer::from_str(text))
    else {
        // Malformed SenML should be reported as SenML, and not as a table with unknown keys.
        let first = text.split('}').next().unwrap_or_default();
        return first.contains("\"bn\"") || (first.contains("\"n\"") && first.contains("\"v\""));
    };
    let has_any = |labels: &[&str]| labels.iter().any(|label| record.contains_key(*label));
    let is_text = |label| record.get(label).is_some_and(Value::is_string);
    // A wide row may have a column named `bt`, but then its time column has a longer name.
    let is_all_labels = record
        .keys()
        .all(|label| label.len() <= 3 || label == "bver");
    is_text("bn")
        || (is_text("n") && has_any(&["v", "vs", "vb", "vd", "s"]))
        || (is_all_labels && has_any(&["bt", "bver"]) && !has_any(&["t", "ts"]))
}

fn starts_turtle(text: &str) -> bool {
    let mut words = text.trim_start_matches(['[', ']']).split_whitespace();
    let (first, second) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
    let is_iri = |word: &str| word.starts_with('<') && word.contains(':');
    let is_verb = |word: &str| {
        word == "a" || is_iri(word) || word.starts_with("sosa:") || word.starts_with("rdf:")
    };
    match first.to_ascii_lowercase().as_str() {
        directive if directive.starts_with("@prefix") || directive.starts_with("@base") => true,
        "prefix" => second.contains(':'),
        "base" => is_iri(second),
        _ if text.starts_with('[') => is_verb(first),
        _ => (first.starts_with('<') || first.starts_with("_:")) && is_verb(second),
    }
}

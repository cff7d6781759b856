//! Prints results to stdout and warnings to stderr, and derives the exit status from the verdicts.

use std::io;

use anyhow::bail;
use leafward_analysis::temporal::Answer;
use leafward_api::{AnalysisSummary, Verdict};
use leafward_engine::Prefixes;
use serde_json::Value;

use super::results::{ResultKind, SearchResult, headline};
use leafward_sparql::printable;

use crate::output::{Format, Stream, VerdictFailed, shortened, warn};

pub struct Printer {
    format: Format,
    stream: Stream,
    line: Vec<u8>,
    name: String,
    is_titled: bool,
    prefixes: Prefixes,
    /// A verdict's path. It is printed when the analysis ends, unless the search supplies a more
    /// detailed form.
    path: Vec<String>,
    failed: Vec<String>,
    undecided: Vec<String>,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Printer {
            format,
            stream: Stream::start(),
            line: Vec::new(),
            name: String::new(),
            is_titled: false,
            prefixes: Prefixes::new(),
            path: Vec::new(),
            failed: Vec::new(),
            undecided: Vec::new(),
        }
    }

    /// Starts an analysis. If `is_titled`, its name is printed, and its lines are indented below.
    pub fn begin(&mut self, name: &str, is_titled: bool, prefixes: Prefixes) -> io::Result<()> {
        (self.name, self.is_titled, self.prefixes) = (name.to_owned(), is_titled, prefixes);
        self.stream.set_task(format!("Running {name}"));
        if is_titled && self.format == Format::Text {
            self.stream.write_line(name.as_bytes())
        } else {
            Ok(())
        }
    }

    pub fn print(&mut self, found: &SearchResult) -> io::Result<()> {
        self.stream.count_result();
        let answer = match (self.format, found) {
            (Format::Json, _) => {
                self.line.clear();
                found.write_json(&self.name, &mut self.line)?;
                return self.stream.write_line(&self.line);
            }
            (_, SearchResult::Match(found)) => return self.write_text(&found.to_string()),
            (_, SearchResult::Answer(answer)) => answer,
        };
        match answer {
            Answer::Solution { values } => self.write_text(&bindings(&values.0, &self.prefixes)),
            Answer::Verdict {
                path, loop_start, ..
            } => {
                let step = |(index, state)| {
                    let mark = (Some(index) == *loop_start).then_some("  (the loop starts here)");
                    shown(state, &self.prefixes) + mark.unwrap_or_default()
                };
                self.path = path.iter().enumerate().map(step).collect();
                Ok(())
            }
        }
    }

    /// Prints a result that is already serialized as JSON.
    pub fn print_json(&mut self, line: &str) -> io::Result<()> {
        self.stream.write_line(line.as_bytes())
    }

    pub fn end(
        &mut self,
        summary: &AnalysisSummary,
        noun: ResultKind,
        path_text: Option<&str>,
    ) -> io::Result<()> {
        let path = std::mem::take(&mut self.path).join("\n");
        if self.format == Format::Text {
            let path = path_text.unwrap_or(&path);
            let colon = if path.is_empty() {
                ""
            } else {
                ", as this path shows:"
            };
            self.write_text(&(headline(summary, noun) + colon))?;
            for step in path.lines() {
                self.write_text(&format!("  {step}"))?;
            }
        }
        self.stream.flush()?;
        let name = &self.name;
        for warning in &summary.warnings {
            warn(format_args!("{name}: {}", printable(warning)));
        }
        if let Some(limit) = &summary.limit {
            warn(format_args!("{name}: the search is partial: {limit}"));
        }
        match summary.verdict {
            Some(Verdict::Fails) => self.failed.push(name.clone()),
            Some(Verdict::Unknown) if summary.partial => self.undecided.push(name.clone()),
            Some(Verdict::Unknown) => warn(format_args!(
                "{name}: nothing matches the patterns, so no message was checked"
            )),
            _ => {}
        }
        Ok(())
    }

    pub fn flush(&self) -> io::Result<()> {
        self.stream.flush()
    }

    /// Returns an error if a verdict failed. A verdict that was not reached is an error too, so
    /// that a script cannot mistake it for success.
    pub fn conclude(self) -> anyhow::Result<()> {
        if !self.failed.is_empty() {
            let verb = if self.failed.len() == 1 { "does" } else { "do" };
            let names = self.failed.join(", ");
            bail!(VerdictFailed(format!("{names} {verb} not hold")));
        }
        if !self.undecided.is_empty() {
            bail!(
                "the search reached a limit before the verdict of {}",
                self.undecided.join(", ")
            );
        }
        Ok(())
    }

    fn write_text(&mut self, text: &str) -> io::Result<()> {
        let indent = if self.is_titled { "  " } else { "" };
        let line = format!("{indent}{}", printable(text));
        self.stream.write_line(line.as_bytes())
    }
}

fn bindings(values: &[(String, Value)], prefixes: &Prefixes) -> String {
    let pairs = values
        .iter()
        .map(|(name, value)| format!("{name}={}", shown(value, prefixes)));
    pairs.collect::<Vec<_>>().join(" ")
}

/// Formats a value for people. Results hold IRIs as plain strings, so a string that is a valid IRI
/// is shown as one.
pub fn shown(value: &Value, prefixes: &Prefixes) -> String {
    match value.as_str() {
        Some(text) if text.starts_with("_:") && !text.contains(' ') => text.to_owned(),
        Some(text) if oxrdf::NamedNodeRef::new(text).is_ok() => shortened(text, prefixes),
        _ => value.to_string(),
    }
}

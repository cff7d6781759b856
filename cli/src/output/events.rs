//! Events on stdout.

use std::io::{self, Write};

use leafward_engine::{Event, Prefixes, Value};

use super::{Format, progress};

const BUFFER_MAX_BYTES: usize = 32 * 1024;

/// Buffers its lines: call `flush` before waiting for more events, and at the end.
pub struct EventPrinter {
    format: Format,
    prefixes: Prefixes,
    buffer: Vec<u8>,
    count: usize,
    /// Columns grow to the widest name seen, so that lines align without knowing the rules.
    rule_width: usize,
    node_width: usize,
}

impl EventPrinter {
    pub fn new(format: Format, prefixes: Prefixes) -> Self {
        EventPrinter {
            format,
            prefixes,
            buffer: Vec::new(),
            count: 0,
            rule_width: 0,
            node_width: 0,
        }
    }

    pub fn make_room_for(&mut self, rule: &str, node: &str) {
        self.rule_width = self.rule_width.max(rule.len());
        self.node_width = self.node_width.max(node.len());
    }

    pub fn print(&mut self, event: &Event) -> io::Result<()> {
        match self.format {
            Format::Json => serde_json::to_writer(&mut self.buffer, event)?,
            Format::Text => self.write_text(event)?,
        }
        self.buffer.push(b'\n');
        self.count += 1;
        if self.buffer.len() >= BUFFER_MAX_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn write_text(&mut self, event: &Event) -> io::Result<()> {
        let (rule, node) = (&event.conclusion.rule, &event.node);
        self.make_room_for(rule, node);
        let (rule_width, node_width) = (self.rule_width, self.node_width);
        let kind = event.kind.as_str();
        write!(
            self.buffer,
            "{}  {kind:7}  {rule:rule_width$}  on {node:node_width$} ",
            event.time
        )?;
        for (name, value) in &event.conclusion.values {
            write!(self.buffer, " {name}={}", short(value, &self.prefixes))?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let written = progress::suspended(|| io::stdout().write_all(&self.buffer));
        self.buffer.clear();
        written
    }

    pub fn count(&self) -> usize {
        self.count
    }
}

/// An IRI under its longest prefix; anything else as JSON, which escapes control characters.
pub fn short(value: &Value, prefixes: &Prefixes) -> String {
    let Some(iri) = value.as_iri() else {
        return serde_json::to_string(value).unwrap_or_default();
    };
    (prefixes.iter())
        .filter_map(|(name, namespace)| Some((name, iri.strip_prefix(namespace.as_str())?)))
        .min_by_key(|(_, local)| local.len())
        .map_or_else(
            || format!("<{iri}>"),
            |(name, local)| format!("{name}:{local}"),
        )
}

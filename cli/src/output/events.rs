//! Prints rules' events to stdout.

use std::io::{self, Write};

use leafward_engine::{Event, EventKind, Prefixes, Reason, Time, Value};

use super::{BUFFER_MAX_BYTES, Format, flush_lines};

/// Prints events as text or JSON. It buffers its lines, so call `flush` before waiting for more
/// events, and at the end.
#[derive(Default)]
pub struct EventPrinter {
    format: Format,
    prefixes: Prefixes,
    buffer: Vec<u8>,
    count: usize,
    /// Columns grow to the widest name seen, so that lines align without knowing the rules.
    rule_width: usize,
    node_width: usize,
    /// Whether any time so far had a fraction. From then on, all times have six decimals.
    has_fractions: bool,
}

impl EventPrinter {
    pub fn new(format: Format, prefixes: Prefixes) -> Self {
        EventPrinter {
            format,
            prefixes,
            ..Self::default()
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
        let time = self.time_column(event.time);
        write!(self.buffer, "{time}  {kind:7}  {rule:rule_width$}  on ")?;
        let values = event.conclusion.values.iter();
        let mut rest: String = values
            .map(|(name, value)| format!(" {name}={}", short(value, &self.prefixes)))
            .collect();
        let missing = event.missing.names().join(", ");
        match event.reason.filter(|reason| *reason != Reason::Recovered) {
            Some(reason) if missing.is_empty() => rest += &format!("  ({})", reason.as_str()),
            Some(reason) => rest += &format!("  ({}: {missing})", reason.as_str()),
            None if missing.is_empty() => {}
            None => rest += &format!("  (missing: {missing})"),
        }
        // Beside any other event, the message of the raise would read as a fresh measurement.
        if let Some(message) = event
            .conclusion
            .message()
            .filter(|_| event.kind == EventKind::Raised)
        {
            rest += &format!("  {}", Vec::from_iter(message.split_whitespace()).join(" "));
        }
        if rest.is_empty() {
            return write!(self.buffer, "{node}");
        }
        write!(self.buffer, "{node:node_width$} {rest}")
    }

    fn time_column(&mut self, time: Time) -> String {
        let text = time.to_string();
        self.has_fractions |= text.contains('.');
        if !self.has_fractions {
            return text;
        }
        let digits = text.trim_end_matches('Z');
        let (seconds, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        format!("{seconds}.{fraction:0<6}Z")
    }

    pub fn flush(&mut self) -> io::Result<()> {
        flush_lines(&mut self.buffer)
    }

    pub fn count(&self) -> usize {
        self.count
    }
}

/// Formats an IRI with its longest matching prefix, and any other value as JSON.
pub fn short(value: &Value, prefixes: &Prefixes) -> String {
    match value.as_iri() {
        Some(iri) => shortened(iri, prefixes),
        None => serde_json::to_string(value).unwrap_or_default(),
    }
}

pub fn shortened(iri: &str, prefixes: &Prefixes) -> String {
    prefixes
        .iter()
        .filter_map(|(name, namespace)| Some((name, iri.strip_prefix(namespace.as_str())?)))
        .min_by_key(|(_, local)| local.len())
        .map_or_else(
            || format!("<{iri}>"),
            |(name, local)| format!("{name}:{local}"),
        )
}

#[cfg(test)]
mod tests {
    use leafward_engine::{Annotations, Conclusion, ConclusionKey};

    use super::*;

    fn conclusion(micros: i64) -> Conclusion {
        Conclusion {
            key: ConclusionKey(0),
            rule: "hot".into(),
            version: 1,
            node: "hall".into(),
            since: Time::from_micros(micros),
            is_raised: true,
            annotations: None,
            status: None,
            values: Vec::new(),
            triples: Vec::new(),
        }
    }

    #[track_caller]
    fn check(times_micros: &[i64], expected: &[&str]) {
        let mut printer = EventPrinter::new(Format::Text, Prefixes::new());
        printer.make_room_for("hot", "cold-store");
        for &micros in times_micros {
            printer
                .print(&Event::raising(conclusion(micros).into()))
                .unwrap();
        }
        let line = |seconds| format!("1970-01-01T00:00:{seconds}Z  raised   hot  on hall\n");
        assert_eq!(
            String::from_utf8(printer.buffer).unwrap(),
            expected.iter().map(line).collect::<String>()
        );
    }

    #[test]
    fn a_line_gives_the_message_or_the_cause_and_stays_one_line() {
        let annotations = Annotations {
            message: Some("too\nwarm".into()),
            ..Annotations::default()
        };
        let conclusion = Conclusion {
            annotations: Some(annotations.into()),
            ..conclusion(0)
        };
        let raise = Event::raising(conclusion.into());
        let clear = Event {
            missing: ["a".into(), "b".into()].into_iter().collect(),
            ..Event::clearing(raise.conclusion.clone(), Reason::Expired, raise.time)
        };
        let mut printer = EventPrinter::default();
        [raise, clear]
            .iter()
            .for_each(|event| printer.print(event).unwrap());
        let text = String::from_utf8(printer.buffer).unwrap();
        let ends = Vec::from_iter(
            text.lines()
                .map(|line| line.split_once("on hall   ").unwrap().1),
        );
        assert_eq!(ends, ["too warm", "(expired: a, b)"]);
    }

    #[test]
    fn times_keep_one_width_and_lines_end_in_no_space() {
        check(&[1_000_000, 2_000_000], &["01", "02"]);
        check(
            &[1_500_000, 2_000_000, 2_000_010],
            &["01.500000", "02.000000", "02.000010"],
        );
    }
}

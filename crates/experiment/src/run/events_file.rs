//! `events.csv`: a row for each event, with its delay or with none if it was lost.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use leafward_engine::Event;

use crate::sample::{Sample, millis};
use crate::testbed::Layout;

/// Columns may be added at the end, and never changed.
const HEADER: [&str; 14] = [
    "variant",
    "repeat",
    "id",
    "time",
    "event",
    "rule",
    "node",
    "delivered",
    "start_s",
    "delay_ms",
    "transfer_ms",
    "reasoning_ms",
    "idle_ms",
    "values",
];

pub enum Fate<'a> {
    Measured(&'a Sample),
    /// It came of the rules' start, so no reading is behind it.
    Unmeasured,
    Lost,
}

/// One run's part of the file.
pub struct EventsFile {
    writer: csv::Writer<File>,
    variant: String,
    repeat: String,
}

impl EventsFile {
    /// Leaves the header alone in the file.
    pub fn create(path: &Path) -> io::Result<()> {
        std::fs::write(path, HEADER.join(",") + "\n")
    }

    pub fn append(path: &Path, layout: &Layout) -> io::Result<Self> {
        Ok(EventsFile {
            writer: csv::Writer::from_writer(File::options().append(true).open(path)?),
            variant: layout.variant.clone(),
            repeat: layout.repeat.to_string(),
        })
    }

    pub fn write(&mut self, event: &Event, fate: Fate<'_>) -> io::Result<()> {
        let figures = match fate {
            Fate::Measured(sample) => {
                let ms = |nanos| format!("{:.6}", millis(nanos));
                [
                    format!("{:.6}", sample.start_ns as f64 / 1e9),
                    ms(sample.delay_ns),
                    ms(sample.transfer_ns),
                    ms(sample.reasoning_ns),
                    ms(sample.idle_ns),
                ]
            }
            Fate::Unmeasured | Fate::Lost => Default::default(),
        };
        let values: BTreeMap<&str, _> = event
            .conclusion
            .values
            .iter()
            .map(|(name, value)| (&**name, value))
            .collect();
        let cells = [
            self.variant.as_str(),
            &self.repeat,
            &event.id().to_string(),
            &event.time.to_string(),
            event.kind.as_str(),
            // Both are Kubernetes names, which cannot begin as a formula does.
            &event.conclusion.rule,
            &event.node,
            if matches!(fate, Fate::Lost) {
                "false"
            } else {
                "true"
            },
        ];
        for cell in cells.into_iter().chain(figures.iter().map(String::as_str)) {
            self.writer.write_field(cell)?;
        }
        // It begins with a brace, so a spreadsheet takes no value in it for a formula, and one that
        // splits rows at semicolons finds none.
        let values = serde_json::to_string(&values)?.replace(';', "\\u003b");
        Ok(self.writer.write_record([values])?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

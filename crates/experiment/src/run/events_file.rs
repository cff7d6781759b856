//! Writes `events.csv`, which has a row for each event, with the event's delay unless it was lost.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;

use leafward_engine::Event;

use crate::sample::{Sample, millis};
use crate::testbed::RunSpec;

/// Columns may be added at the end, but never changed.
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

pub enum Measurement<'a> {
    Measured(&'a Sample),
    /// The event was made when the rules started, so no reading caused it.
    Unmeasured,
    Lost,
}

/// Appends one run's rows to the file.
pub struct EventsFile {
    writer: csv::Writer<File>,
    variant: String,
    repeat: String,
}

impl EventsFile {
    /// Creates the file with only its header.
    pub fn create(path: &Path) -> io::Result<()> {
        std::fs::write(path, HEADER.join(",") + "\n")
    }

    pub fn append(path: &Path, layout: &RunSpec) -> io::Result<Self> {
        Ok(EventsFile {
            writer: csv::Writer::from_writer(File::options().append(true).open(path)?),
            variant: layout.variant.clone(),
            repeat: layout.repeat.to_string(),
        })
    }

    pub fn write(&mut self, event: &Event, measurement: Measurement<'_>) -> io::Result<()> {
        let delays = match measurement {
            Measurement::Measured(sample) => {
                let ms = |nanos| format!("{:.6}", millis(nanos));
                [
                    format!("{:.6}", sample.start_ns as f64 / 1e9),
                    ms(sample.delay_ns),
                    ms(sample.transfer_ns),
                    ms(sample.reasoning_ns),
                    ms(sample.idle_ns),
                ]
            }
            Measurement::Unmeasured | Measurement::Lost => Default::default(),
        };
        let values = event.conclusion.values.iter();
        let values: BTreeMap<&str, _> = values.map(|(name, value)| (&**name, value)).collect();
        let is_delivered = !matches!(measurement, Measurement::Lost);
        let cells = [
            self.variant.as_str(),
            &self.repeat,
            &event.id().to_string(),
            &event.time.to_string(),
            event.kind.as_str(),
            // Rules and nodes have Kubernetes names, which a spreadsheet cannot take for formulas.
            &event.conclusion.rule,
            &event.node,
            &is_delivered.to_string(),
        ];
        for cell in cells.into_iter().chain(delays.iter().map(String::as_str)) {
            self.writer.write_field(cell)?;
        }
        // The cell begins with a brace, so a spreadsheet does not take it for a formula. Semicolons
        // are escaped for spreadsheets that split rows at them.
        let values = serde_json::to_string(&values)?.replace(';', "\\u003b");
        Ok(self.writer.write_record([values])?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

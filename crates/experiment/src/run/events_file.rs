//! Writes `events.csv`, which has a row for each event, with the event's delay unless it was lost.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use leafward_engine::Event;

use crate::plan::PlannedRun;
use crate::sample::{Sample, millis};
use crate::tidy::text_cell;

pub enum Measurement<'a> {
    Measured(&'a Sample),
    /// The event was caused before the workload, or during the warm-up.
    Unmeasured,
    Lost,
}

/// Writes one run's rows.
pub struct EventsFile {
    writer: csv::Writer<File>,
    variant: String,
    repeat: String,
    /// The cells after `values`, which are the same in each row.
    last_cells: Vec<String>,
}

impl EventsFile {
    /// The columns before those of the parameters. Columns may be added at the end, but never changed.
    pub const HEADER: [&str; 16] = [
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
        "run",
        "seed",
    ];

    /// The rows go to `spool`, from which they are copied when the run has finished.
    pub fn new(spool: File, variant: &str, run: PlannedRun, parameter_cells: &[String]) -> Self {
        let of_run = [run.number.to_string(), run.seed.to_string()];
        EventsFile {
            writer: csv::Writer::from_writer(spool),
            variant: text_cell(variant),
            repeat: run.repeat.to_string(),
            last_cells: [&of_run, parameter_cells].concat(),
        }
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
        self.writer.write_field(values)?;
        Ok(self.writer.write_record(&self.last_cells)?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

//! The CSV files, which have a row for each observation and a column for each variable. Columns may
//! be added after the others of their file, but never changed.

use leafward_api::{EVENTS_FILE, TRACE_FILE};
use leafward_manifest::scenario::{ClockKind, Point, ValidSweep};

use crate::RunError;
use crate::folder::{FAULTS_FILE, Folder, LINKS_FILE, NODES_FILE, RUNS_FILE};
use crate::metric::Metric;
use crate::parameter::{Parameter, Unit};
use crate::record::{
    Exact, FaultRecord, FinishedRun, LinkRecord, NodeRecord, RunRecord, copy_spool,
};
use crate::run::EventsFile;
use crate::sample::millis;
use crate::summary::Breakdown;

/// The first columns of each file but `events.csv`.
const KEY_HEADER: [&str; 4] = ["run", "variant", "seed", "repeat"];

/// A column's name, and the function that gives its cell.
type Column<Row> = (&'static str, fn(&Row) -> String);

const RUN_COLUMNS: [Column<RunRecord>; 14] = [
    ("readings", |run| run.reading_count.to_string()),
    ("events", |run| run.event_count.to_string()),
    ("lost", |run| {
        (run.undelivered_count + run.differing_count).to_string()
    }),
    ("undelivered", |run| run.undelivered_count.to_string()),
    ("differing", |run| run.differing_count.to_string()),
    ("raises", |run| run.raise_count.to_string()),
    ("missed", |run| run.missed_count.to_string()),
    ("spurious", |run| run.spurious_count.to_string()),
    ("uplink_bytes", |run| run.uplink_bytes.to_string()),
    ("energy_j", |run| decimal(run.value(Metric::EnergyJ, None))),
    ("kept_pace", |run| run.has_kept_pace.to_string()),
    ("stall_max_ms", |run| decimal(Some(millis(run.stall_ns)))),
    ("stalled_ms", |run| decimal(Some(millis(run.stalled_ns)))),
    // Without the prefix, a reader could take some digests for numbers.
    ("readings_digest", |run| {
        format!("x{:016x}", run.readings_digest)
    }),
];

const NODE_COLUMNS: [Column<NodeRecord>; 5] = [
    ("node", |node| text_cell(&node.node)),
    ("steps", |node| node.step_count.to_string()),
    ("busy_share", |node| exact(Some(node.busy_share))),
    ("queue_max", |node| node.queue_max.to_string()),
    ("energy_j", |node| exact(node.energy_j)),
];

const LINK_COLUMNS: [Column<LinkRecord>; 6] = [
    ("node", |link| text_cell(&link.node)),
    ("up_bytes", |link| link.up_bytes.to_string()),
    ("down_bytes", |link| link.down_bytes.to_string()),
    ("up_messages", |link| link.up_messages.to_string()),
    ("down_messages", |link| link.down_messages.to_string()),
    ("busy_share", |link| exact(link.busy_share)),
];

const FAULT_COLUMNS: [Column<FaultRecord>; 8] = [
    ("event", |fault| text_cell(&fault.event)),
    ("churn", |fault| fault.is_churn.to_string()),
    ("planned_start_s", |fault| {
        seconds(Some(fault.planned_ns.start))
    }),
    ("planned_end_s", |fault| seconds(Some(fault.planned_ns.end))),
    ("start_s", |fault| {
        seconds(fault.happened_ns.as_ref().map(|ns| ns.start))
    }),
    ("end_s", |fault| {
        seconds(fault.happened_ns.as_ref().map(|ns| ns.end))
    }),
    ("settled_ms", |fault| decimal(fault.settled_ns.map(millis))),
    ("failover_ms", |fault| {
        decimal(fault.failover_ns.map(millis))
    }),
];

fn decimal(number: Option<f64>) -> String {
    number.map_or_else(String::new, |number| format!("{number:.6}"))
}

fn exact(number: Option<Exact>) -> String {
    decimal(number.map(|number| number.0))
}

fn seconds(nanos: Option<u64>) -> String {
    decimal(nanos.map(|nanos| nanos as f64 / 1e9))
}

/// Puts an apostrophe before whatever a spreadsheet could take for a formula, also if it splits rows
/// at semicolons or tabs.
pub fn text_cell(text: &str) -> String {
    if text.parse::<f64>().is_ok_and(f64::is_finite) {
        return text.to_owned();
    }
    let (mut cell, mut is_start) = (String::new(), true);
    for letter in text.chars() {
        if is_start && "=+-@".contains(letter) {
            cell.push('\'');
        }
        cell.push(letter);
        is_start = ",;\t\r\n".contains(letter) || (is_start && " \"".contains(letter));
    }
    cell
}

/// The last columns of each file: each parameter as it is written, and as a number if it has a unit.
/// The prefix keeps a parameter named `seed` or `node` apart from those columns.
pub struct ParameterColumns(Vec<(Parameter, Option<String>)>);

impl ParameterColumns {
    pub fn new(sweep: &ValidSweep) -> Self {
        let parameters = Parameter::all(sweep);
        let names = Vec::from_iter(parameters.iter().map(|one| one.name.clone()));
        let with_unit = |parameter: Parameter| {
            let suffix = match parameter.quantities {
                Some((Unit::Milliseconds, _)) => Some("ms"),
                Some((Unit::BitsPerSecond, _)) => Some("bit_per_s"),
                Some((Unit::Percent, _)) => Some("percent"),
                Some((Unit::None, _)) | None => None,
            };
            let name = suffix.map(|suffix| format!("{}_{suffix}", parameter.name));
            (parameter, name.filter(|name| !names.contains(name)))
        };
        ParameterColumns(parameters.into_iter().map(with_unit).collect())
    }

    fn header(&self) -> impl Iterator<Item = String> {
        let names =
            (self.0.iter()).flat_map(|(one, with_unit)| [Some(&one.name), with_unit.as_ref()]);
        names.flatten().map(|name| format!("param_{name}"))
    }

    pub fn cells(&self, point: &Point) -> Vec<String> {
        let mut cells = Vec::new();
        for (parameter, with_unit) in &self.0 {
            let index = parameter.index_at(point);
            cells.push(text_cell(&parameter.values[index]));
            if let (Some((_, numbers)), Some(_)) = (&parameter.quantities, with_unit) {
                cells.push(numbers[index].to_string());
            }
        }
        cells
    }
}

/// The files that grow with each run.
pub struct RunFiles<'a> {
    sweep: &'a ValidSweep,
    parameter_columns: ParameterColumns,
}

impl<'a> RunFiles<'a> {
    /// Creates the files with their headers.
    pub fn create(sweep: &'a ValidSweep, folder: &Folder) -> Result<Self, RunError> {
        let parameter_columns = ParameterColumns::new(sweep);
        let delays = Metric::DELAYS.map(|metric| format!("{}_ms", metric.name()));
        let of_delays = ["simulated", "samples"]
            .map(str::to_owned)
            .into_iter()
            .chain(delays);
        for (file, header) in [
            (EVENTS_FILE, EventsFile::HEADER.map(str::to_owned).to_vec()),
            (
                RUNS_FILE,
                [header(&RUN_COLUMNS), of_delays.collect()].concat(),
            ),
            (NODES_FILE, header(&NODE_COLUMNS)),
            (LINKS_FILE, header(&LINK_COLUMNS)),
            (FAULTS_FILE, header(&FAULT_COLUMNS)),
        ] {
            let header = header.into_iter().chain(parameter_columns.header());
            append_rows(folder, file, [header.collect()].into_iter())?;
        }
        folder.write(TRACE_FILE, "")?;
        Ok(RunFiles {
            sweep,
            parameter_columns,
        })
    }

    /// `runs.csv` gets its row last, so the other files have every run that it lists.
    pub fn add(
        &self,
        folder: &Folder,
        finished: &FinishedRun,
        delays: Option<&Breakdown>,
    ) -> Result<(), RunError> {
        let (run, record) = (finished.run, &finished.record);
        if let Some(spools) = &finished.spools {
            folder.append(EVENTS_FILE, |file| copy_spool(&spools.events, file))?;
            folder.append(TRACE_FILE, |file| copy_spool(&spools.spans, file))?;
        }
        let key = [
            run.number.to_string(),
            text_cell(run.variant_name(self.sweep)),
            run.seed.to_string(),
            run.repeat.to_string(),
        ];
        let parameters = self.parameter_columns.cells(run.point_in(self.sweep));
        let row = |own: Vec<String>| [&key[..], &own, &parameters].concat();
        let nodes = record.nodes.iter().map(|one| cells(&NODE_COLUMNS, one));
        append_rows(folder, NODES_FILE, nodes.map(row))?;
        let links = record.links.iter().map(|one| cells(&LINK_COLUMNS, one));
        append_rows(folder, LINKS_FILE, links.map(row))?;
        let faults = record.faults.iter().map(|one| cells(&FAULT_COLUMNS, one));
        append_rows(folder, FAULTS_FILE, faults.map(row))?;

        let mut own = cells(&RUN_COLUMNS, record);
        own.push((self.sweep.clock() == ClockKind::Virtual).to_string());
        own.push(delays.map_or(0, |delays| delays.samples).to_string());
        own.extend(Metric::DELAYS.map(|metric| decimal(record.value(metric, delays))));
        append_rows(folder, RUNS_FILE, [row(own)].into_iter())
    }
}

fn header<Row>(columns: &[Column<Row>]) -> Vec<String> {
    let own = columns.iter().map(|(name, _)| *name);
    KEY_HEADER
        .into_iter()
        .chain(own)
        .map(str::to_owned)
        .collect()
}

fn cells<Row>(columns: &[Column<Row>], row: &Row) -> Vec<String> {
    columns.iter().map(|(_, cell)| cell(row)).collect()
}

fn append_rows(
    folder: &Folder,
    name: &str,
    mut rows: impl Iterator<Item = Vec<String>>,
) -> Result<(), RunError> {
    folder.append(name, |file| {
        let mut writer = csv::Writer::from_writer(file);
        rows.try_for_each(|row| writer.write_record(row))?;
        writer.flush()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_formula_gets_an_apostrophe_and_a_number_does_not() {
        assert_eq!(
            ["=1+1", "a; @b", "-5ms", "-5", "floor-1"].map(text_cell),
            ["'=1+1", "a; '@b", "'-5ms", "-5", "floor-1"]
        );
    }
}

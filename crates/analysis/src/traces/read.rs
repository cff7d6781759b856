//! Reads the input files and groups their contents into runs.

use rustc_hash::FxHashMap;

use super::context::{Context, Request, quoted};
use super::format::Format;
use super::log::{Log, by_time};
use super::model::{Symbols, Trace, Traces};
use super::record::{Record, extent};
use super::spans::{RunName, Spans};
use super::table::Table;
use super::{Text, TraceError, connections, contacts, ns2, positions, snapshots, sumo};

/// The records of one file, or of several files that continue each other.
struct Part {
    file: String,
    format: Format,
    /// The records are sorted by time.
    records: Vec<Record>,
}

/// Reads all files. The spans of all files are pooled and then split into runs. Files of any other
/// format form one run if they follow each other in time, and otherwise one run each.
pub(crate) fn read(
    texts: impl IntoIterator<Item = Text>,
    request: &Request,
) -> Result<Traces, TraceError> {
    let mut context = Context::new(request);
    let (mut parts, mut spans, mut span_file) = (Vec::new(), Spans::default(), None);
    let mut has_positions = false;
    for mut text in texts {
        let file = text.name().to_owned();
        let format = Format::of(text.start(), request);
        let format = format.map_err(|message| TraceError::new(&file, None, message))?;
        has_positions |= format.has_positions();
        let context = &mut context;
        let table = format.is_table().then(|| Table::of(text.start()));
        if let Some(number) = table.and_then(|table| table.ambiguous_number(text.start())) {
            let warning = format!(
                "{} is read as a decimal fraction; if it has a thousands separator, save \
                 the file without such separators",
                quoted(number)
            );
            context.warn(&file, warning);
        }
        let records = match format {
            Format::Otlp | Format::Jaeger => {
                spans.read(&mut text, format, context)?;
                span_file.get_or_insert_with(|| file.clone());
                None
            }
            Format::Snapshots => Some(snapshots::read(&mut text, context)?),
            Format::Sumo => Some(sumo::read(&mut text, context)?),
            Format::Ns2 => Some(ns2::read(&mut text, context)?),
            Format::BonnMotion { dimensions } => {
                Some(positions::read_bonnmotion(&mut text, dimensions, context)?)
            }
            Format::OnePositions => Some(positions::read_one(&mut text, context)?),
            Format::OneEvents => Some(connections::read(&mut text, context)?),
            Format::Contacts => Some(contacts::read(&mut text, context)?),
        };
        if text.is_legacy() {
            context.warn(&file, "the file is not UTF-8, and is read as Windows-1252");
        }
        match records {
            Some(records) if records.is_empty() => context.warn(&file, "the file names no node"),
            Some(records) => parts.push(Part::new(file, format, records)),
            None => {}
        }
    }
    if !request.ranges.is_empty() && !has_positions {
        let warning = "`ranges` has no effect, since the input holds links and no positions";
        context.traces.warnings.push(warning.to_owned());
    }

    if let Some(file) = span_file {
        for (name, log) in spans.into_logs(&mut context) {
            add_run(&file, name, Ok(log), &mut context)?;
        }
    }
    for part in join_consecutive(parts) {
        let file = part.file.clone();
        let log = part.into_log(&mut context);
        let name = RunName::from([("file".to_owned(), file.clone())]);
        add_run(&file, name, log, &mut context)?;
    }
    if let [only] = &mut context.traces.runs[..] {
        only.run.clear();
    }
    Ok(context.traces)
}

fn add_run(
    file: &str,
    name: RunName,
    log: Result<Log, String>,
    context: &mut Context<'_>,
) -> Result<(), TraceError> {
    let failed = |message| TraceError::new(file, None, message);
    let log = log.map_err(failed)?;
    let (start, end) = (log.start_seconds, log.end_seconds);
    let Some(mut trace) = log.into_trace(context).map_err(failed)? else {
        context.warn(file, format!("the run starts at {start} s, after `until`"));
        return Ok(());
    };
    if context.request.from_seconds.is_some() && trace.configurations() == 1 {
        let from = trace.times_seconds[0];
        if from > end {
            context.warn(file, format!("the run ends at {end} s, before `from`"));
        }
    }
    if let Some([one, other]) = case_collision(&trace, &context.traces.symbols) {
        context.warn(file, format!("{one} and {other} are read as two nodes"));
    }
    trace.run = name;
    context.traces.runs.push(trace);
    Ok(())
}

/// Returns the quoted names of two nodes that differ only in case, if there are any.
fn case_collision(trace: &Trace, symbols: &Symbols) -> Option<[String; 2]> {
    let mut seen = FxHashMap::default();
    let mut names = trace.names.iter().map(|&name| symbols.text(name));
    names.find_map(|name| Some([seen.insert(name.to_lowercase(), name)?, name].map(quoted)))
}

/// Concatenates the files of each format, provided that none of them overlap in time.
fn join_consecutive(mut parts: Vec<Part>) -> Vec<Part> {
    let start = |part: &Part| extent(&part.records).0;
    parts.sort_by(|a, b| a.format.cmp(&b.format).then(by_time(start(a), start(b))));
    let mut runs: Vec<Part> = Vec::new();
    for group in parts.chunk_by_mut(|a, b| a.format == b.format) {
        let is_series = group.windows(2).all(|two| {
            let (first, last) = extent(&two[0].records);
            first < start(&two[1]) && last <= start(&two[1])
        });
        for (number, part) in group.iter_mut().enumerate() {
            match runs.last_mut() {
                Some(run) if is_series && number > 0 => run.records.append(&mut part.records),
                _ => runs.push(Part {
                    file: part.file.clone(),
                    format: part.format,
                    records: std::mem::take(&mut part.records),
                }),
            }
        }
    }
    runs
}

impl Part {
    fn new(file: String, format: Format, mut records: Vec<Record>) -> Part {
        // A file that lists the newest rows first also has the rows of each instant in reverse.
        let (first, last) = extent(&records);
        if first > last && records.is_sorted_by(|a, b| a.seconds >= b.seconds) {
            records.reverse();
        }
        records.sort_by(|a, b| by_time(a.seconds, b.seconds));
        Part {
            file,
            format,
            records,
        }
    }

    fn into_log(self, context: &mut Context<'_>) -> Result<Log, String> {
        let (file, records) = (&self.file, self.records);
        match self.format {
            Format::Ns2 => ns2::log(records, file, context),
            Format::BonnMotion { .. } => positions::log_waypoints(&records, context),
            Format::Sumo | Format::OnePositions => positions::log_samples(&records, file, context),
            Format::OneEvents => Ok(connections::log(records, context)),
            Format::Contacts => Ok(contacts::log(&records, file, context)),
            Format::Snapshots | Format::Otlp | Format::Jaeger => Ok(snapshots::log(records)),
        }
    }
}

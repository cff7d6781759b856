//! The flags that describe recordings, and the functions that read recordings for a command.

use std::path::PathBuf;

use leafward_engine::Reading;
use leafward_recording::{
    DateOrder, DecimalMark, Merge, Options, Reader, RecordedSensor, RecordingError, TimeUnit,
    Warnings, Zone, list_files,
};

use crate::files::total_bytes;
use crate::output::{self, Progress};

#[derive(clap::Args, Clone)]
pub struct RecordingArgs {
    /// The time zone of recorded times that state none, such as Europe/Paris or +01:00 [default:
    /// UTC]
    #[arg(
        long,
        value_name = "ZONE",
        allow_hyphen_values = true,
        help_heading = "Recordings"
    )]
    time_zone: Option<Zone>,
    /// The order of day and month, if a file is ambiguous: dmy, mdy or ymd
    #[arg(long, value_name = "ORDER", help_heading = "Recordings")]
    date_order: Option<DateOrder>,
    /// The unit of numeric times: s, ms, us, ns or spreadsheet [default: inferred from their size]
    #[arg(long, value_name = "UNIT", help_heading = "Recordings")]
    time_unit: Option<TimeUnit>,
    /// The decimal mark, if numbers such as 1,234 are ambiguous: point or comma
    #[arg(long, value_name = "MARK", help_heading = "Recordings")]
    decimal_mark: Option<DecimalMark>,
}

impl RecordingArgs {
    fn reader(&self, sensors: &[RecordedSensor]) -> Reader {
        let options = Options {
            time_zone: self.time_zone.clone(),
            date_order: self.date_order,
            time_unit: self.time_unit,
            decimal_mark: self.decimal_mark,
            ..Options::default()
        };
        Reader::new(sensors, options)
    }

    /// Returns the readings of the files and folders, sorted by time, and prints the warnings.
    pub fn read(
        &self,
        paths: &[PathBuf],
        sensors: &[RecordedSensor],
    ) -> anyhow::Result<Vec<Reading>> {
        let reader = self.reader(sensors);
        with_files(paths, |files, warnings, on_progress| {
            reader.read_all(files, warnings, on_progress)
        })
    }

    /// Like [`Self::read`], but returns a stream, which does not hold all readings in memory.
    pub fn merge(&self, paths: &[PathBuf], sensors: &[RecordedSensor]) -> anyhow::Result<Merge> {
        let reader = self.reader(sensors);
        with_files(paths, |files, warnings, on_progress| {
            reader.merge(files, warnings, on_progress)
        })
    }
}

fn with_files<T>(
    paths: &[PathBuf],
    read: impl FnOnce(&[PathBuf], &mut Warnings, &mut dyn FnMut(u64)) -> Result<T, RecordingError>,
) -> anyhow::Result<T> {
    let mut warnings = Warnings::default();
    let files = list_files(paths, &mut warnings)?;
    let mut progress = Progress::new("Reading bytes", total_bytes(&files));
    let outcome = read(&files, &mut warnings, &mut |bytes| {
        progress.advance(bytes as usize)
    })?;
    drop(progress);
    for message in warnings.messages() {
        output::warn(message);
    }
    Ok(outcome)
}

//! Detects the tables of several devices in one file, when nothing but a repeated header parts them.

use leafward_engine::Time;

use crate::error::RecordingError;
use crate::rows::Rows;
use crate::warnings::{Kind, Warnings};

/// Each check is a pass over the earlier rows.
const CHECKS_MAX: u32 = 4;

/// The part of a file above its latest header.
#[derive(Clone, Copy)]
struct Earlier {
    period: (Time, Time),
    /// The index and the line of the first row below that header.
    end: (u64, u64),
}

#[derive(Default)]
pub(crate) struct Sections {
    period: Option<(Time, Time)>,
    header_count: u64,
    /// This is `None` once the current section has been checked.
    earlier: Option<Earlier>,
    check_count: u32,
}

impl Sections {
    /// Notes the current row. If it falls into the period of the earlier sections, returns the index
    /// of the row after them.
    pub fn add(&mut self, rows: &Rows<'_>, time: Time) -> Option<u64> {
        if rows.repeated_header_count != self.header_count && self.check_count < CHECKS_MAX {
            self.header_count = rows.repeated_header_count;
            let end = (rows.index, rows.line);
            self.earlier = self.period.map(|period| Earlier { period, end });
        }
        let (first, last) = self.period.unwrap_or((time, time));
        self.period = Some((first.min(time), last.max(time)));
        let Earlier { period, end } = self.earlier?;
        (period.0 < time && time < period.1).then_some(end.0)
    }

    pub fn skip_check(&mut self) {
        self.earlier = None;
    }

    /// Warns unless an earlier section has the current row's time too, as exports that overlap do.
    /// Call it if `add` returned an index, and the row has a key from before that index.
    pub fn check(
        &mut self,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<(), RecordingError> {
        let Some(Earlier {
            end: (index, line), ..
        }) = self.earlier.take()
        else {
            return Ok(());
        };
        self.check_count += 1;
        let mut is_shared = false;
        rows.scan_ahead(|row| {
            is_shared = row.index < index && row.time == rows.time;
            row.index < index && !is_shared
        })?;
        if !is_shared {
            warnings.add(Kind::MixedSeries, "", rows.path(), Some(line), || {
                "the rows under this repeated header have other times in the same period as those \
                 above it, and go to the same sensors; if they are of another device, split the \
                 file here"
                    .to_owned()
            });
        }
        Ok(())
    }
}

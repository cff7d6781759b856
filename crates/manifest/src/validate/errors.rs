//! Collects the errors of one object, and has the checks that many fields share.

use std::ops::RangeInclusive;
use std::time::Duration;

use leafward_api::limits::ERRORS_MAX;
use leafward_api::{ConfigMapKey, DurationText, FieldError, FieldPath, TextPosition};
use leafward_engine::TextError;

/// The errors of one object, up to [`ERRORS_MAX`]. A check adds its error and lets validation
/// continue, so that one pass finds every error.
#[derive(Default)]
pub(super) struct Errors(pub Vec<FieldError>);

impl Errors {
    pub fn push(&mut self, error: FieldError) {
        match self.0.len() {
            ..ERRORS_MAX => self.0.push(error),
            ERRORS_MAX => {
                let message = format!("only the first {ERRORS_MAX} errors are listed");
                self.0.push(FieldError::new(error.path, message));
            }
            _ => {}
        }
    }

    pub fn add(&mut self, path: FieldPath, message: impl Into<String>) {
        self.push(FieldError::new(path, message));
    }

    /// Adds an error together with advice on how to correct it.
    pub fn advise(
        &mut self,
        path: FieldPath,
        message: impl Into<String>,
        advice: impl Into<String>,
    ) {
        self.push(FieldError::new(path, message).suggest(advice));
    }

    /// Returns whether further errors would be dropped, so that a caller can skip costly checks.
    pub fn is_full(&self) -> bool {
        self.0.len() > ERRORS_MAX
    }

    /// Returns the value of `outcome`, or adds its error.
    pub fn ok<T>(&mut self, outcome: Result<T, FieldError>) -> Option<T> {
        outcome.map_err(|error| self.push(error)).ok()
    }

    /// Parses an optional duration.
    pub fn duration(&mut self, text: &Option<DurationText>, path: FieldPath) -> Option<Duration> {
        self.ok(text.as_ref()?.parse(path))
    }

    /// Checks that an optional count is within `range`, which must not include negative numbers.
    pub fn count(
        &mut self,
        written: Option<i64>,
        range: RangeInclusive<i64>,
        path: FieldPath,
    ) -> Option<u64> {
        let count = written?;
        let message = match (*range.start(), *range.end()) {
            _ if range.contains(&count) => return Some(count as u64),
            (least, i64::MAX) => format!("{count} is below {least}"),
            (least, most) => format!("{count} is not between {least} and {most}"),
        };
        self.add(path, message);
        None
    }

    /// Checks that exactly one of the fields under `path` is set, and returns whether that is so.
    pub fn exactly_one(&mut self, path: &FieldPath, fields: &[(&str, bool)]) -> bool {
        let given = Vec::from_iter(fields.iter().filter(|(_, is_given)| *is_given));
        match given[..] {
            [_] => {}
            [] => {
                let choices = Vec::from_iter(fields.iter().map(|(name, _)| format!("`{name}`")));
                let message = format!("one of {} is needed", choices.join(", "));
                self.add(path.clone(), message);
            }
            [(first, _), (second, _), ..] => {
                let message = format!("`{second}` cannot go with `{first}`");
                self.advise(path.field(second), message, "keep one of them");
            }
        }
        given.len() == 1
    }

    /// Checks that `count` is at most `limit`, and returns whether that is so.
    pub fn within(&mut self, path: &FieldPath, count: usize, limit: usize, plural: &str) -> bool {
        if count > limit {
            let message = format!("{count} {plural} are over the limit of {limit}");
            self.add(path.clone(), message);
        }
        count <= limit
    }
}

/// Places an error that a parser found in the SPARQL or Turtle text of the field at `path`.
pub(super) fn error_in_text(
    path: FieldPath,
    error: TextError,
    config_map: Option<ConfigMapKey>,
) -> FieldError {
    let position = TextPosition {
        line: error.line,
        column: error.column,
        config_map: config_map.map(Box::new),
    };
    FieldError {
        position: Some(position),
        ..FieldError::advising(path, &error.message)
    }
}

//! Keeps the errors of one rule's expressions, and decides when they are news for the node's report.

use std::time::Duration;

use crate::Time;
use crate::expression::ExpressionErrors;

/// A report travels up the whole tree, so further errors change it no more often than this.
const REPORT_PAUSE: Duration = Duration::from_secs(10);
/// The trouble has ended when there has been no error for this long.
const OVER_AFTER: Duration = Duration::from_secs(600);

/// The errors of a rule's expressions on one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExpressionTrouble {
    pub is_ongoing: bool,
    pub count: u64,
    /// Describes the last error.
    pub description: String,
}

#[derive(Clone, Default)]
pub(crate) struct ErrorLog(Option<Box<Log>>);

#[derive(Clone)]
struct Log {
    errors: ExpressionErrors,
    shows_values: bool,
    last_at: Time,
    is_ongoing: bool,
    has_news: bool,
    reported_at: Time,
}

impl ErrorLog {
    /// `shows_values` says whether the operands may leave the node.
    pub fn add(
        &mut self,
        errors: ExpressionErrors,
        shows_values: impl FnOnce() -> bool,
        now: Time,
    ) {
        if errors.get().is_none() {
            return;
        }
        let (mut all, reported_at) = (self.0.take())
            .map_or((ExpressionErrors::default(), Time::MIN), |log| {
                (log.errors, log.reported_at)
            });
        all.append(errors);
        self.0 = Some(Box::new(Log {
            errors: all,
            shows_values: shows_values(),
            last_at: now,
            is_ongoing: true,
            has_news: true,
            reported_at,
        }));
    }

    /// Returns when `review` next has news.
    pub fn review_at(&self) -> Option<Time> {
        let log = self.0.as_ref()?;
        if log.has_news {
            return Some(log.reported_at + REPORT_PAUSE);
        }
        log.is_ongoing.then(|| log.last_at + OVER_AFTER)
    }

    /// Returns whether the node should report again.
    pub fn review(&mut self, now: Time) -> bool {
        let due = self.review_at();
        let Some(log) = &mut self.0 else {
            return false;
        };
        // The clock may have been set back.
        let is_due = due.is_some_and(|due| due <= now || now < log.reported_at);
        if is_due {
            log.last_at = log.last_at.min(now);
            (log.has_news, log.reported_at) = (false, now);
            log.is_ongoing = now < log.last_at + OVER_AFTER;
        }
        is_due
    }

    pub fn trouble(&self) -> Option<ExpressionTrouble> {
        let log = self.0.as_ref()?;
        let (count, last) = log.errors.get()?;
        Some(ExpressionTrouble {
            is_ongoing: log.is_ongoing,
            count,
            description: last.describe(log.shows_values),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Value;
    use crate::expression::ExpressionError;

    #[test]
    fn errors_are_reported_at_once_and_then_at_a_bounded_rate_until_they_end() {
        let (mut log, mut reported) = (ErrorLog::default(), Vec::new());
        for second in 0..700 {
            let (mut errors, now) = (ExpressionErrors::default(), Time::from_seconds(second));
            let error = || ExpressionError::in_aggregate("SUM".into(), Value::string("a"));
            errors.add((second <= 15).then(error));
            log.add(errors, || true, now);
            if log.review(now) {
                let trouble = log.trouble().unwrap();
                reported.push((second, trouble.count, trouble.is_ongoing));
            }
        }
        let expected = [
            (0, 1, true),
            (10, 11, true),
            (20, 16, true),
            (615, 16, false),
        ];
        assert_eq!((&reported[..], log.review_at()), (&expected[..], None));
    }
}

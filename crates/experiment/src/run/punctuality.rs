//! Compares when the timed events happened with when they were planned.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use leafward_manifest::ValidScenario;

use crate::emulator::nanoseconds;
use crate::{timeline, units};

const LATENESS_MAX: Duration = Duration::from_millis(100);
/// Only the latest events are named, because churn may make thousands.
const NAMED_MAX_EVENTS: usize = 5;

/// When each timed event began and ended, measured from the start of the workload.
#[derive(Default)]
pub struct Punctuality(BTreeMap<usize, Range<Duration>>);

impl Punctuality {
    /// Records one of an event's changes, from when it took effect until every agent knew of it.
    pub fn record(&mut self, event: usize, change: Range<Duration>) {
        let period = self.0.entry(event).or_insert(change.clone());
        *period = period.start.min(change.start)..period.end.max(change.end);
    }

    /// An event without changes is a part of the workload, so it happened as planned.
    pub fn happened_ns(&self, scenario: &ValidScenario) -> BTreeMap<usize, Range<u64>> {
        let periods = scenario.events.iter().enumerate().map(|(index, event)| {
            let planned = || timeline::period(event, scenario.duration);
            let period = self.0.get(&index).cloned().unwrap_or_else(planned);
            (index, nanoseconds(period.start)..nanoseconds(period.end))
        });
        periods.collect()
    }

    pub fn warnings(&self, scenario: &ValidScenario) -> Vec<String> {
        let mut late = Vec::new();
        for (&index, happened) in &self.0 {
            let event = &scenario.events[index];
            let planned = timeline::period(event, scenario.duration);
            if let Some((lateness, how)) = describe_lateness(&planned, happened) {
                let (what, at) = (
                    timeline::describe(&event.action),
                    units::exact_duration(event.at),
                );
                late.push((lateness, format!("the timed event `{what}` at {at} {how}")));
            }
        }
        late.sort_by_key(|event| std::cmp::Reverse(event.0));
        let other_count = late.len().saturating_sub(NAMED_MAX_EVENTS) as u64;
        let others = (other_count > 0).then(|| {
            let (events, limit) = (
                units::counted(other_count, "more timed event"),
                units::exact_duration(LATENESS_MAX),
            );
            format!("{events} began or ended over {limit} late")
        });
        let named = late.into_iter().take(NAMED_MAX_EVENTS);
        named.map(|(_, warning)| warning).chain(others).collect()
    }
}

/// Returns the greater lateness of the two ends and its description, if it is over the limit.
fn describe_lateness(
    planned: &Range<Duration>,
    happened: &Range<Duration>,
) -> Option<(Duration, String)> {
    let ends = [
        ("began", happened.start.saturating_sub(planned.start)),
        ("ended", happened.end.saturating_sub(planned.end)),
    ];
    let late = || ends.iter().filter(|(_, lateness)| *lateness > LATENESS_MAX);
    let phrases = late().map(|(verb, lateness)| {
        format!(
            "{verb} {} late",
            units::delay(lateness.as_secs_f64() * 1000.0)
        )
    });
    let lateness = late().map(|(_, lateness)| *lateness).max()?;
    Some((lateness, Vec::from_iter(phrases).join(" and ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_end_that_is_over_100_ms_late_is_named() {
        let ms = Duration::from_millis;
        let describe = |start, end| {
            describe_lateness(&(ms(1000)..ms(2000)), &(ms(start)..ms(end))).map(|(_, how)| how)
        };
        assert_eq!(describe(1100, 2100), None);
        assert_eq!(describe(1001, 2250).unwrap(), "ended 250 ms late");
        assert_eq!(
            describe(1101, 2300).unwrap(),
            "began 101 ms late and ended 300 ms late"
        );
    }
}

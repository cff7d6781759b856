//! Checks a variant's results against the Scenario's `expect`.

use leafward_manifest::scenario::Expectations;

use crate::summary::VariantResult;
use crate::units;

/// Returns a message, with the measured value, for each expectation that is not met.
pub fn find_failures(expect: &Expectations, result: &VariantResult) -> Vec<String> {
    let measured = result.delay_ms;
    let delays = [
        ("p50", expect.p50, measured.map(|delay| delay.p50)),
        ("p90", expect.p90, measured.map(|delay| delay.p90)),
        ("p99", expect.p99, measured.map(|delay| delay.p99)),
        ("max", expect.max, measured.map(|delay| delay.max)),
    ];
    let mut failures = Vec::new();
    for (name, limit, found_ms) in delays {
        let Some(limit) = limit else { continue };
        let expected = units::exact_duration(limit);
        match found_ms {
            None => failures.push(format!(
                "{name} should be at most {expected}, but there are no samples"
            )),
            Some(ms) if ms > limit.as_secs_f64() * 1000.0 => failures.push(format!(
                "{name} is {}, over the expected {expected}",
                units::delay(ms)
            )),
            Some(_) => {}
        }
    }
    match expect.lost {
        Some(limit) if result.lost > limit => failures.push(format!(
            "lost is {}, over the expected {limit}: {} undelivered, and {} unlike a central evaluation",
            result.lost,
            units::counted(result.undelivered, "event"),
            units::counted(result.differing, "conclusion"),
        )),
        // A run without events proves nothing about losses.
        Some(limit) if result.samples == 0 => failures.push(format!(
            "lost should be at most {limit}, but there are no samples"
        )),
        _ => {}
    }
    let raises = units::counted(result.raises.unwrap_or(0), "raise");
    for (name, limit, found) in [
        ("missed", expect.missed, result.missed),
        ("spurious", expect.spurious, result.spurious),
    ] {
        match limit.zip(found) {
            Some((limit, found)) if found > limit => failures.push(format!(
                "{name} is {found}, over the expected {limit}; a central evaluation makes {raises}"
            )),
            Some((limit, _)) if result.samples == 0 => failures.push(format!(
                "{name} should be at most {limit}, but there are no samples"
            )),
            _ => {}
        }
    }
    failures
}

/// Returns a warning if the variant has missed raises, and no expectation sets a limit on them.
pub fn warn_of_missed(expect: &Expectations, result: &VariantResult) -> Option<String> {
    let missed = (result.missed).filter(|missed| *missed > 0 && expect.missed.is_none())?;
    Some(format!(
        "the application missed {} of the {} that a central evaluation makes; `expect: {{missed: N}}` sets a limit",
        units::count(missed),
        units::counted(result.raises?, "raise")
    ))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::summary::Percentiles;

    #[test]
    fn a_limit_may_be_reached_and_no_samples_is_a_failure() {
        let expect = Expectations {
            p50: Some(Duration::from_millis(2)),
            p99: Some(Duration::from_millis(100)),
            lost: Some(0),
            ..Expectations::default()
        };
        let mut result = VariantResult::default();
        assert_eq!(
            find_failures(&expect, &result),
            [
                "p50 should be at most 2 ms, but there are no samples",
                "p99 should be at most 100 ms, but there are no samples",
                "lost should be at most 0, but there are no samples",
            ]
        );
        result.samples = 9;
        result.delay_ms = Some(Percentiles {
            p50: 2.0,
            p99: 140.2,
            ..Percentiles::default()
        });
        assert_eq!(
            find_failures(&expect, &result),
            ["p99 is 140 ms, over the expected 100 ms"]
        );
    }

    #[test]
    fn missed_raises_are_a_warning_unless_they_have_a_limit() {
        let result = VariantResult {
            samples: 9,
            raises: Some(27),
            missed: Some(22),
            spurious: Some(1),
            ..VariantResult::default()
        };
        let mut expect = Expectations::default();
        let warning = warn_of_missed(&expect, &result).unwrap();
        assert!(warning.starts_with("the application missed 22 of the 27 raises"));
        (expect.missed, expect.spurious) = (Some(21), Some(1));
        assert_eq!(warn_of_missed(&expect, &result), None);
        assert_eq!(
            find_failures(&expect, &result),
            ["missed is 22, over the expected 21; a central evaluation makes 27 raises"]
        );
    }
}

//! Confidence intervals. They use `libm`, whose results are the same on every machine.

use std::f64::consts::FRAC_PI_2;

const CONFIDENCE: f64 = 0.95;

/// A figure, with its 95% confidence interval if it has one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub interval: Option<[f64; 2]>,
}

impl Estimate {
    /// Returns the mean of independent values, with Student's t interval if there are several.
    pub fn of_mean(values: &[f64]) -> Option<Estimate> {
        let (value, count) = (mean(values)?, values.len() as f64);
        let interval = (values.len() > 1).then(|| {
            let squares = values.iter().map(|one| (one - value) * (one - value));
            let standard_error = (squares.sum::<f64>() / (count - 1.0) / count).sqrt();
            let margin = critical_t(values.len() - 1) * standard_error;
            [value - margin, value + margin].map(rounded)
        });
        Some(Estimate {
            value: rounded(value),
            interval,
        })
    }
}

pub fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

/// Rounds to six decimals, which for a delay in milliseconds is the clocks' resolution.
pub fn rounded(value: f64) -> f64 {
    // Adding zero turns a negative zero into a positive one.
    (value * 1e6).round() / 1e6 + 0.0
}

/// Returns the t for which Student's distribution has [`CONFIDENCE`] between -t and t.
fn critical_t(degrees: usize) -> f64 {
    let (mut low, mut high) = (0.0, FRAC_PI_2);
    for _ in 0..60 {
        let angle = (low + high) / 2.0;
        if central_probability(angle, degrees) < CONFIDENCE {
            low = angle;
        } else {
            high = angle;
        }
    }
    (degrees as f64).sqrt() * libm::tan(low)
}

/// Returns the probability between -t and t, where `angle` is atan(t / sqrt(degrees)). For whole
/// degrees of freedom, that is a finite series in the angle's cosine.
fn central_probability(angle: f64, degrees: usize) -> f64 {
    let (sine, cosine) = libm::sincos(angle);
    let is_odd = degrees % 2 == 1;
    let (mut term, mut sum) = (if is_odd { cosine } else { 1.0 }, 0.0);
    for power in (degrees % 2..degrees - 1).step_by(2) {
        sum += term;
        term *= cosine * cosine * (power + 1) as f64 / (power + 2) as f64;
    }
    if is_odd {
        (angle + sine * sum) / FRAC_PI_2
    } else {
        sine * sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn critical_values_are_those_of_the_tables() {
        assert_eq!(
            [1, 2, 3, 4, 9, 30, 999].map(|degrees| rounded(critical_t(degrees))),
            [
                12.706205, 4.302653, 3.182446, 2.776445, 2.262157, 2.042272, 1.962341
            ]
        );
    }

    #[test]
    fn one_value_has_no_interval_and_equal_values_have_an_empty_one() {
        let interval = |values: &[f64]| Estimate::of_mean(values).map(|found| found.interval);
        assert_eq!(interval(&[]), None);
        assert_eq!(interval(&[3.0]), Some(None));
        assert_eq!(interval(&[3.0, 3.0]), Some(Some([3.0, 3.0])));
        assert_eq!(interval(&[1.0, 3.0]), Some(Some([-10.706205, 14.706205])));
    }
}

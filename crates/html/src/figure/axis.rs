//! The ranges, scales and ticks of axes. They use `libm`, whose results are the same on every
//! machine.

/// An axis is logarithmic if its highest value is at least this many times its lowest.
const LOGARITHMIC_MIN_RATIO: f64 = 20.0;
/// The share of a logarithmic axis that lies between zero and the lowest positive value.
const ZERO_GAP: f64 = 0.1;
/// Smaller values count as zero, and larger ones as this value's inverse.
const SMALLEST: f64 = 1e-15;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scale {
    Linear,
    Logarithmic,
    /// Logarithmic, with a place for zero at the start.
    LogarithmicWithZero,
    /// The values are the indices of names.
    Names,
}

#[derive(Clone, Debug)]
pub struct Axis {
    title: String,
    scale: Scale,
    low: f64,
    high: f64,
    /// In ascending order. A minor tick has an empty label.
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// A linear axis from zero to a round value that is at least `high`.
    pub fn from_zero(title: &str, high: f64) -> Axis {
        Axis::linear(title, 0.0, high)
    }

    /// A linear axis from zero to exactly `high`.
    pub fn up_to(title: &str, high: f64) -> Axis {
        let mut axis = Axis::from_zero(title, high);
        axis.high = high.max(SMALLEST);
        axis.ticks.retain(|(value, _)| *value <= high * 1.0001);
        axis
    }

    /// An axis for values that are not negative. It is logarithmic if they are far apart, and
    /// otherwise begins at zero unless they are close together.
    pub fn fitting(title: &str, values: impl IntoIterator<Item = f64>) -> Axis {
        let (mut low, mut high, mut has_zero) = (f64::INFINITY, 0.0_f64, false);
        for value in values {
            if value >= SMALLEST {
                (low, high) = (low.min(value), high.max(value));
            } else {
                has_zero = true;
            }
        }
        if high / low >= LOGARITHMIC_MIN_RATIO {
            Axis::logarithmic(title, low, high, has_zero)
        } else if !has_zero && low > 0.7 * high && low < 0.999 * high {
            Axis::linear(title, low, high)
        } else {
            Axis::from_zero(title, high)
        }
    }

    /// An axis with a tick at each of the values, such as those of a parameter.
    pub fn through(title: &str, values: &[f64]) -> Axis {
        let mut values = values.to_vec();
        values.sort_by(f64::total_cmp);
        values.dedup();
        let low = values.first().copied().unwrap_or(0.0);
        let high = values.last().copied().unwrap_or(0.0);
        // Evenly spaced values, such as 1, 10, 20 and 30, read best on a linear scale.
        let is_crowded = |scale: fn(f64) -> f64| {
            let gaps = values.windows(2).map(|two| scale(two[1]) - scale(two[0]));
            gaps.fold(f64::INFINITY, f64::min) / (scale(high) - scale(low))
        };
        let is_logarithmic = low >= SMALLEST
            && high / low >= LOGARITHMIC_MIN_RATIO / 2.0
            && is_crowded(libm::log) > is_crowded(|value| value);
        let (scale, low, high) = if is_logarithmic {
            let margin = libm::pow(high / low, 0.05);
            (Scale::Logarithmic, low / margin, high * margin)
        } else {
            let margin = ((high - low) * 0.05).max(SMALLEST);
            (Scale::Linear, low - margin, high + margin)
        };
        let ticks = values.into_iter().map(|value| (value, label(value)));
        Axis::new(title, scale, low, high, ticks.collect())
    }

    /// An axis on which the value 0 stands for the first name, 1 for the second, and so on.
    pub fn of_names(title: &str, names: Vec<String>) -> Axis {
        let high = names.len() as f64 - 0.5;
        let ticks = (0..).map(f64::from).zip(names).collect();
        Axis::new(title, Scale::Names, -0.5, high, ticks)
    }

    fn new(title: &str, scale: Scale, low: f64, high: f64, ticks: Vec<(f64, String)>) -> Axis {
        Axis {
            title: title.to_owned(),
            scale,
            low,
            high,
            ticks,
        }
    }

    fn linear(title: &str, low: f64, high: f64) -> Axis {
        let high = if high >= SMALLEST { high } else { 1.0 }.min(1.0 / SMALLEST);
        let step = round_values().find(|step| (high - low) / step <= 5.0);
        let step = step.unwrap_or(high);
        let (first, last) = ((low / step).floor(), (high / step - 1e-9).ceil());
        let values = (first as i64..=last as i64).map(|index| index as f64 * step);
        let ticks = values.map(|value| (value, label(value))).collect();
        Axis::new(title, Scale::Linear, first * step, last * step, ticks)
    }

    fn logarithmic(title: &str, low: f64, high: f64, has_zero: bool) -> Axis {
        let below = round_values().take_while(|value| *value <= low).last();
        let low = below.unwrap_or(low);
        let high = round_values().find(|value| *value >= high).unwrap_or(high);
        let decade_count = libm::log10(high / low);
        let mut ticks = Vec::from_iter(has_zero.then(|| (0.0, "0".to_owned())));
        for power in -15..=15 {
            for digit in 1..if decade_count > 6.0 { 2 } else { 10 } {
                let value = f64::from(digit) * libm::pow(10.0, power.into());
                let has_label = match digit {
                    1 => power % (decade_count / 6.0).ceil() as i32 == 0,
                    2 | 5 => decade_count < 2.35,
                    _ => false,
                };
                if (low * 0.999..high * 1.001).contains(&value) {
                    ticks.push((value, String::from_iter(has_label.then(|| label(value)))));
                }
            }
        }
        let scale = if has_zero {
            Scale::LogarithmicWithZero
        } else {
            Scale::Logarithmic
        };
        Axis::new(title, scale, low, high, ticks)
    }

    /// Returns the position of `value`, from 0 to 1.
    pub(super) fn share(&self, value: f64) -> f64 {
        let within = value.max(self.low).min(self.high);
        let logarithmic = || libm::log(within / self.low) / libm::log(self.high / self.low);
        match self.scale {
            _ if self.high <= self.low => 0.5,
            Scale::Linear | Scale::Names => (within - self.low) / (self.high - self.low),
            Scale::Logarithmic => logarithmic(),
            Scale::LogarithmicWithZero if value < SMALLEST => 0.0,
            Scale::LogarithmicWithZero => ZERO_GAP + (1.0 - ZERO_GAP) * logarithmic(),
        }
    }

    pub(super) fn contains(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value)
    }

    pub(super) fn has_names(&self) -> bool {
        self.scale == Scale::Names
    }

    pub(super) fn title(&self) -> String {
        match self.scale {
            Scale::Linear | Scale::Names => self.title.clone(),
            Scale::Logarithmic | Scale::LogarithmicWithZero => format!("{}, log scale", self.title),
        }
    }

    /// Returns the position and the label of each tick.
    pub(super) fn ticks(&self) -> impl Iterator<Item = (f64, &str)> {
        let ticks = self.ticks.iter();
        ticks.map(|(value, label)| (self.share(*value), label.as_str()))
    }
}

/// Returns 1, 2 and 5 times each power of ten, in ascending order.
fn round_values() -> impl Iterator<Item = f64> {
    (-15..=15).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * libm::pow(10.0, power.into())))
}

/// Writes six significant digits at most, which hides the rounding errors of the ticks' values.
fn label(value: f64) -> String {
    let value: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if value == 0.0 || (1e-4..1e6).contains(&value.abs()) {
        value.to_string()
    } else {
        format!("{value:e}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: &Axis) -> String {
        let labels = axis.ticks().map(|(_, label)| label);
        Vec::from_iter(labels.filter(|label| !label.is_empty())).join(" ")
    }

    #[test]
    fn the_scale_suits_the_values() {
        for (values, expected) in [
            (&[][..], "0 0.2 0.4 0.6 0.8 1"),
            (&[0.0, 0.0], "0 0.2 0.4 0.6 0.8 1"),
            (&[5.0, 5.0], "0 1 2 3 4 5"),
            (&[21.0, 24.0], "21 22 23 24"),
            (&[30.0, 290.0], "0 100 200 300"),
            (&[0.3, 9.0], "0.2 0.5 1 2 5 10"),
            (&[0.0, 0.04, 1500.0], "0 0.1 1 10 100 1000"),
            (&[1e-6, 3e6], "1e-6 0.001 1 1000 1e6"),
        ] {
            assert_eq!(labels(&Axis::fitting("", values.to_vec())), expected);
        }
        let decades = Axis::fitting("", [1.0, 100.0]);
        assert_eq!(
            [1.0, 10.0, 1e3].map(|at| decades.share(at)),
            [0.0, 0.5, 1.0]
        );
    }

    #[test]
    fn a_parameter_is_logarithmic_only_if_that_spreads_its_values() {
        let scale = |values: &[f64]| Axis::through("", values).scale;
        assert_eq!(scale(&[1.0, 10.0, 100.0]), Scale::Logarithmic);
        assert_eq!(scale(&[1.0, 10.0, 20.0, 30.0]), Scale::Linear);
        assert_eq!(scale(&[0.0, 10.0, 1000.0]), Scale::Linear);
        assert_eq!(Axis::through("", &[7.0]).share(7.0), 0.5);
    }
}

//! A figure with a line for each variant over the values of one parameter.

use leafward_html::figure::{self, Axis, Estimate, Figure, Series};

use super::Results;
use super::plan::Slice;
use crate::metric::Metric;
use crate::parameter::{Parameter, Unit};

/// Returns `None` if the metric is unknown throughout, or is an amount that is always zero.
pub fn draw(
    results: &Results<'_>,
    parameter: &Parameter,
    slice: &Slice,
    metric: Metric,
) -> Option<Figure> {
    let (x_axis, positions) = axis(parameter);
    let points = &results.sweep.points;
    let position = |point: usize| positions[parameter.index_at(&points[point])];
    let mut order = slice.points.clone();
    order.sort_by(|a, b| position(*a).total_cmp(&position(*b)));
    let (y_title, divisor) = match metric {
        Metric::P50 => ("Median delay (ms)".to_owned(), 1.0),
        Metric::UplinkBytes => ("Uplink per run (kB)".to_owned(), 1e3),
        Metric::EnergyJ => ("Energy per run (J)".to_owned(), 1.0),
        Metric::Missed => ("Missed raises per run".to_owned(), 1.0),
        _ => (format!("{} delay (ms)", metric.name()), 1.0),
    };
    let series = points[0].scenario.variants.iter().map(|variant| {
        let estimate = |&point: &usize| {
            let mut all = results.at(Some(point)).iter().map(|one| &one.result);
            let found = all.find(|result| result.variant == variant.name);
            let found = found.and_then(|result| result.estimate(metric));
            Estimate {
                x: position(point),
                y: found.map(|found| found.value / divisor),
                interval: found.and_then(|found| Some(found.interval?.map(|end| end / divisor))),
            }
        };
        Series {
            name: &variant.name,
            points: order.iter().map(estimate).collect(),
        }
    });
    let series = Vec::from_iter(series);
    let mut values = series
        .iter()
        .flat_map(|one| &one.points)
        .filter_map(|one| one.y);
    if !values.any(|value| metric.is_delay() || value > 0.0) {
        return None;
    }
    let explanation = match results.summary.seeds.len() {
        0 | 1 => "One seed, so no intervals.".to_owned(),
        count => format!("Mean of {count} seeds, with its 95% confidence interval."),
    };
    let title = format!("{y_title} over {}", parameter.name);
    let caption = results.caption(&title, &slice.label, &explanation);
    Some(figure::lines(&caption, &x_axis, &y_title, &series))
}

/// Returns the axis, and the place on it of each of the parameter's values.
fn axis(parameter: &Parameter) -> (Axis, Vec<f64>) {
    let name = &parameter.name;
    let Some((unit, numbers)) = &parameter.quantities else {
        let positions = (0..parameter.values.len()).map(|index| index as f64);
        return (
            Axis::of_names(name, parameter.values.clone()),
            positions.collect(),
        );
    };
    let sizes = numbers.iter().map(|number| number.abs());
    let least = sizes
        .filter(|size| *size > 0.0)
        .fold(f64::INFINITY, f64::min);
    let (suffix, divisor) = match unit {
        Unit::None => ("", 1.0),
        Unit::Percent => (" (%)", 1.0),
        Unit::Milliseconds if least >= 1e3 => (" (s)", 1e3),
        Unit::Milliseconds => (" (ms)", 1.0),
        Unit::BitsPerSecond if least >= 1e5 => (" (Mbit/s)", 1e6),
        Unit::BitsPerSecond => (" (kbit/s)", 1e3),
    };
    let positions = Vec::from_iter(numbers.iter().map(|number| number / divisor));
    (
        Axis::through(&format!("{name}{suffix}"), &positions),
        positions,
    )
}

//! Charts with a line for each series.

use maud::html;

use super::canvas::{Area, Canvas, Px};
use super::style::Style;
use super::{Axis, Caption, Figure};

const PLOT_HEIGHT: f64 = 160.0;

pub struct Series<'a, Point> {
    pub name: &'a str,
    /// In ascending order of x.
    pub points: Vec<Point>,
}

#[derive(Clone, Copy)]
pub struct Estimate {
    pub x: f64,
    /// The line has a gap where there is no value.
    pub y: Option<f64>,
    pub interval: Option<[f64; 2]>,
}

fn frame<Point>(x_axis: &Axis, y_axis: &Axis, series: &[Series<'_, Point>]) -> (Canvas, Area) {
    let mut canvas = Canvas::default();
    let names = Vec::from_iter(series.iter().map(|one| one.name));
    canvas.legend(&names, |index, x, y| {
        let (style, path) = (Style(index), format!("M{} {}h23", Px(x), Px(y)));
        html! { (style.line(&path)) (style.marker(x + 11.5, y)) }
    });
    let area = canvas.plot(y_axis, PLOT_HEIGHT);
    canvas.y_axis(area, y_axis);
    canvas.y_title(area.y(0.5), y_axis);
    canvas.x_axis(area, x_axis);
    canvas.x_labels(area, x_axis);
    (canvas, area)
}

/// Draws a marker for each estimate, and an error bar for its interval.
pub fn lines(
    caption: &Caption,
    x_axis: &Axis,
    y_title: &str,
    series: &[Series<'_, Estimate>],
) -> Figure {
    let values = series.iter().flat_map(|one| &one.points).flat_map(|point| {
        // A lower bound near zero must not stretch a logarithmic axis.
        let bounds = point.y.zip(point.interval);
        let bounds = bounds.map(|(y, [low, high])| [low.max(y / 4.0), high]);
        point.y.into_iter().chain(bounds.into_iter().flatten())
    });
    let y_axis = Axis::fitting(y_title, values);
    let (mut canvas, area) = frame(x_axis, &y_axis, series);
    let y_of = |value| area.y(y_axis.share(value));
    for (index, one) in series.iter().enumerate() {
        let (style, mut path, mut command) = (Style(index), String::new(), 'M');
        for point in &one.points {
            let Some(value) = point.y else {
                command = 'M';
                continue;
            };
            let x = area.x(x_axis.share(point.x));
            path += &format!("{command}{} {}", Px(x), Px(y_of(value)));
            command = 'L';
            canvas.draw(style.marker(x, y_of(value)));
            if let Some([low, high]) = point.interval {
                let mut bar = format!("M{} {}V{}", Px(x), Px(y_of(low)), Px(y_of(high)));
                // A bar that runs off the axis has no cap there.
                for end in [low, high].into_iter().filter(|end| y_axis.contains(*end)) {
                    bar += &format!("M{} {}h5", Px(x - 2.5), Px(y_of(end)));
                }
                canvas.draw(style.thin_line(&bar));
            }
        }
        canvas.draw(style.line(&path));
    }
    canvas.finish(caption)
}

/// Draws step functions. Each point is a value, and the fraction of all values that do not exceed it.
pub fn distribution_functions(
    caption: &Caption,
    x_title: &str,
    y_title: &str,
    series: &[Series<'_, (f64, f64)>],
) -> Figure {
    const MARKER_COUNT: u32 = 3;
    let points = series.iter().flat_map(|one| &one.points);
    let x_axis = Axis::fitting(x_title, points.map(|(value, _)| *value));
    let (mut canvas, area) = frame(&x_axis, &Axis::from_zero(y_title, 1.0), series);
    let x_of = |value| area.x(x_axis.share(value));
    for (index, one) in series.iter().enumerate() {
        let Some(&(first, _)) = one.points.first() else {
            continue;
        };
        let style = Style(index);
        let mut path = format!("M{} {}", Px(x_of(first)), Px(area.bottom));
        let (mut last_x, mut last_y) = (x_of(first), area.bottom);
        for &(value, fraction) in &one.points {
            let (x, y) = (x_of(value), area.y(fraction));
            // Steps too small to see would only blur the dashes.
            if (x - last_x).min(last_y - y) > 1.0 || x - last_x > 3.0 || last_y - y > 3.0 {
                path += &format!("H{}V{}", Px(x), Px(y));
            } else {
                path += &format!("L{} {}", Px(x), Px(y));
            }
            (last_x, last_y) = (x, y);
        }
        canvas.draw(style.line(&path));
        // The series have their markers at different heights, in case their lines coincide.
        let offset = (index as f64 + 0.5) / series.len() as f64;
        for marker in 0..MARKER_COUNT {
            let height = (f64::from(marker) + offset) / f64::from(MARKER_COUNT);
            if let Some((value, _)) = one.points.iter().find(|(_, up_to)| *up_to >= height) {
                canvas.draw(style.marker(x_of(*value), area.y(height)));
            }
        }
    }
    canvas.finish(caption)
}

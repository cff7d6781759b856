//! Scatter plots of values over time, one above the other.

use std::collections::BTreeSet;
use std::ops::Range;

use maud::html;

use super::canvas::{Canvas, LINE_HEIGHT, Px, text_width};
use super::style::{FAINT_INK, FILLS};
use super::{Axis, Caption, Figure};

/// The points in one cell of a grid are drawn as one dot, which bounds the figure's size.
const COLUMN_COUNT: f64 = 170.0;
const CELL_HEIGHT: f64 = 1.5;

/// The named points of one plot, each with its time and its value.
pub struct Dots<'a> {
    pub name: &'a str,
    pub points: Vec<(f64, f64)>,
}

pub struct Timeline {
    pub axis: Axis,
    /// The periods to shade. Each gets its label above the plots, if there is room.
    pub periods: Vec<(Range<f64>, String)>,
}

pub fn scatter_plots(
    caption: &Caption,
    timeline: &Timeline,
    y_title: &str,
    plots: &[Dots<'_>],
) -> Figure {
    let points = plots.iter().flat_map(|plot| &plot.points);
    let y_axis = Axis::fitting(y_title, points.map(|(_, value)| *value));
    let height = (150.0 / plots.len() as f64).max(54.0);
    let mut canvas = Canvas::default();
    let mut areas = Vec::new();
    for plot in plots {
        let top = canvas.extend(LINE_HEIGHT - 2.0);
        if areas.is_empty() && !timeline.periods.is_empty() {
            canvas.extend(LINE_HEIGHT - 2.0);
        }
        let area = canvas.plot(&y_axis, height);
        canvas.heading(area.left, top + LINE_HEIGHT - 1.0, plot.name);
        let mut free_x = f64::NEG_INFINITY;
        for (period, label) in &timeline.periods {
            let [start, end] = [period.start, period.end].map(|at| area.x(timeline.axis.share(at)));
            canvas.draw(html! {
                rect x=(Px(start)) y=(Px(area.top)) width=(Px(end - start)) height=(Px(height)) fill="#f3e6d8" {}
            });
            let edge = format!("M{} {}v{}", Px(start), Px(area.top), Px(height));
            canvas.stroke(&edge, FAINT_INK, 0.5);
            if areas.is_empty() && start - text_width(label) / 2.0 >= free_x {
                canvas.text(start, area.top - 6.0, "middle", label);
                free_x = start + text_width(label) / 2.0 + 2.0;
            }
        }
        canvas.y_axis(area, &y_axis);
        canvas.x_axis(area, &timeline.axis);

        let row_count = (height / CELL_HEIGHT).round();
        let cells = plot.points.iter().map(|&(time, value)| {
            let column = (timeline.axis.share(time) * COLUMN_COUNT).round();
            (
                (y_axis.share(value) * row_count).round() as u32,
                column as u32,
            )
        });
        let cells = Vec::from_iter(BTreeSet::from_iter(cells));
        let mut path = String::new();
        for run in cells.chunk_by(|a, b| (a.0, a.1 + 1) == *b) {
            let x_of = |(_, column): (u32, u32)| Px(area.x(f64::from(column) / COLUMN_COUNT));
            let y = Px(area.y(f64::from(run[0].0) / row_count));
            path += &format!("M{} {y}H{}", x_of(run[0]), x_of(run[run.len() - 1]));
        }
        canvas.draw(html! {
            path d=(path) fill="none" stroke=(FILLS[0]) stroke-width="2" stroke-linecap="round" {}
        });
        areas.push(area);
    }
    if let (Some(first), Some(last)) = (areas.first(), areas.last()) {
        canvas.y_title((first.top + last.bottom) / 2.0, &y_axis);
        canvas.x_labels(*last, &timeline.axis);
    }
    canvas.finish(caption)
}

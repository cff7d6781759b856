//! Charts with a horizontal row for each name, so that long names stay legible.

use maud::{Markup, html};

use super::canvas::{Area, Canvas, LINE_HEIGHT, MARGIN, Px, shortened, text_width};
use super::style::{FILLS, INK};
use super::{Axis, Caption, Figure};

const ROW_HEIGHT: f64 = 17.0;
const BAR_HEIGHT: f64 = 11.0;
const NAME_MAX_WIDTH: f64 = 110.0;

/// Named rows, under a heading unless that is empty. A row without a value stays blank.
pub struct Group<'a, Row> {
    pub heading: String,
    pub rows: Vec<(&'a str, Option<Row>)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BoxPlot {
    pub whiskers: [f64; 2],
    pub quartiles: [f64; 3],
    pub max: f64,
}

pub struct StackedBar {
    pub parts: [f64; 3],
    /// The text after the bar, such as its total.
    pub label: String,
}

fn values<'a, Row>(groups: &'a [Group<'_, Row>]) -> impl Iterator<Item = &'a Row> {
    let rows = groups.iter().flat_map(|group| &group.rows);
    rows.filter_map(|(_, value)| value.as_ref())
}

/// Draws the names and the axis. Returns the plot's area, and each value with its middle height.
fn frame<'a, Row>(
    canvas: &mut Canvas,
    axis: &Axis,
    groups: &'a [Group<'_, Row>],
    right_room: f64,
) -> (Area, Vec<(f64, &'a Row)>) {
    let rows = || groups.iter().flat_map(|group| &group.rows);
    let widest = rows().map(|(name, _)| text_width(name)).fold(0.0, f64::max);
    let name_width = widest.min(NAME_MAX_WIDTH);
    let (mut last_area, mut places) = (None, Vec::new());
    for group in groups {
        if !group.heading.is_empty() {
            let top = canvas.extend(LINE_HEIGHT - 2.0);
            canvas.heading(MARGIN, top + LINE_HEIGHT - 1.0, &group.heading);
        }
        let height = group.rows.len() as f64 * ROW_HEIGHT + 2.0;
        let mut area = canvas.area(MARGIN + name_width + 8.0, height);
        area.right -= right_room;
        canvas.x_axis(area, axis);
        for (index, (name, value)) in group.rows.iter().enumerate() {
            let y = area.top + (index as f64 + 0.5) * ROW_HEIGHT;
            canvas.text(area.left - 7.0, y, "end", &shortened(name, name_width));
            match value {
                Some(value) => places.push((y, value)),
                None => canvas.text(area.left + 3.0, y, "start", "no samples"),
            }
        }
        last_area = Some(area);
    }
    let area = last_area.unwrap_or_else(|| canvas.area(MARGIN, 0.0));
    canvas.x_labels(area, axis);
    (area, places)
}

fn bar(left: f64, right: f64, y: f64, fill: &str) -> Markup {
    html! {
        rect x=(Px(left)) y=(Px(y - BAR_HEIGHT / 2.0)) width=(Px(right - left)) height=(BAR_HEIGHT)
            fill=(fill) stroke=(INK) stroke-width="0.6" {}
    }
}

pub fn box_plots(caption: &Caption, title: &str, groups: &[Group<'_, BoxPlot>]) -> Figure {
    let ends = values(groups).flat_map(|plot| {
        let inner = plot.whiskers.into_iter().chain(plot.quartiles);
        inner.chain([plot.max])
    });
    let (axis, mut canvas) = (Axis::fitting(title, ends), Canvas::default());
    let (area, places) = frame(&mut canvas, &axis, groups, 0.0);
    let x_of = |value| area.x(axis.share(value));
    for (y, plot) in places {
        let [low, high] = plot.whiskers.map(x_of).map(Px);
        let [first, median, third] = plot.quartiles.map(x_of);
        let (middle, cap_top) = (Px(y), Px(y - 3.0));
        let whiskers = format!("M{low} {middle}H{high}M{low} {cap_top}v6M{high} {cap_top}v6");
        canvas.stroke(&whiskers, INK, 0.8);
        canvas.draw(bar(first, third, y, "#bcd6ec"));
        let top = Px(y - BAR_HEIGHT / 2.0);
        canvas.stroke(&format!("M{} {top}v{BAR_HEIGHT}", Px(median)), INK, 1.7);
        let cross = format!("M{} {middle}m-2 -2l4 4m0 -4l-4 4", Px(x_of(plot.max)));
        canvas.stroke(&cross, INK, 0.8);
    }
    canvas.finish(caption)
}

pub fn stacked_bars(
    caption: &Caption,
    title: &str,
    part_names: [&str; 3],
    groups: &[Group<'_, StackedBar>],
) -> Figure {
    let totals = values(groups).map(|stack| stack.parts.iter().sum());
    let axis = Axis::from_zero(title, totals.fold(0.0, f64::max));
    let widths = values(groups).map(|stack| text_width(&stack.label));
    let label_room = (widths.fold(0.0, f64::max) - 8.0).max(0.0);
    let mut canvas = Canvas::default();
    canvas.legend(&part_names, |index, x, y| {
        bar(x + 10.0, x + 22.0, y, FILLS[index])
    });
    let (area, places) = frame(&mut canvas, &axis, groups, label_room);
    for (y, stack) in places {
        let (mut sum, mut left) = (0.0, area.left);
        for (part, fill) in stack.parts.iter().zip(FILLS) {
            sum += part;
            let right = area.x(axis.share(sum));
            canvas.draw(bar(left, right, y, fill));
            left = right;
        }
        canvas.text(left + 4.0, y, "start", &stack.label);
    }
    canvas.finish(caption)
}

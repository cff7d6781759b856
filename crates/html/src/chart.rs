//! The elements of charts.
//!
//! A position is a share of the chart's size, from 0 to 1, so a chart stretches and its text does not.

use maud::{Markup, html};

/// Writes a share as a CSS or SVG length.
pub fn percent(share: f64) -> String {
    let share = if share.is_nan() { 0.0 } else { share };
    format!("{:.2}%", share.clamp(0.0, 1.0) * 100.0)
}

/// One row of a chart, with its name in the margin.
pub fn row(label: &str, body: Markup) -> Markup {
    html! { .row { b { (label) } div { (body) } } }
}

/// A horizontal axis with a label at each of the given positions.
pub fn axis(ticks: impl IntoIterator<Item = (f64, String)>) -> Markup {
    html! {
        svg.axis height="18" {
            @for (share, label) in ticks {
                text x=(percent(share)) y="13" text-anchor=(anchor(share)) { (label) }
            }
        }
    }
}

pub fn vertical_line(class: &str, share: f64) -> Markup {
    let x = percent(share);
    html! { line class=(class) x1=(x) x2=(x) y1="0" y2="100%" {} }
}

/// Keeps a label at either end of an axis inside the chart.
fn anchor(share: f64) -> &'static str {
    match share {
        ..0.03 => "start",
        0.97.. => "end",
        _ => "middle",
    }
}

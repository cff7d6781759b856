//! Charts as SVG, which serve both in a page and as files of their own.
//!
//! A figure is as wide as a column of a paper, and its text is then 8 points high. Series differ in
//! dashes and markers, and fills in lightness, so that they stay apart in grey. Figures use only
//! presentation attributes, because converters to PDF often ignore CSS.

mod axis;
mod canvas;
mod lines;
mod rows;
mod scatter;
mod style;

use maud::{Markup, Render};

pub use axis::Axis;
pub use lines::{Estimate, Series, distribution_functions, lines};
pub use rows::{BoxPlot, Group, StackedBar, box_plots, stacked_bars};
pub use scatter::{Dots, Timeline, scatter_plots};

/// The words that go with a figure.
pub struct Caption {
    /// The name for screen readers. It is not drawn, because a paper has its own captions.
    pub title: String,
    /// The small print under the chart.
    pub note: String,
}

pub struct Figure(Markup);

impl Figure {
    /// Returns the content of an SVG file.
    pub fn document(&self) -> String {
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", self.0.0)
    }
}

impl Render for Figure {
    fn render_to(&self, buffer: &mut String) {
        buffer.push_str(&self.0.0);
    }
}

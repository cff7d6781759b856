//! The colours, dashes and markers that tell series apart.

use maud::{Markup, html};

use super::canvas::Px;

pub const INK: &str = "#1a1a1a";
pub const FAINT_INK: &str = "#555";
pub const GRID: &str = "#e0e0e0";
/// A dark, a medium and a light fill.
pub const FILLS: [&str; 3] = ["#1f4e79", "#e69f00", "#e6e6e6"];

/// From Okabe and Ito's palette for colour-blind readers.
const COLOURS: [&str; 7] = [
    "#000", "#d55e00", "#0072b2", "#009e73", "#b8578e", "#b87f00", "#3a9ad1",
];
const DASHES: [&str; 5] = ["none", "5 2.5", "1.3 2", "7 2 1.3 2", "10 3"];
/// Paths that start at the marker's centre: a circle, a square, two triangles, a diamond and a cross.
const MARKERS: [&str; 6] = [
    "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0 -6 0",
    "m-2.7 -2.7h5.4v5.4h-5.4z",
    "m0 -3.8l3.4 6h-6.8z",
    "m0 -3.8l3.8 3.8l-3.8 3.8l-3.8 -3.8z",
    "m0 3.8l3.4 -6h-6.8z",
    "m-3 -3l6 6m0 -6l-6 6",
];

/// The look of the series with this index. The lists' lengths have no common factor, so 210 series
/// all differ.
#[derive(Clone, Copy)]
pub struct Style(pub usize);

impl Style {
    pub fn line(self, path: &str) -> Markup {
        html! {
            path d=(path) fill="none" stroke=(self.colour()) stroke-width="1.3"
                stroke-dasharray=(DASHES[self.0 % DASHES.len()]) stroke-linejoin="round" {}
        }
    }

    pub fn thin_line(self, path: &str) -> Markup {
        html! { path d=(path) fill="none" stroke=(self.colour()) stroke-width="0.9" {} }
    }

    /// Markers are hollow, so that series with equal values all stay visible.
    pub fn marker(self, x: f64, y: f64) -> Markup {
        let shape = MARKERS[self.0 % MARKERS.len()];
        self.thin_line(&format!("M{} {}{shape}", Px(x), Px(y)))
    }

    fn colour(self) -> &'static str {
        COLOURS[self.0 % COLOURS.len()]
    }
}

//! Lays a figure out from top to bottom: its legend, its plots with their axes, and its note.

use std::fmt;

use maud::{Markup, PreEscaped, html};

use super::style::{FAINT_INK, GRID, INK};
use super::{Axis, Caption, Figure};

/// This is 3.4 inches, at 96 pixels to the inch.
pub const WIDTH: f64 = 326.0;
pub const MARGIN: f64 = 4.0;
/// The right edge of a plot, which leaves room for half of the last tick's label.
pub const PLOT_RIGHT: f64 = WIDTH - 16.0;
pub const LINE_HEIGHT: f64 = 14.0;
const FONT_SIZE: f64 = 10.7;
const NOTE_FONT_SIZE: f64 = 9.3;
const KEY_WIDTH: f64 = 26.0;

/// A coordinate, which is written with one decimal.
pub struct Px(pub f64);

impl fmt::Display for Px {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ((self.0 * 10.0).round() / 10.0).fmt(f)
    }
}

/// The rectangle that holds a plot's data.
#[derive(Clone, Copy)]
pub struct Area {
    pub left: f64,
    pub right: f64,
    pub top: f64,
    pub bottom: f64,
}

impl Area {
    pub fn x(&self, share: f64) -> f64 {
        self.left + share * (self.right - self.left)
    }

    pub fn y(&self, share: f64) -> f64 {
        self.bottom - share * (self.bottom - self.top)
    }
}

#[derive(Default)]
pub struct Canvas {
    body: String,
    /// The height of all that has been laid out.
    height: f64,
}

impl Canvas {
    pub fn draw(&mut self, markup: Markup) {
        self.body += &markup.0;
    }

    /// Writes text whose middle is at the height `y`.
    pub fn text(&mut self, x: f64, y: f64, anchor: &str, text: &str) {
        self.draw(html! {
            text x=(Px(x)) y=(Px(y + 3.7)) text-anchor=(anchor) { (printable(text)) }
        });
    }

    pub fn heading(&mut self, x: f64, y: f64, text: &str) {
        let text = shortened(text, (WIDTH - MARGIN - x) / 1.1);
        self.draw(
            html! { text x=(Px(x)) y=(Px(y + 3.7)) font-weight="bold" { (printable(&text)) } },
        );
    }

    pub fn stroke(&mut self, path: &str, colour: &str, width: f64) {
        self.draw(html! { path d=(path) fill="none" stroke=(colour) stroke-width=(width) {} });
    }

    /// Adds room at the bottom, and returns where it begins.
    pub fn extend(&mut self, height: f64) -> f64 {
        self.height += height;
        self.height - height
    }

    /// Adds a legend. `key` draws the key of an entry, given its index, left end and middle height.
    pub fn legend(&mut self, names: &[&str], key: impl Fn(usize, f64, f64) -> Markup) {
        let room = WIDTH - 2.0 * MARGIN;
        let names = names.iter().map(|name| shortened(name, room - KEY_WIDTH));
        let names = Vec::from_iter(names);
        let widths = Vec::from_iter(names.iter().map(|name| KEY_WIDTH + text_width(name) + 8.0));
        let is_one_line = widths.iter().sum::<f64>() <= room;
        let widest = widths.iter().copied().fold(0.0, f64::max);
        // Several lines form columns.
        let column_count = ((room / widest) as usize).max(1);
        let line_width = if is_one_line {
            widths.iter().sum()
        } else {
            widest * column_count as f64
        };
        let (mut x, mut y) = (0.0, 0.0);
        self.extend(MARGIN);
        for (index, name) in names.iter().enumerate() {
            if index == 0 || (!is_one_line && index % column_count == 0) {
                x = ((WIDTH - line_width) / 2.0).max(MARGIN);
                y = self.extend(LINE_HEIGHT) + LINE_HEIGHT / 2.0;
            }
            self.draw(key(index, x, y));
            self.text(x + KEY_WIDTH, y, "start", name);
            x += if is_one_line { widths[index] } else { widest };
        }
    }

    /// Adds a plot whose left edge leaves room for the labels and the title of `y_axis`.
    pub fn plot(&mut self, y_axis: &Axis, height: f64) -> Area {
        let widths = y_axis.ticks().map(|(_, label)| text_width(label));
        self.area(MARGIN + 22.0 + widths.fold(0.0, f64::max), height)
    }

    pub fn area(&mut self, left: f64, height: f64) -> Area {
        self.extend(8.0);
        let top = self.extend(height);
        Area {
            left,
            right: PLOT_RIGHT,
            top,
            bottom: top + height,
        }
    }

    /// Draws the axis with its grid lines and labels. A label that has no room is left out.
    pub fn y_axis(&mut self, area: Area, axis: &Axis) {
        let (left, right) = (Px(area.left), Px(area.right));
        let mut path = format!("M{left} {}V{}", Px(area.top), Px(area.bottom));
        let (mut grid, mut free_y) = (String::new(), f64::INFINITY);
        for (share, label) in axis.ticks() {
            let y = area.y(share);
            path += &format!("M{left} {}h-{}", Px(y), tick_length(label));
            if !label.is_empty() && y <= free_y {
                grid += &format!("M{left} {}H{right}", Px(y));
                self.text(area.left - 6.0, y, "end", label);
                free_y = y - LINE_HEIGHT;
            }
        }
        self.stroke(&grid, GRID, 0.6);
        self.stroke(&path, INK, 0.7);
    }

    pub fn y_title(&mut self, middle_y: f64, axis: &Axis) {
        let place = format!("translate({} {}) rotate(-90)", MARGIN + 9.0, Px(middle_y));
        self.draw(
            html! { text transform=(place) text-anchor="middle" { (printable(&axis.title())) } },
        );
    }

    /// Draws the axis with its grid lines, but without labels.
    pub fn x_axis(&mut self, area: Area, axis: &Axis) {
        let bottom = Px(area.bottom);
        let mut path = format!("M{} {bottom}H{}", Px(area.left), Px(area.right));
        let mut grid = String::new();
        for (share, label) in axis.ticks() {
            let x = Px(area.x(share));
            path += &format!("M{x} {bottom}v{}", tick_length(label));
            if !label.is_empty() {
                grid += &format!("M{x} {bottom}V{}", Px(area.top));
            }
        }
        self.stroke(&grid, GRID, 0.6);
        self.stroke(&path, INK, 0.7);
    }

    /// Adds the labels and the title under the last plot. Names that have no room are set upright,
    /// and numbers that have none are left out.
    pub fn x_labels(&mut self, area: Area, axis: &Axis) {
        let labels = Vec::from_iter(axis.ticks().filter(|(_, label)| !label.is_empty()));
        let widths = labels.iter().map(|(_, label)| text_width(label));
        let widest = widths.fold(0.0, f64::max);
        let slot = (area.right - area.left) / labels.len() as f64;
        let is_upright = axis.has_names() && widest + 4.0 > slot;
        let height = if is_upright { widest.min(110.0) } else { 10.0 };
        let top = self.extend(height + 8.0) + 6.0;
        let mut free_x = f64::NEG_INFINITY;
        for (share, label) in labels {
            let width = if is_upright { 8.0 } else { text_width(label) };
            let x = area.x(share).min(WIDTH - 1.0 - width / 2.0);
            if x - width / 2.0 < free_x {
                continue;
            }
            free_x = x + width / 2.0 + 4.0;
            if is_upright {
                let place = format!("translate({} {}) rotate(-90)", Px(x + 3.7), Px(top));
                let label = printable(&shortened(label, height));
                self.draw(html! { text transform=(place) text-anchor="end" { (label) } });
            } else {
                self.text(x, top + 5.0, "middle", label);
            }
        }
        let title = shortened(&axis.title(), WIDTH - 2.0 * MARGIN);
        let x = area.x(0.5).min(WIDTH - MARGIN - text_width(&title) / 2.0);
        let y = self.extend(LINE_HEIGHT + 2.0) + LINE_HEIGHT / 2.0;
        self.text(x, y, "middle", &title);
    }

    pub fn finish(mut self, caption: &Caption) -> Figure {
        let room = (WIDTH - 2.0 * MARGIN) * FONT_SIZE / NOTE_FONT_SIZE;
        for line in wrapped(&caption.note, room) {
            let y = self.extend(12.0) + 10.0;
            self.draw(html! {
                text x=(MARGIN) y=(Px(y)) font-size=(NOTE_FONT_SIZE) fill=(FAINT_INK) { (printable(&line)) }
            });
        }
        let height = (self.height + MARGIN).ceil();
        Figure(html! {
            svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height)
                viewBox={ "0 0 " (WIDTH) " " (height) } role="img" fill=(INK) font-size=(FONT_SIZE)
                font-family="Helvetica, Arial, 'Liberation Sans', sans-serif" {
                title { (printable(&caption.title)) }
                rect width=(WIDTH) height=(height) fill="#fff" {}
                (PreEscaped(self.body))
            }
        })
    }
}

fn tick_length(label: &str) -> f64 {
    if label.is_empty() { 2.0 } else { 3.5 }
}

/// Estimates the width in DejaVu Sans, which is the widest font that viewers commonly substitute.
pub fn text_width(text: &str) -> f64 {
    let ems = text.chars().map(|letter| match letter {
        'i' | 'j' | 'l' | 'I' | '.' | ',' | ':' | ';' | '\'' | ' ' => 0.32,
        'f' | 'r' | 't' | '-' | '(' | ')' | '/' => 0.41,
        'm' | 'w' | 'M' | 'W' | '%' | '=' | '@' => 0.95,
        'A'..='Z' => 0.73,
        '\0'..='\u{7ff}' => 0.63,
        _ => 1.0,
    });
    ems.sum::<f64>() * FONT_SIZE
}

/// Cuts out the middle of a text that is too wide, because names often differ only at their ends.
pub fn shortened(text: &str, room: f64) -> String {
    if text_width(text) <= room {
        return text.to_owned();
    }
    let letters = Vec::from_iter(text.chars());
    let candidates = (0..letters.len().div_ceil(2).min(60)).rev().map(|count| {
        let (start, end) = (&letters[..count], &letters[letters.len() - count..]);
        String::from_iter(start.iter().chain(&['…']).chain(end))
    });
    let mut fitting = candidates.filter(|candidate| text_width(candidate) <= room);
    fitting.next().unwrap_or_default()
}

fn wrapped(text: &str, room: f64) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if text_width(line) + text_width(" ") + text_width(word) <= room => {
                *line += &format!(" {word}");
            }
            _ => lines.push(shortened(word, room)),
        }
    }
    lines
}

/// XML forbids most control characters, even as references.
fn printable(text: &str) -> String {
    let is_forbidden =
        |letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}');
    text.replace(is_forbidden, "\u{fffd}")
}

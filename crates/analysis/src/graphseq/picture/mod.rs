//! Matches on a timeline, and the graphs of each, as HTML that needs no script.

mod gallery;
mod graphs;

use quick_xml::escape::escape;

use super::found::{shown_pairs, shown_seconds};
use super::{Match, Search, Verdict};
use crate::traces::model::Trace;
use crate::traces::{Traces, UNIX_TIME_MIN_SECONDS};

pub use gallery::Gallery;

const STYLE: &str = include_str!("style.css");
/// The style has this many colours for windows.
const COLOURS: usize = 6;
const TICKS_MAX: f64 = 7.0;

impl Search {
    /// A fragment with the gallery's matches, under the graphs of the chosen one.
    /// `total` is how many the search found.
    pub fn picture(&self, traces: &Traces, gallery: &Gallery, total: u64) -> String {
        let (matches, chosen) = (
            &gallery.matches,
            gallery.chosen.map_or(0, |chosen| chosen.0),
        );
        let mut html = format!("<div class=\"graphseq\"><style>{STYLE}</style>");
        let run_of = |found: &Match| traces.runs.iter().find(|run| run.run == found.run);
        let graphs = |found: &Match| {
            let drawn = run_of(found).map(|run| graphs::draw(self, traces, run, found));
            drawn.unwrap_or_default()
        };
        if let Some(found) = matches.get(chosen) {
            let (number, values) = (gallery.number(chosen), shown_pairs(&found.values));
            html += &format!("<h3>Match {number}: {}</h3>", escape(&values));
            html += &graphs(found);
        }
        html += &match matches.len() {
            0 => "<p>There is no match.</p>".to_owned(),
            count if gallery.number(chosen) > count as u64 => {
                format!("<h3>The first {} of {total}, and this one</h3>", count - 1)
            }
            count if (count as u64) < total => format!("<h3>The first {count} of {total}</h3>"),
            _ => "<h3>All matches</h3>".to_owned(),
        };
        if !matches.is_empty() {
            html += "<p>";
            for stage in 0..self.plan.stages.len() {
                html += &format!("{}&nbsp;pattern&nbsp;{stage} ", swatch(stage));
            }
            html += "· Click a row for its graphs.</p>";
        }
        let mut place = 0;
        for group in matches.chunk_by(|a, b| a.run == b.run) {
            let axis = Axis::new(group, run_of(&group[0]));
            html += &axis.draw(&shown_pairs(&group[0].run));
            for found in group {
                let class = if place == chosen { "chosen" } else { "" };
                let (row, graphs) = (axis.row(gallery.number(place), found), graphs(found));
                place += 1;
                html += &format!("<details class=\"{class}\">{row}{graphs}</details>");
            }
        }
        html + "</div>"
    }
}

fn swatch(stage: usize) -> String {
    format!("<i class=\"swatch p{}\"></i>", stage % COLOURS)
}

fn verdict(found: &Match) -> &'static str {
    match found.verdict {
        Some(Verdict::Pass) => "<b class=\"pass\">pass</b> ",
        Some(Verdict::Fail) => "<b class=\"fail\">fail</b> ",
        None => "",
    }
}

/// What is taken off a run's times before they are shown.
fn zero_seconds(run: &Trace) -> f64 {
    let start = run.times_seconds.first().copied();
    start
        .filter(|&start| start >= UNIX_TIME_MIN_SECONDS)
        .unwrap_or(0.0)
}

struct Axis {
    zero_seconds: f64,
    from_seconds: f64,
    to_seconds: f64,
}

impl Axis {
    fn new(matches: &[Match], run: Option<&Trace>) -> Axis {
        let windows = || matches.iter().flat_map(|found| &found.windows);
        let run_end = run.map_or(f64::MIN, |run| run.end_seconds);
        let from_seconds = windows().map(|w| w.0).reduce(f64::min).unwrap_or(0.0);
        let ends = windows().map(|&(from, to)| to.unwrap_or(run_end.max(from)));
        let length = ends.fold(from_seconds, f64::max) - from_seconds;
        Axis {
            zero_seconds: run.map_or(0.0, zero_seconds),
            from_seconds,
            // With room for a window that starts at the very end.
            to_seconds: from_seconds + if length > 0.0 { length * 1.03 } else { 1.0 },
        }
    }

    fn percent(&self, seconds: f64) -> f64 {
        100.0 * (seconds - self.from_seconds) / (self.to_seconds - self.from_seconds)
    }

    fn draw(&self, run: &str) -> String {
        let length = self.to_seconds - self.from_seconds;
        let power = 10_f64.powf((length / TICKS_MAX).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
        let step = steps.find(|step| length / step <= TICKS_MAX);
        let step = step.unwrap_or(10.0 * power);
        let first = ((self.from_seconds - self.zero_seconds) / step).ceil();
        let ticks = (0..=TICKS_MAX as u32).map(|number| (first + f64::from(number)) * step);
        let tick = |seconds: f64| {
            let left = self.percent(seconds + self.zero_seconds);
            let text = shown_seconds(seconds);
            (left < 90.0).then(|| format!("<span style=\"left:{left:.2}%\">{text}</span>"))
        };
        let unit = match self.zero_seconds {
            0.0 => "seconds",
            _ => "seconds from the run's start",
        };
        let (run, ticks) = (escape(run), ticks.filter_map(tick).collect::<String>());
        format!("<div class=\"axis\"><span><b>{run}</b> {unit}</span><span>{ticks}</span></div>")
    }

    fn row(&self, number: u64, found: &Match) -> String {
        let mut bars = String::new();
        for (stage, &(from, to)) in found.windows.iter().enumerate() {
            let left = self.percent(from);
            let width = to.map_or(100.0, |to| self.percent(to)) - left;
            // A short window has a least width, and lies above its longer neighbours.
            let (colour, layer) = (stage % COLOURS, u8::from(width < 0.5));
            bars += &format!(
                "<i class=\"p{colour}\" \
                 style=\"left:{left:.2}%;width:{width:.2}%;z-index:{layer}\"></i>"
            );
        }
        let (line, values) = (escape(found.to_string()), shown_pairs(&found.values));
        format!(
            "<summary title=\"{line}\"><span>{number}. {}{}</span><span>{bars}</span></summary>",
            verdict(found),
            escape(&values)
        )
    }
}

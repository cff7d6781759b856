//! Matches on a timeline, and the graphs of each, as HTML that needs no script.

mod gallery;
mod graphs;

use leafward_html::chart::percent;
use maud::{Markup, html};

use super::found::{shown_pairs, shown_seconds};
use super::{Match, Search, Verdict};
use crate::traces::model::Trace;
use crate::traces::{Traces, UNIX_TIME_MIN_SECONDS};

pub use gallery::Gallery;

/// The stylesheet has this many colours for windows.
const COLOURS: usize = 6;
const TICKS_MAX: f64 = 7.0;

pub fn draw(search: &Search, traces: &Traces, gallery: &Gallery, total: u64) -> Markup {
    let (matches, chosen) = (
        &gallery.matches,
        gallery.chosen.map_or(0, |chosen| chosen.0),
    );
    let run_of = |found: &Match| traces.runs.iter().find(|run| run.run == found.run);
    let graphs = |found: &Match| {
        let drawn = run_of(found).map(|run| graphs::draw(search, traces, run, found));
        drawn.unwrap_or_default()
    };
    let mut places = 0..;
    html! {
        .graphseq {
            @if let Some(found) = matches.get(chosen) {
                h3 { "Match " (gallery.number(chosen)) ": " (shown_pairs(&found.values)) }
                (graphs(found))
            }
            @match matches.len() as u64 {
                0 => p { "There is no match." },
                count if gallery.number(chosen) > count => h3 { "The first " (count - 1) " of " (total) ", and this one" },
                count if count < total => h3 { "The first " (count) " of " (total) },
                _ => h3 { "All matches" },
            }
            @if !matches.is_empty() {
                p {
                    @for stage in 0..search.plan.stages.len() { (swatch(stage)) "\u{a0}pattern\u{a0}" (stage) " " }
                    "· Click a row for its graphs."
                }
            }
            @for group in matches.chunk_by(|a, b| a.run == b.run) {
                @let axis = Axis::new(group, run_of(&group[0]));
                (axis.draw(&shown_pairs(&group[0].run)))
                @for (found, place) in group.iter().zip(&mut places) {
                    details.chosen[place == chosen] { (axis.row(gallery.number(place), found)) (graphs(found)) }
                }
            }
        }
    }
}

fn swatch(stage: usize) -> Markup {
    html! { i class={ "swatch p" (stage % COLOURS) } {} }
}

fn verdict(found: &Match) -> Markup {
    match found.verdict {
        Some(Verdict::Pass) => html! { b.pass { "pass" } " " },
        Some(Verdict::Fail) => html! { b.fail { "fail" } " " },
        None => html! {},
    }
}

/// Returns the time from which a run's times are shown: its start if they are Unix times, or else 0.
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

    fn share(&self, seconds: f64) -> f64 {
        (seconds - self.from_seconds) / (self.to_seconds - self.from_seconds)
    }

    fn draw(&self, run: &str) -> Markup {
        let length = self.to_seconds - self.from_seconds;
        let power = 10_f64.powf((length / TICKS_MAX).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
        let step = steps.find(|step| length / step <= TICKS_MAX);
        let step = step.unwrap_or(10.0 * power);
        let first = ((self.from_seconds - self.zero_seconds) / step).ceil();
        let ticks = (0..=TICKS_MAX as u32).map(|number| (first + f64::from(number)) * step);
        html! {
            .axis {
                span { b { (run) } " seconds" @if self.zero_seconds != 0.0 { " from the run's start" } }
                span { @for seconds in ticks {
                    @let left = self.share(seconds + self.zero_seconds);
                    @if left < 0.9 { span style={ "left:" (percent(left)) } { (shown_seconds(seconds)) } }
                } }
            }
        }
    }

    fn row(&self, number: u64, found: &Match) -> Markup {
        html! {
            summary title=(found) {
                span { (number) ". " (verdict(found)) (shown_pairs(&found.values)) }
                span { @for (stage, &(from, to)) in found.windows.iter().enumerate() {
                    @let left = self.share(from);
                    @let width = to.map_or(1.0, |to| self.share(to)) - left;
                    // A short window has a minimum width, and is drawn above its longer neighbours.
                    @let layer = u8::from(width < 0.005);
                    i class={ "p" (stage % COLOURS) }
                        style={ "left:" (percent(left)) ";width:" (percent(width)) ";z-index:" (layer) } {}
                } }
            }
        }
    }
}

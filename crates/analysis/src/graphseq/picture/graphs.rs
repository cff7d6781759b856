//! One match: for each window, its nodes as the trace has them when the window starts.

use std::f64::consts::TAU;

use maud::{Markup, html};

use super::{swatch, verdict, zero_seconds};
use crate::graphseq::found::shown_seconds;
use crate::graphseq::{Match, Search};
use crate::traces::Traces;
use crate::traces::model::{Fact, ID, Node, Trace};

const NODES_DRAWN_MAX: usize = 12;
const LABEL_MAX_CHARS: usize = 22;
/// The nodes lie on an ellipse with this centre and these radii, in pixels.
const CENTRE: (f64, f64) = (150.0, 115.0);
const RADII: (f64, f64) = (92.0, 70.0);

pub(super) fn draw(search: &Search, traces: &Traces, run: &Trace, found: &Match) -> Markup {
    let names = &search.plan.slot_names;
    let count = names.len().min(NODES_DRAWN_MAX);
    let dot = |(number, slot): (usize, &String)| {
        let name = found.values.get(slot)?;
        let symbol = traces.symbols.find(name)?;
        // An even number straddles the top, so that no link runs through a name at the side.
        let straddle = if count.is_multiple_of(2) { 0.5 } else { 0.0 };
        let turn = (number as f64 - straddle) / count as f64 - 0.25;
        Some(Dot {
            slot: slot.clone(),
            name: name.clone(),
            node: run.names.iter().position(|&other| other == symbol)? as Node,
            x: CENTRE.0 + RADII.0 * (turn * TAU).cos(),
            y: CENTRE.1 + RADII.1 * (turn * TAU).sin(),
        })
    };
    let scene = Scene {
        search,
        traces,
        run,
        dots: names[..count].iter().enumerate().filter_map(dot).collect(),
    };
    let time = |seconds: f64| shown_seconds(seconds - zero_seconds(run)) + " s";
    html! {
        .graphs { @for (stage, (&(from, to), &bound)) in found.windows.iter().zip(&found.index).enumerate() {
            figure {
                figcaption { (swatch(stage)) " " (time(from)) " to " (to.map_or("the end".to_owned(), time)) }
                (scene.draw(stage, bound.saturating_add(u32::from(stage > 0))))
                @for message in found.messages.iter().filter(|message| message.pattern == stage) {
                    div.fail[message.forbidden] {
                        (time(message.time_seconds)) ": " (message.name) ", " (message.from) " → " (message.to)
                    }
                }
            }
        } }
        @if count < names.len() { p { (count) " of its " (names.len()) " nodes are drawn." } }
        @if found.verdict.is_some() { p { (verdict(found)) (found.reason.as_deref().unwrap_or_default()) } }
    }
}

/// A node of the match, with its position in the drawing.
struct Dot {
    slot: String,
    name: String,
    node: Node,
    x: f64,
    y: f64,
}

struct Scene<'a> {
    search: &'a Search,
    traces: &'a Traces,
    run: &'a Trace,
    dots: Vec<Dot>,
}

impl Scene<'_> {
    fn draw(&self, stage: usize, configuration: u32) -> Markup {
        let (mut shapes, mut texts) = (Vec::new(), Vec::new());
        for (number, one) in self.dots.iter().enumerate() {
            for other in &self.dots[number + 1..] {
                let holds = |label| {
                    let link = Fact::link(one.node, other.node, label);
                    self.run.holds(link, configuration)
                };
                let labels = self.run.labels.iter().copied().filter(|&l| holds(l));
                let labels: Vec<&str> = labels.map(|l| self.traces.symbols.text(l)).collect();
                if !labels.is_empty() {
                    let (x1, y1, x2, y2) = (one.x, one.y, other.x, other.y);
                    shapes.push(html! { path d=(format!("M{x1:.0} {y1:.0}L{x2:.0} {y2:.0}")) {} });
                    // Diagonals cross at the centre, so their labels keep away from it.
                    let from_centre =
                        ((x1 + x2) / 2.0 - CENTRE.0).hypot((y1 + y2) / 2.0 - CENTRE.1);
                    let is_diagonal = self.dots.len() > 3 && from_centre < RADII.1 / 2.0;
                    let share = if is_diagonal { 0.32 } else { 0.5 };
                    let middle = (x1 + (x2 - x1) * share, y1 + (y2 - y1) * share + 3.0);
                    texts.push(text(middle, "note", &labels.join(", ")));
                }
            }
        }
        for dot in &self.dots {
            let is_present = self.run.holds(Fact::Present(dot.node), configuration);
            let (x, y) = (dot.x, dot.y);
            shapes
                .push(html! { circle.absent[!is_present] cx=(x.round()) cy=(y.round()) r="8" {} });
            let (first_y, line_height) = if y < CENTRE.1 - 1.0 {
                (y - 14.0, -13.0)
            } else {
                (y + 23.0, 13.0)
            };
            texts.push(text(
                (x, first_y),
                "",
                &format!("{} = {}", dot.slot, dot.name),
            ));
            let notes = if is_present {
                self.attributes(dot, stage, configuration)
            } else {
                vec!["absent".to_owned()]
            };
            for (line, note) in (1..=2).zip(notes) {
                texts.push(text(
                    (x, first_y + line_height * f64::from(line)),
                    "note",
                    &note,
                ));
            }
        }
        // The texts come last, so that they are drawn over the shapes.
        html! {
            svg viewBox="0 0 300 240" role="img" aria-label={ "pattern " (stage) } {
                @for element in shapes.iter().chain(&texts) { (element) }
            }
        }
    }

    /// The values of the attributes that the pattern asks of the node.
    fn attributes(&self, dot: &Dot, stage: usize, configuration: u32) -> Vec<String> {
        let symbols = &self.traces.symbols;
        let pattern = self.search.spec.patterns.get(stage);
        let asked = pattern.and_then(|pattern| pattern.attributes.get(&dot.slot));
        let note = |name: &String| {
            let key = symbols.find(name)?;
            let ever = self.run.node_values.get(&(dot.node, key)).into_iter();
            let holds = |value| {
                self.run
                    .holds(Fact::Has(dot.node, key, value), configuration)
            };
            let now = ever.flatten().copied().filter(|&value| holds(value));
            let mut values: Vec<&str> = now.map(|value| symbols.text(value)).collect();
            values.sort_unstable();
            Some(if values.is_empty() {
                format!("no {name}")
            } else {
                format!("{name}: {}", values.join(", "))
            })
        };
        let names = asked.into_iter().flat_map(|attributes| attributes.keys());
        names.filter(|name| *name != ID).filter_map(note).collect()
    }
}

/// A label. A long one is shortened, and has its full text as a tooltip.
fn text((x, y): (f64, f64), class: &str, content: &str) -> Markup {
    html! {
        text class=(class) x=(x.round()) y=(y.round()) {
            @match content.char_indices().nth(LABEL_MAX_CHARS) {
                Some((end, _)) => { (content[..end]) "…" title { (content) } },
                None => (content),
            }
        }
    }
}

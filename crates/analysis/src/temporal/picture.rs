//! A verdict's path, drawn for a page and for a terminal.

use maud::{Markup, html};

use super::ltl::Path;
use super::model::State;
use super::names::excerpt;
use super::question::Question;

/// A long path is drawn as this many states at each end, and the state at which its loop starts.
const END_STATES_MAX: usize = 40;
const NAMES_MAX: usize = 3;
const LINE_MAX_CHARS: usize = 96;
const CHARACTER_PX: usize = 8;
const ROW_PX: usize = 80;
const BOX_PX: usize = 44;
const MARGIN_PX: usize = 40;

struct Row {
    index: usize,
    name: String,
    classes: String,
    /// The predicates that lead to the next state, or how many states are left out before the next row.
    onward: String,
}

pub struct Picture {
    rows: Vec<Row>,
    loop_start: Option<usize>,
    holds: bool,
    caption: String,
}

impl Picture {
    /// The path must have a state.
    pub fn new(question: &Question<'_>, path: &Path, holds: bool) -> Self {
        let count = path.states.len();
        let is_drawn = |&index: &usize| {
            index < END_STATES_MAX
                || count - index <= END_STATES_MAX
                || path.loop_start == Some(index)
        };
        let drawn: Vec<usize> = (0..count).filter(is_drawn).collect();
        let row = |(position, &index): (usize, &usize)| {
            let next = drawn.get(position + 1).copied().or(path.loop_start);
            let mut row = Row::new(
                question,
                index,
                path.states[index],
                next.map(|it| path.states[it]),
            );
            if let Some(next) = next.filter(|&next| next > index + 1) {
                row.onward = format!("… {} more …", next - index - 1);
            }
            row
        };
        let model = &question.model;
        let ending = match path.loop_start {
            Some(start) => format!(" It then loops back to state {}.", start + 1),
            None if model.successors.of(path.states[count - 1]) == [model.sink()] => {
                " The last is a dead end.".to_owned()
            }
            None => String::new(),
        };
        let kind = if holds { "witness" } else { "counterexample" };
        let plural = if count == 1 { "" } else { "s" };
        Picture {
            rows: drawn.iter().enumerate().map(row).collect(),
            loop_start: path.loop_start,
            holds,
            caption: format!("A {kind} of {count} state{plural}.{ending}"),
        }
    }

    pub fn text(&self) -> String {
        let mut lines = Vec::new();
        let mut arrow = String::new();
        for row in &self.rows {
            let classes = if row.classes.is_empty() { "" } else { "  " };
            lines.push(format!("{arrow}{}{classes}{}", row.name, row.classes));
            arrow = format!("-[{}]-> ", row.onward);
        }
        let first_looped = self
            .rows
            .iter()
            .find(|row| Some(row.index) == self.loop_start);
        lines.extend(first_looped.map(|row| format!("{arrow}{}, and round again", row.name)));
        lines.join("\n")
    }

    pub fn html(&self) -> Markup {
        let texts = self
            .rows
            .iter()
            .flat_map(|row| [&row.name, &row.classes, &row.onward]);
        let longest_chars = texts.map(|text| text.chars().count()).max().unwrap_or(0);
        let box_width = CHARACTER_PX * (longest_chars.min(LINE_MAX_CHARS) + 6);
        let width = box_width + 2 * MARGIN_PX;
        let height = ROW_PX * self.rows.len();
        html! {
            figure.lw-path {
                figcaption { (self.caption) }
                svg role="img" aria-label=(self.caption) width=(width) height=(height) viewBox={ "0 0 " (width) " " (height) } {
                    @for position in 0..self.rows.len() { (self.draw(position, box_width)) }
                }
            }
        }
    }

    /// Draws one state's box, and the arrow that leaves it.
    fn draw(&self, position: usize, box_width: usize) -> Markup {
        let row = &self.rows[position];
        let is_last = position + 1 == self.rows.len();
        let class = match self.loop_start {
            Some(start) if row.index >= start => "looped",
            None if is_last && self.holds => "holds",
            None if is_last => "fails",
            _ => "state",
        };
        let line = |text: &str| excerpt(text, LINE_MAX_CHARS);
        let top_of = |position: usize| 8 + ROW_PX * position;
        let (top, left) = (top_of(position), MARGIN_PX + 12);
        let name_y = top + if row.classes.is_empty() { 27 } else { 19 };
        let (x, bottom) = (MARGIN_PX + 20, top + BOX_PX);
        let first_looped = self
            .rows
            .iter()
            .position(|it| Some(it.index) == self.loop_start);
        let arrow = match (is_last, first_looped) {
            (false, _) => Some(format!(
                "M{x} {bottom}V{}m-4 -7l4 7l4 -7",
                top_of(position + 1)
            )),
            (true, Some(first)) => {
                let (right, middle) = (MARGIN_PX + box_width, top_of(first) + BOX_PX / 2);
                Some(format!(
                    "M{x} {bottom}v24H{}V{middle}H{right}m7 -4l-7 4l7 4",
                    right + 24
                ))
            }
            (true, None) => None,
        };
        html! {
            g class=(class) {
                title { (row.name) }
                rect x=(MARGIN_PX) y=(top) width=(box_width) height=(BOX_PX) rx="6" {}
                text.note x=(MARGIN_PX - 6) y=(top + 26) text-anchor="end" { (row.index + 1) }
                text x=(left) y=(name_y) { (line(&row.name)) }
                text.note x=(left) y=(top + 36) { (line(&row.classes)) }
            }
            @if let Some(arrow) = arrow {
                path d=(arrow) {}
                text.note x=(x + 10) y=(bottom + 19) { (line(&row.onward)) }
            }
        }
    }
}

impl Row {
    fn new(question: &Question<'_>, index: usize, state: State, next: Option<State>) -> Row {
        let (model, names) = (&question.model, &question.names);
        let list = |ids: &mut dyn Iterator<Item = u32>| {
            Vec::from_iter(ids.take(NAMES_MAX).map(|id| names.shown(id))).join(", ")
        };
        let term = model.term(state);
        let types = model
            .graph
            .matching([term, Some(model.graph.type_id()), None]);
        let classes = list(&mut types.map(|triple| triple[2]));
        let edges = model.successors.edges(state);
        let taken = edges.filter(|&edge| Some(model.successors.target(edge)) == next);
        Row {
            index,
            name: list(&mut term.into_iter()),
            classes: if classes.is_empty() {
                classes
            } else {
                format!("a {classes}")
            },
            onward: list(&mut taken.map(|edge| model.predicates[edge])),
        }
    }
}

//! Writes the model in Graphviz's DOT language. The root has a double border, and the states and
//! transitions that are not in the input are dashed.

use std::io::{self, Write};

use super::Source;
use crate::temporal::adjacency::NONE;
use crate::temporal::names::excerpt;

const TITLE_MAX_CHARS: usize = 2000;

pub fn write(source: &Source<'_>, out: &mut impl Write) -> io::Result<()> {
    let model = &source.question.model;
    writeln!(out, "digraph model {{\n  rankdir=LR;\n  node [shape=box];")?;
    if source.formula.is_some() {
        let title = excerpt(source.spec.text.trim(), TITLE_MAX_CHARS);
        writeln!(out, "  label={};", quoted(&title))?;
    }
    let has_dead_end = model.predecessors.of(model.sink()).len() > 1;
    let is_drawn = |&state: &u32| state != model.sink() || has_dead_end;
    for state in model.successors.nodes().filter(is_drawn) {
        let border = if state == model.root {
            ", peripheries=2"
        } else {
            ""
        };
        let style = model.term(state).map_or(", style=dashed", |_| "");
        let label = quoted(&source.name(state));
        writeln!(out, "  s{state} [label={label}{border}{style}];")?;
    }
    for state in model.successors.nodes().filter(is_drawn) {
        for edge in model.successors.edges(state) {
            let look = match model.predicates[edge] {
                NONE => "style=dashed".to_owned(),
                predicate => format!("label={}", quoted(&source.question.names.shown(predicate))),
            };
            let target = model.successors.target(edge);
            writeln!(out, "  s{state} -> s{target} [{look}];")?;
        }
    }
    writeln!(out, "}}")
}

/// Quotes a label. Graphviz interprets escapes such as `\N`, and HTML entities, even inside quotes.
fn quoted(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", text.replace('&', "&amp;"))
}

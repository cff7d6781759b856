//! A bar that splits a delay into transfer, reasoning and idle time.

use leafward_html::chart::percent;
use leafward_trace::Part;
use maud::{Markup, html};

use crate::summary::Parts;
use crate::units;

pub const PARTS: [Part; 3] = [Part::Transfer, Part::Reasoning, Part::Idle];

/// Returns the part's name, which is also its CSS class.
pub fn part_name(part: Part) -> &'static str {
    match part {
        Part::Transfer => "transfer",
        Part::Reasoning => "reasoning",
        Part::Idle => "idle",
    }
}

fn part_ms(part: Part, parts: &Parts) -> f64 {
    match part {
        Part::Transfer => parts.transfer,
        Part::Reasoning => parts.reasoning,
        Part::Idle => parts.idle,
    }
}

/// The bar's full width stands for `whole_ms`.
pub fn stacked_bar(parts: &Parts, whole_ms: f64) -> Markup {
    html! {
        .bar { @for part in PARTS {
            @let (name, ms) = (part_name(part), part_ms(part, parts));
            i class=(name) style={ "width:" (percent(ms / whole_ms)) } title={ (name) ": " (units::delay(ms)) } {}
        } }
    }
}

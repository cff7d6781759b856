//! The delay over time, and when the timed events really happened.

use maud::{Markup, Render, html};

use super::{Topic, long_table};
use crate::table::NO_VALUE;
use crate::variant::Variant;

/// `figure` is the delay over time, if there were samples.
pub fn topic(figure: Option<Markup>, variants: &[Variant]) -> Option<Topic> {
    let faults = &variants.first()?.result.faults;
    let header = ["timed event", "planned (s)", "began (s)", "ended (s)"];
    let mut rows = vec![Vec::from(header.map(str::to_owned))];
    for (index, fault) in faults.iter().enumerate() {
        let of_variants = variants
            .iter()
            .filter_map(|one| one.result.faults.get(index));
        let periods = Vec::from_iter(of_variants.flat_map(|one| one.happened_ms.iter().flatten()));
        let [began, ended] = [0, 1].map(|end| range(periods.iter().map(|period| period[end])));
        let event = format!("{}. {}", index + 1, fault.event);
        rows.push(vec![
            event,
            range(fault.planned_ms.into_iter()),
            began,
            ended,
        ]);
    }
    let lead = match faults.len() {
        0 => "Each variant's runs are drawn on top of each other.",
        _ => {
            "Each variant's runs are drawn on top of each other. The table shows when the timed events really happened, from the earliest run to the latest."
        }
    };
    (figure.is_some() || !faults.is_empty()).then(|| Topic {
        id: "over-time",
        title: "Delay over time",
        lead: lead.render(),
        body: html! { .pair {
            (figure.unwrap_or_default())
            @if !faults.is_empty() { .faults { (long_table(&rows)) } }
        } },
    })
}

/// Formats the least and the greatest of the times, in seconds.
fn range(times_ms: impl Iterator<Item = f64>) -> String {
    let seconds = times_ms.map(|ms| ms.round() / 1000.0).map(|one| (one, one));
    match seconds.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
        None => NO_VALUE.to_owned(),
        Some((least, most)) if least == most => least.to_string(),
        Some((least, most)) => format!("{least}–{most}"),
    }
}

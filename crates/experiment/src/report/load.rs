//! The busiest nodes and links.

use leafward_html::chart::percent;
use leafward_html::table;
use maud::{Markup, Render, html};

use super::Topic;
use crate::table::NO_VALUE;
use crate::units;
use crate::variant::{Details, Variant};

pub fn topic(variants: &[Variant]) -> Option<Topic> {
    let mut body = String::new();
    let share = |one: &Variant| one.result.bottleneck.as_ref().map(|found| found.busy_share);
    let highest = variants.iter().filter_map(share).fold(0.0, f64::max);
    let first_open = variants.iter().position(|one| share(one) == Some(highest));
    for (index, variant) in variants.iter().enumerate() {
        let details = variant.details.as_ref()?;
        let part = html! {
            details open[first_open == Some(index)] {
                summary {
                    (variant.result.variant)
                    @if let Some(found) = &variant.result.bottleneck {
                        ": the bottleneck is " (found) ", which is busy " (units::percent(found.busy_share)) " of the time"
                    }
                }
                .pair { (table(&nodes(details))) (table(&links(details))) }
            }
        };
        body += &part.0;
    }
    Some(Topic {
        id: "load",
        title: "The busiest nodes and links",
        lead: "Counts are sums over the runs. A link is named after its lower end, and is busy only if it has a bandwidth. nodes.csv and links.csv list them all.".render(),
        body: maud::PreEscaped(body),
    })
}

fn share_cell(share: f64) -> Markup {
    html! { span.meter { i style={ "width:" (percent(share)) } {} } (units::percent(share)) }
}

fn nodes(details: &Details) -> Vec<Vec<Markup>> {
    let nodes = &details.busiest_nodes;
    let has_energy = nodes.iter().any(|(_, node)| node.energy_j.is_some());
    let header =
        &["node", "busy", "steps", "longest queue", "energy"][..4 + usize::from(has_energy)];
    let mut rows = vec![Vec::from_iter(header.iter().map(Render::render))];
    for (name, node) in nodes {
        let mut row = vec![name.render(), share_cell(node.busy_share)];
        row.extend([node.step_count, node.queue_max].map(|count| units::count(count).render()));
        let energy = node.energy_j.map_or(NO_VALUE.to_owned(), units::energy);
        row.extend(has_energy.then(|| energy.render()));
        rows.push(row);
    }
    rows
}

fn links(details: &Details) -> Vec<Vec<Markup>> {
    let header = ["link", "busy", "up", "down", "messages"];
    let mut rows = vec![Vec::from(header.map(|name| name.render()))];
    for (name, link) in &details.busiest_links {
        rows.push(vec![
            name.render(),
            link.busy_share.map_or(NO_VALUE.render(), share_cell),
            units::bytes(link.up_bytes).render(),
            units::bytes(link.down_bytes).render(),
            units::count(link.up_messages + link.down_messages).render(),
        ]);
    }
    rows
}

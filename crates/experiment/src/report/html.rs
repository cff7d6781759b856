//! The small parts that the sections share.

use std::fmt::Write;

use leafward_trace::Part;

use crate::summary::Parts;
use crate::table::Rows;
use crate::units;

pub const PARTS: [Part; 3] = [Part::Transfer, Part::Reasoning, Part::Idle];

/// Every text that a user wrote goes through this.
pub fn text(raw: &str) -> String {
    quick_xml::escape::escape(raw).into_owned()
}

pub fn joined<T>(items: impl IntoIterator<Item = T>, html: impl FnMut(T) -> String) -> String {
    items.into_iter().map(html).collect()
}

pub fn section(id: &str, title: &str, lead: &str, body: &str) -> String {
    format!("<section id='{id}'><h2>{title}</h2><p class='lead'>{lead}</p>{body}</section>\n")
}

pub fn details(summary: &str, body: &str) -> String {
    format!("<details><summary>{summary}</summary>{body}</details>")
}

/// One line of a chart, with its name in the margin.
pub fn row(label: &str, body: &str) -> String {
    format!("<div class='row'><b>{label}</b><div>{body}</div></div>")
}

/// The cells are plain text.
pub fn table(rows: &Rows) -> String {
    let escaped = |row: &Vec<String>| row.iter().map(|cell| text(cell)).collect();
    table_of_html(&rows.iter().map(escaped).collect())
}

pub fn table_of_html(rows: &Rows) -> String {
    let mut html = "<div class='scroll' tabindex='0'><table>".to_owned();
    for (row_index, row) in rows.iter().enumerate() {
        html += "<tr>";
        for (column, cell) in row.iter().enumerate() {
            let _ = match (row_index, column) {
                (0, _) => write!(html, "<th scope='col'>{cell}</th>"),
                (_, 0) => write!(html, "<th scope='row'>{cell}</th>"),
                _ => write!(html, "<td>{cell}</td>"),
            };
        }
        html += "</tr>";
    }
    html + "</table></div>"
}

/// Also its class.
pub fn part_name(part: Part) -> &'static str {
    match part {
        Part::Transfer => "transfer",
        Part::Reasoning => "reasoning",
        Part::Idle => "idle",
    }
}

pub fn part_ms(part: Part, parts: &Parts) -> f64 {
    match part {
        Part::Transfer => parts.transfer,
        Part::Reasoning => parts.reasoning,
        Part::Idle => parts.idle,
    }
}

/// The full width stands for `whole_ms`.
pub fn stacked_bar(parts: &Parts, whole_ms: f64) -> String {
    let pieces = joined(PARTS, |part| {
        let (name, ms) = (part_name(part), part_ms(part, parts));
        let width = percent(ms / whole_ms);
        format!(
            "<i class='{name}' style='width:{width}' title='{name}: {}'></i>",
            units::delay(ms)
        )
    });
    format!("<div class='bar'>{pieces}</div>")
}

pub fn percent(share: f64) -> String {
    let share = if share.is_nan() { 0.0 } else { share };
    format!("{:.2}%", share.clamp(0.0, 1.0) * 100.0)
}

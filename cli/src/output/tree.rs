//! Draws the report of a tree as text.

use std::collections::HashMap;

use leafward_protocol::{NodeReport, Report};

use super::counted;

/// A longer cell pushes the rest of its own line aside, and no other line.
const PADDED_MAX_CHARS: usize = 400;

/// A node's name, its troubles, its sensor count and its rules.
type Row = [String; 4];

/// Draws the tree with one line for each node. The report's first node is the root.
pub fn draw_report(report: &Report) -> String {
    let mut children: HashMap<&str, Vec<&NodeReport>> = HashMap::new();
    for node in report.nodes.iter().skip(1) {
        let parent = node.parent.as_deref().unwrap_or_default();
        children.entry(parent).or_default().push(node);
    }
    let mut rows = Vec::new();
    // An entry has a node, the prefix of the node's line, and the indent of its children's lines.
    let root = report.nodes.first();
    let mut stack = Vec::from_iter(root.map(|root| (root, String::new(), String::new())));
    while let Some((node, prefix, indent)) = stack.pop() {
        rows.push(row(node, &prefix));
        let below = children.remove(&*node.name).unwrap_or_default();
        for (from_last, child) in below.into_iter().rev().enumerate() {
            let (branch, trunk) = match from_last {
                0 => ("└─ ", "   "),
                _ => ("├─ ", "│  "),
            };
            stack.push((child, indent.clone() + branch, indent.clone() + trunk));
        }
    }
    in_columns(&rows)
}

fn row(node: &NodeReport, prefix: &str) -> Row {
    let mut troubles = Vec::new();
    if !node.is_reachable {
        troubles.push("unreachable".to_owned());
    }
    troubles.extend(
        node.linked_to
            .iter()
            .map(|name| format!("linked to {name}")),
    );
    let load = node.load_percent.filter(|_| node.is_reachable);
    troubles.extend(load.map(|percent| format!("{percent}% busy")));
    if node.lost_event_count > 0 {
        troubles.push(format!("{} events lost", node.lost_event_count));
    }
    let sensors = match node.sensor_count {
        0 => String::new(),
        count => counted(count as usize, "sensor"),
    };
    let rules = node.rules.iter().map(|rule| match &rule.fault {
        Some(failure) => format!("{} (stopped: {failure})", rule.name),
        None => rule.name.to_string(),
    });
    let rules = rules.collect::<Vec<_>>().join(", ");
    let label = format!("{prefix}{}", node.name);
    [label, troubles.join(", "), sensors, rules]
}

/// Aligns the cells in columns. A column that is empty in every row takes no space.
pub fn in_columns<const N: usize>(rows: &[[String; N]]) -> String {
    let width_of = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths =
        Vec::from_iter((0..N).map(|column| width_of(column).unwrap_or(0).min(PADDED_MAX_CHARS)));
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().zip(&widths).filter(|(_, width)| **width > 0);
        let line: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        text += line.trim_end();
        text.push('\n');
    }
    text
}

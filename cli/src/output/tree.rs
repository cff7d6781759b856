//! A topology drawn as a tree.

use std::collections::HashMap;

use leafward_protocol::{NodeReport, Report};

use super::counted;

struct TreeNode<'a> {
    name: &'a str,
    parent: Option<&'a str>,
    remarks: Vec<String>,
}

/// The first node is the root. Names and each kind of remark line up in columns.
fn draw_tree(nodes: &[TreeNode<'_>]) -> String {
    let mut children: HashMap<&str, Vec<&TreeNode<'_>>> = HashMap::new();
    for node in nodes.iter().skip(1) {
        children
            .entry(node.parent.unwrap_or_default())
            .or_default()
            .push(node);
    }
    let mut rows: Vec<Vec<String>> = Vec::new();
    let mut stack: Vec<_> = nodes
        .iter()
        .take(1)
        .map(|root| (root, String::new(), ""))
        .collect();
    while let Some((node, indent, branch)) = stack.pop() {
        let label = format!("{indent}{branch}{}", node.name);
        rows.push(
            std::iter::once(label)
                .chain(node.remarks.iter().cloned())
                .collect(),
        );
        let indent = match branch {
            "├─ " => indent + "│  ",
            "└─ " => indent + "   ",
            _ => indent,
        };
        let below = children.remove(node.name).unwrap_or_default();
        for (from_last, child) in below.into_iter().rev().enumerate() {
            stack.push((
                child,
                indent.clone(),
                if from_last == 0 { "└─ " } else { "├─ " },
            ));
        }
    }
    in_columns(&rows)
}

fn in_columns(rows: &[Vec<String>]) -> String {
    let column_count = rows.iter().map(Vec::len).max().unwrap_or(0);
    let width_of = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..column_count).filter_map(width_of).collect();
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

/// The tree with each node's sensors and the rules that run on it.
pub fn draw_report(report: &Report) -> String {
    let nodes = report.nodes.iter().map(|node| TreeNode {
        name: &node.name,
        parent: node.parent.as_deref(),
        remarks: remarks(node),
    });
    draw_tree(&nodes.collect::<Vec<_>>())
}

fn remarks(node: &NodeReport) -> Vec<String> {
    let mut troubles = Vec::new();
    if !node.is_reachable {
        troubles.push("unreachable".to_owned());
    }
    if node.lost_event_count > 0 {
        troubles.push(format!("{} events lost", node.lost_event_count));
    }
    let sensors = match node.sensor_count {
        0 => String::new(),
        count => counted(count as usize, "sensor"),
    };
    let rules = node.rules.iter().map(|rule| match &rule.fault {
        Some(fault) => format!("{} (stopped: {fault})", rule.name),
        None => rule.name.to_string(),
    });
    vec![
        troubles.join(", "),
        sensors,
        rules.collect::<Vec<_>>().join(", "),
    ]
}

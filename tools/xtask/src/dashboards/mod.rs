//! Builds the chart's Grafana dashboards.

mod live;
mod panel;
mod scenario;

use std::path::PathBuf;

use serde_json::{Value, json};

use panel::Panel;

const GRID_COLUMNS: usize = 24;

/// A height in grid units, and the panels that share the width evenly.
type Row = (usize, Vec<Panel>);

pub fn files() -> [(PathBuf, String); 2] {
    [
        ("latency", live::dashboard()),
        ("scenario", scenario::dashboard()),
    ]
    .map(|(name, mut json)| {
        json["uid"] = format!("leafward-{name}").into();
        json.sort_all_objects();
        (
            format!("charts/leafward/dashboards/{name}.json").into(),
            format!("{json:#}\n"),
        )
    })
}

fn dashboard(
    title: &str,
    description: &str,
    range: &str,
    variables: Vec<Value>,
    rows: Vec<Row>,
) -> Value {
    let (mut panels, mut top) = (Vec::new(), 0);
    for (height, row) in rows {
        let width = GRID_COLUMNS / row.len();
        for (index, panel) in row.into_iter().enumerate() {
            let mut panel = panel.into_json();
            panel["id"] = (panels.len() + 1).into();
            panel["gridPos"] = json!({"h": height, "w": width, "x": index * width, "y": top});
            panels.push(panel);
        }
        top += height;
    }
    let source = json!({"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"});
    let variables = [vec![source], variables].concat();
    json!({
        "title": title, "description": description, "tags": ["leafward"], "schemaVersion": 41, "editable": true,
        "graphTooltip": 1, "timezone": "browser", "refresh": "10s", "time": {"from": format!("now-{range}"), "to": "now"},
        "templating": {"list": variables}, "panels": panels,
    })
}

fn data_source() -> Value {
    json!({"type": "prometheus", "uid": "${datasource}"})
}

/// A drop-down list of the values that `label` has in `selector`.
fn variable(title: &str, selector: &str, label: &str) -> Value {
    json!({
        "type": "query", "name": title.to_lowercase(), "label": title, "datasource": data_source(),
        "query": format!("label_values({selector}, {label})"), "refresh": 2, "sort": 1,
    })
}

/// Adds the choice "All", which also matches the series that lack the label.
fn with_all(mut variable: Value) -> Value {
    variable["multi"] = true.into();
    variable["includeAll"] = true.into();
    variable["allValue"] = ".*".into();
    variable
}

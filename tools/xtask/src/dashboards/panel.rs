//! The kinds of panel that the dashboards use.

use serde_json::{Value, json};

pub const COUNT: &str = "none";
pub const SECONDS: &str = "s";
pub const PER_SECOND: &str = "suffix:/s";
pub const SHARE: &str = "percentunit";

pub struct Panel(Value);

impl Panel {
    fn new(kind: &str, title: &str, description: &str, unit: &str, options: Value) -> Panel {
        Panel(json!({
            "type": kind, "title": title, "description": description, "datasource": super::data_source(),
            "targets": [], "options": options,
            "fieldConfig": {"defaults": {"unit": unit, "min": 0}, "overrides": []},
        }))
    }

    pub fn stat(title: &str, description: &str, unit: &str) -> Panel {
        let options = json!({"reduceOptions": {"calcs": ["lastNotNull"]}, "graphMode": "none", "colorMode": "value"});
        Panel::new("stat", title, description, unit, options)
            .colours("text", &[])
            .set("noValue", "no data".into())
    }

    pub fn lines(title: &str, description: &str, unit: &str) -> Panel {
        Panel::new("timeseries", title, description, unit, chart_options())
            .set("custom", json!({"fillOpacity": 8}))
    }

    /// One bar for each variant of a Scenario.
    pub fn bars(title: &str, description: &str, unit: &str) -> Panel {
        let options = json!({"reduceOptions": {"calcs": ["lastNotNull"]}, "orientation": "horizontal", "displayMode": "basic"});
        Panel::new("bargauge", title, description, unit, options)
            .colours("blue", &[])
            .set("displayName", "${__field.labels.variant}".into())
    }

    pub fn stacked_bars(title: &str, description: &str, unit: &str) -> Panel {
        let mut options = chart_options();
        options["orientation"] = "horizontal".into();
        options["stacking"] = "normal".into();
        Panel::new("barchart", title, description, unit, options)
    }

    pub fn table(title: &str, description: &str) -> Panel {
        Panel::new(
            "table",
            title,
            description,
            COUNT,
            json!({"showHeader": true}),
        )
    }

    pub fn query(mut self, legend: &str, expression: String) -> Panel {
        let count = self.0["targets"].as_array().map_or(0, Vec::len);
        let mut target = json!({"refId": &"ABCDEFGH"[count..=count], "expr": expression, "legendFormat": legend});
        if self.0["type"] != "timeseries" {
            target["instant"] = true.into();
            target["range"] = false.into();
        }
        push(&mut self.0["targets"], target);
        self
    }

    /// Arranges the one query's series by two labels.
    pub fn matrix(mut self, row: &str, column: &str, expression: String) -> Panel {
        self = self.query("", expression);
        self.0["targets"][0]["format"] = "table".into();
        self.0["transformations"] = json!([
            {"id": "groupingToMatrix", "options": {"columnField": column, "rowField": row, "valueField": "Value"}},
            {"id": "organize", "options": {"renameByName": {format!("{row}\\{column}"): row}}},
        ]);
        self
    }

    pub fn set(mut self, field: &str, value: Value) -> Panel {
        self.0["fieldConfig"]["defaults"][field] = value;
        self
    }

    /// Grafana gives the `base` colour to a panel without data too.
    pub fn colours(self, base: &str, steps: &[(f64, &str)]) -> Panel {
        let steps = steps
            .iter()
            .map(|(from, colour)| json!({"color": colour, "value": from}));
        let steps =
            Vec::from_iter(std::iter::once(json!({"color": base, "value": null})).chain(steps));
        self.set("thresholds", json!({"mode": "absolute", "steps": steps}))
    }

    /// Only a measured zero is green.
    pub fn of_faults(self) -> Panel {
        self.colours("orange", &[(0.0, "green"), (0.5, "red")])
            .set("decimals", 0.into())
    }

    pub fn series_colour(mut self, name: &str, colour: &str) -> Panel {
        let properties = json!([{"id": "color", "value": {"mode": "fixed", "fixedColor": colour}}]);
        let entry = json!({"matcher": {"id": "byName", "options": name}, "properties": properties});
        push(&mut self.0["fieldConfig"]["overrides"], entry);
        self
    }

    /// Uses the hues that the reports and the console give the parts of a delay.
    pub fn of_parts(self) -> Panel {
        self.series_colour("transfer", "blue")
            .series_colour("reasoning", "orange")
            .series_colour("idle", "gray")
    }

    pub fn into_json(self) -> Value {
        self.0
    }
}

fn chart_options() -> Value {
    json!({
        "legend": {"displayMode": "list", "placement": "bottom", "showLegend": true, "calcs": []},
        "tooltip": {"mode": "multi", "sort": "desc"},
    })
}

fn push(list: &mut Value, item: Value) {
    if let Value::Array(items) = list {
        items.push(item);
    }
}

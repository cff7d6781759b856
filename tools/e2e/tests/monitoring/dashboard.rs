//! Runs a dashboard's queries as Grafana would.

use std::collections::BTreeMap;

use leafward_e2e::{Cluster, eventually, repository_root};
use serde_json::Value;

use crate::prometheus::Prometheus;

/// The values shown, by the panel's title and then by the series' name in the legend.
pub type Panels = BTreeMap<String, BTreeMap<String, f64>>;

pub struct Dashboard {
    json: Value,
    variables: Vec<(String, String)>,
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

impl Dashboard {
    /// Reads a dashboard from the ConfigMaps that Grafana's sidecar looks for.
    pub fn find(cluster: &Cluster, file: &str) -> Dashboard {
        let args = ["get", "configmaps", "-l", "grafana_dashboard=1", "-ojson"];
        let maps: Value = serde_json::from_str(&cluster.operator_kubectl(&args)).unwrap();
        let content = items(&maps["items"]).find_map(|map| map["data"][file].as_str());
        Dashboard::parse(content.expect(file), "5m")
    }

    /// Reads one of the chart's files. The `variables` are names and their chosen values.
    pub fn read(file: &str, variables: &[(&str, &str)]) -> Dashboard {
        let path = repository_root()
            .join("charts/leafward/dashboards")
            .join(file);
        let mut dashboard = Dashboard::parse(&std::fs::read_to_string(path).unwrap(), "15s");
        dashboard.variables.extend(
            variables
                .iter()
                .map(|&(name, value)| (name.into(), value.into())),
        );
        dashboard
    }

    fn parse(content: &str, rate_interval: &str) -> Dashboard {
        let ranges = [("$__rate_interval", rate_interval), ("$__range", "30m")];
        Dashboard {
            json: serde_json::from_str(content).unwrap(),
            variables: ranges.map(|(name, to)| (name.into(), to.into())).into(),
        }
    }

    /// Returns the colour of each stat panel that has thresholds, by its title.
    pub fn colours(&self, panels: &Panels) -> BTreeMap<String, String> {
        let stats = items(&self.json["panels"]).filter(|panel| panel["type"] == "stat");
        let colours = stats.map(|panel| {
            let title = text(&panel["title"]);
            let value = panels[title].values().next().copied();
            let steps = items(&panel["fieldConfig"]["defaults"]["thresholds"]["steps"]);
            let step = steps
                .take_while(|step| step["value"].as_f64() <= value)
                .last();
            (title.to_owned(), text(&step.unwrap()["color"]).to_owned())
        });
        colours.filter(|(_, colour)| colour != "text").collect()
    }

    fn fill(&self, query: &str) -> String {
        let fill = |query: String, (name, value): &(String, String)| query.replace(name, value);
        self.variables.iter().fold(query.to_owned(), fill)
    }

    /// Selects every option of each dashboard variable, and checks that the options are `choices`.
    pub fn with_all_chosen(mut self, prometheus: &Prometheus, choices: &[&str]) -> Dashboard {
        let all = self.json["templating"]["list"].clone();
        let variables = Vec::from_iter(items(&all).filter(|found| found["type"] == "query"));
        assert_eq!(variables.len(), choices.len());
        for (variable, &choice) in variables.into_iter().zip(choices) {
            let query = self.fill(text(&variable["query"]));
            let arguments = query.strip_prefix("label_values(").unwrap();
            let (selector, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
            let offered = || {
                let offered = prometheus.query(&format!("count by ({label}) ({selector})"));
                let mut values: Vec<_> = offered
                    .into_iter()
                    .flat_map(|series| series.labels.into_values())
                    .collect();
                values.sort();
                values.join("|")
            };
            eventually(offered, choice);
            let name = format!("${}", text(&variable["name"]));
            self.variables.push((name, choice.into()));
        }
        self
    }

    pub fn panels(&self, prometheus: &Prometheus) -> Panels {
        let mut panels = Panels::new();
        for panel in items(&self.json["panels"]) {
            let shown = panels.entry(text(&panel["title"]).into()).or_default();
            let matrix = &panel["transformations"][0]["options"];
            for target in items(&panel["targets"]) {
                let legend = match (matrix["rowField"].as_str(), matrix["columnField"].as_str()) {
                    (Some(row), Some(column)) => format!("{{{{{row}}}}} {{{{{column}}}}}"),
                    _ => text(&target["legendFormat"]).to_owned(),
                };
                for series in prometheus.query(&self.fill(text(&target["expr"]))) {
                    let name = series
                        .labels
                        .iter()
                        .fold(legend.clone(), |name, (key, value)| {
                            name.replace(&format!("{{{{{key}}}}}"), value)
                        });
                    let twin = shown.insert(name, series.value);
                    assert_eq!(twin, None, "two series have one name in {}", panel["title"]);
                }
            }
        }
        panels
    }
}

//! Runs a Scenario on a small plant, and reads the results from the files that the run writes.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::path::PathBuf;

use leafward_api::{EVENTS_FILE, TRACE_FILE};
use leafward_experiment::{Experiment, LocalTestbed, Summary, VariantResult};
use leafward_manifest::{Inputs, ValidSweep};
use leafward_trace::{Reader, Span};
use tempfile::TempDir;

/// A Topology of four nodes, and the Rule `shaking`, which needs only a sensor of the press.
pub const PLANT: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: "https://example.org/factory#"}
  nodes:
    - name: cloud
    - name: office
      parent: cloud
    - name: hall
      parent: cloud
      sensors:
        - {name: heat, feature: "f:hall", property: "f:temperature"}
    - name: press
      parent: hall
      sensors:
        - {name: shake, feature: "f:press", property: "f:vibration"}
        - {name: strokes, feature: "f:press", property: "f:strokes", type: integer}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: shaking}
spec:
  topology: plant
  construct: "CONSTRUCT { ?m a f:Shaking } WHERE { ?m f:vibration ?v FILTER(?v > 5) }"
"#;

pub fn rule(name: &str, construct: &str, more: &str) -> String {
    format!(
        "---\napiVersion: leafward.dev/v1alpha1\nkind: Rule\nmetadata: {{name: {name}}}\n\
         spec: {{topology: plant, construct: '{construct}', {more}}}\n"
    )
}

pub struct Results {
    pub summary: Summary,
    folder: TempDir,
}

pub type Row = HashMap<String, String>;

/// Runs a Scenario on `PLANT`. `fields` holds the Scenario's fields, in YAML's flow style.
pub fn run(fields: &str) -> Results {
    run_with(PLANT, fields, &[])
}

pub fn run_with(system: &str, fields: &str, files: &[(&str, &str)]) -> Results {
    run_on(LocalTestbed::new, system, fields, files)
}

pub fn run_on(
    testbed: fn(&ValidSweep) -> LocalTestbed,
    system: &str,
    fields: &str,
    files: &[(&str, &str)],
) -> Results {
    let (sweep, folder) = load(system, fields, files);
    let experiment = Experiment {
        out: Some(folder.path()),
        ..Experiment::new(&sweep)
    };
    let summary = block_on(experiment.run(&testbed(&sweep), std::future::pending(), &|_| {}));
    let summary = summary.unwrap();
    assert_eq!(summary.incomplete, None);
    Results { summary, folder }
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(future)
}

/// Returns the Scenario, and the folder with its manifest and `files`.
pub fn load(system: &str, fields: &str, files: &[(&str, &str)]) -> (ValidSweep, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let manifest = folder.path().join("plant.yaml");
    let scenario = format!(
        "apiVersion: leafward.dev/v1alpha1\nkind: Scenario\nmetadata: {{name: trial}}\nspec: {{topology: plant, {}}}",
        fields.replace('\n', " ")
    );
    fs::write(&manifest, format!("{system}\n---\n{scenario}\n")).unwrap();
    for (name, content) in files {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let mut loaded = leafward_manifest::load(&Inputs::new(vec![manifest]));
    let Some((_, sweep)) = loaded.scenarios.pop() else {
        panic!(
            "{:#?}",
            Vec::from_iter(loaded.diagnostics.iter().map(ToString::to_string))
        );
    };
    (sweep, folder)
}

impl Results {
    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub fn only(&self) -> &VariantResult {
        assert_eq!(self.summary.variants.len(), 1);
        &self.summary.variants[0]
    }

    pub fn rows(&self) -> Vec<Row> {
        self.rows_in(EVENTS_FILE)
    }

    pub fn rows_in(&self, file: &str) -> Vec<Row> {
        let mut reader = csv::Reader::from_path(self.path(file)).unwrap();
        reader.deserialize().map(Result::unwrap).collect()
    }

    /// Returns a node's row in `nodes.csv` or `links.csv`, of a Scenario with one run.
    pub fn row_of(&self, file: &str, node: &str) -> Row {
        let mut rows = self.rows_in(file).into_iter();
        rows.find(|row| row["node"] == node).unwrap()
    }

    /// Returns each event's kind, rule and node.
    pub fn story(&self) -> Vec<String> {
        let rows = self.rows().into_iter();
        rows.map(|row| format!("{} {} {}", row["event"], row["rule"], row["node"]))
            .collect()
    }

    pub fn spans(&self) -> Vec<Span> {
        let file = BufReader::new(File::open(self.path(TRACE_FILE)).unwrap());
        Reader::new(file).map(Result::unwrap).collect()
    }
}

pub fn number(row: &Row, column: &str) -> f64 {
    row[column].parse().unwrap()
}

/// Returns a recording with a reading of `shake` at each of these times. The readings alternately
/// raise and clear `shaking`.
pub fn flips(times_ms: impl IntoIterator<Item = u32>) -> String {
    let rows = times_ms.into_iter().zip([9, 1].into_iter().cycle());
    let rows = rows.map(|(ms, value)| {
        format!(
            "2026-03-09T00:00:{:02}.{:03}Z,shake,{value}\n",
            ms / 1000,
            ms % 1000
        )
    });
    format!("time,sensor,value\n{}", String::from_iter(rows))
}

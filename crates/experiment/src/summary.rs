//! A Scenario's results. Their JSON is public: fields may be added, but never changed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::table::{HEADLINE_COLUMNS, Rows, align, headline, median_settling};
use crate::testbed::Machine;
use crate::units;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Summary {
    pub scenario: String,
    pub seed: u64,
    /// The version of Leafward.
    pub version: String,
    pub machines: Vec<Machine>,
    pub variants: Vec<VariantResult>,
    /// Warnings about the workload's recordings.
    pub workload_warnings: Vec<String>,
}

impl Summary {
    /// Returns a message for each expectation that a variant has not met.
    pub fn failures(&self) -> Vec<String> {
        self.for_each_variant(|variant| &variant.failures)
    }

    pub fn warnings(&self) -> Vec<String> {
        let of_variants = self.for_each_variant(|variant| &variant.warnings);
        [self.workload_warnings.clone(), of_variants].concat()
    }

    /// Returns the results as text for a terminal.
    pub fn table(&self) -> String {
        let mut text = format!(
            "Scenario {}, seed {}. Delays are in ms; transfer, reasoning and idle are means.\n{}",
            self.scenario,
            self.seed,
            align(&self.headline_rows())
        );
        if let Some(rows) = self.settling_rows() {
            text += &format!("\n{}", align(&rows));
        }
        let uncertainty_ms = self.clock_uncertainty_ms();
        text + &format!("Clocks: within {}.", units::delay(uncertainty_ms))
    }

    pub(crate) fn clock_uncertainty_ms(&self) -> f64 {
        let each = self.variants.iter().map(|found| found.clock_uncertainty_ms);
        each.fold(0.0, f64::max)
    }

    pub(crate) fn headline_rows(&self) -> Rows {
        let header = HEADLINE_COLUMNS.map(str::to_owned).to_vec();
        let rows = self.variants.iter().map(headline);
        std::iter::once(header).chain(rows).collect()
    }

    pub(crate) fn settling_rows(&self) -> Option<Rows> {
        let events = &self.variants.first()?.settling;
        let mut header = vec!["ms to settle after".to_owned()];
        header.extend(self.variants.iter().map(|found| found.variant.clone()));
        let mut rows = vec![header];
        for (index, Settling { event, at_ms, .. }) in events.iter().enumerate() {
            let mut row = vec![format!("{event} at {}", units::exact_delay(*at_ms))];
            let settlings = self.variants.iter().flat_map(|v| v.settling.get(index));
            row.extend(settlings.map(median_settling));
            rows.push(row);
        }
        (!events.is_empty()).then_some(rows)
    }

    fn for_each_variant(&self, sentences: fn(&VariantResult) -> &Vec<String>) -> Vec<String> {
        let mut all = Vec::new();
        for result in &self.variants {
            let named = |sentence| format!("{}: {sentence}", result.variant);
            all.extend(sentences(result).iter().map(named));
        }
        all
    }
}

/// The results of all repeats of one variant. It is one line of `-o json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct VariantResult {
    pub variant: String,
    /// How many events the application got.
    pub events: u64,
    /// The sum of `undelivered` and `differing`.
    pub lost: u64,
    /// The bytes that the links of the root's children carried to the root.
    pub uplink_bytes: u64,
    /// `None` if there are no samples, as is `mean_ms`.
    pub delay_ms: Option<Percentiles>,
    pub mean_ms: Option<Parts>,
    pub scenario: String,
    /// How many events had their delay measured.
    pub samples: u64,
    /// Events that a node made and the application never got.
    pub undelivered: u64,
    /// Conclusions that differ from a central evaluation at the end.
    pub differing: u64,
    /// How many readings were sent to the agents.
    pub readings: u64,
    /// A digest of the first repeat's readings. Equal digests mean equal readings.
    pub readings_digest: String,
    pub kept_pace: bool,
    /// The share of the readings whose spans are in the trace.
    pub traced_share: f64,
    /// The largest error that the correction of clocks can have put into one delay.
    pub clock_uncertainty_ms: f64,
    /// Each repeat's median, which shows how much runs differ.
    pub repeat_p50_ms: Vec<Option<f64>>,
    pub by_rule: BTreeMap<String, Breakdown>,
    /// By the node that made the events.
    pub by_node: BTreeMap<String, Breakdown>,
    /// One entry for each cut, kill and move, in order of time.
    pub settling: Vec<Settling>,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub min: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub max: f64,
}

/// A delay and its three parts, which add up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Parts {
    pub delay: f64,
    pub transfer: f64,
    pub reasoning: f64,
    pub idle: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Breakdown {
    pub samples: u64,
    pub delay_ms: Percentiles,
    pub mean_ms: Parts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settling {
    /// The timed event, such as `cut hall`.
    pub event: String,
    pub at_ms: f64,
    /// For each repeat, the time from the move or from the end of the outage. `None` if the rules
    /// never settled.
    pub settled_ms: Vec<Option<f64>>,
}

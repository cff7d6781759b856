//! Sets the results of two Scenarios side by side. The JSON is public: fields may be added, but
//! never changed.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::metric::Metric;
use crate::statistics::{self, Estimate};
use crate::summary::{Summary, VariantResult, label_of};
use crate::table::{self, NO_VALUE};
use crate::units;

const METRICS: [Metric; 10] = [
    Metric::P50,
    Metric::P90,
    Metric::P99,
    Metric::Mean,
    Metric::Events,
    Metric::Lost,
    Metric::Missed,
    Metric::Spurious,
    Metric::UplinkBytes,
    Metric::EnergyJ,
];

pub struct Comparison {
    /// Those of A in their order, and then those that only B has.
    pub variants: Vec<VariantComparison>,
}

/// One variant at one point. It is one line of `-o json`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct VariantComparison {
    pub variant: String,
    pub parameters: BTreeMap<String, Value>,
    /// `A` or `B` if the other side lacks this variant, which then has no figures.
    pub only_in: Option<&'static str>,
    /// How the two sides' runs differ, apart from their results.
    pub mismatches: Vec<String>,
    pub figures: Vec<Difference>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Difference {
    #[serde(skip)]
    metric: Metric,
    pub figure: &'static str,
    pub a: Option<f64>,
    pub b: Option<f64>,
    pub interval_a: Option<[f64; 2]>,
    pub interval_b: Option<[f64; 2]>,
    /// B's value minus A's.
    pub difference: Option<f64>,
    /// Whether the intervals do not overlap, or `None` if a side has none.
    pub exceeds_intervals: Option<bool>,
}

impl Difference {
    fn new(metric: Metric, results: [&VariantResult; 2]) -> Option<Difference> {
        let [a, b] = results.map(|result| result.estimate(metric));
        let [interval_a, interval_b] = [a, b].map(|side| side?.interval);
        let [a, b] = [a, b].map(|side| Some(side?.value));
        a.or(b).map(|_| Difference {
            metric,
            figure: metric.name(),
            a,
            b,
            interval_a,
            interval_b,
            difference: a.zip(b).map(|(a, b)| statistics::rounded(b - a)),
            exceeds_intervals: (interval_a.zip(interval_b))
                .map(|(a, b)| a[1] < b[0] || b[1] < a[0]),
        })
    }

    fn cells(&self) -> [String; 5] {
        let [a, b] =
            [(self.a, self.interval_a), (self.b, self.interval_b)].map(|(value, interval)| {
                table::estimate_cell(self.metric, value.map(|value| Estimate { value, interval }))
            });
        let change = match self.a.zip(self.difference) {
            None => NO_VALUE.to_owned(),
            Some((_, 0.0)) => "none".to_owned(),
            Some((0.0, difference)) => format!("+{}", table::cell(self.metric, difference)),
            Some((a, difference)) => format!("{:+.1}%", difference / a * 100.0),
        };
        let verdict = match self.exceeds_intervals {
            Some(true) => "yes",
            Some(false) => "no",
            None => NO_VALUE,
        };
        [
            self.metric.short_name().to_owned(),
            a,
            b,
            change,
            verdict.to_owned(),
        ]
    }
}

impl Comparison {
    /// Matches the results that have the same variant and the same parameters.
    pub fn new(a: &Summary, b: &Summary) -> Comparison {
        let mut of_b = BTreeMap::from_iter(b.variants.iter().map(|one| (one.label(), one)));
        let blank = |result: &VariantResult, only_in| VariantComparison {
            variant: result.variant.clone(),
            parameters: result.parameters.clone(),
            only_in,
            mismatches: Vec::new(),
            figures: Vec::new(),
        };
        let mut variants = Vec::new();
        for own in &a.variants {
            variants.push(match of_b.remove(&own.label()) {
                None => blank(own, Some("A")),
                Some(other) => VariantComparison {
                    mismatches: mismatches([(a, own), (b, other)]),
                    figures: (METRICS.into_iter())
                        .filter_map(|metric| Difference::new(metric, [own, other]))
                        .collect(),
                    ..blank(own, None)
                },
            });
        }
        let unmatched = b
            .variants
            .iter()
            .filter(|one| of_b.contains_key(&one.label()));
        variants.extend(unmatched.map(|one| blank(one, Some("B"))));
        Comparison { variants }
    }

    pub fn has_matches(&self) -> bool {
        self.variants.iter().any(|one| one.only_in.is_none())
    }

    /// Returns what does not match up, with the variants that it concerns.
    pub fn warnings(&self) -> Vec<String> {
        let mut concerned: Vec<(String, Vec<String>)> = Vec::new();
        for one in &self.variants {
            let absence = one.only_in.map(|side| format!("only {side} has results"));
            for message in absence.iter().chain(&one.mismatches) {
                let label = label_of(&one.variant, &one.parameters);
                match concerned.iter_mut().find(|(known, _)| known == message) {
                    Some((_, labels)) => labels.push(label),
                    None => concerned.push((message.clone(), vec![label])),
                }
            }
        }
        let describe = |(message, labels): (String, Vec<String>)| match labels.len() {
            count if count == self.variants.len() => message,
            ..=6 => format!("{}: {message}", labels.join(", ")),
            count => format!(
                "{} and {} more: {message}",
                labels[..5].join(", "),
                count - 5
            ),
        };
        concerned.into_iter().map(describe).collect()
    }

    /// Returns the comparison as text for a terminal.
    pub fn table(&self) -> String {
        let header = [
            "variant",
            "figure",
            "A",
            "B",
            "change",
            "beyond the intervals",
        ];
        let mut rows = vec![Vec::from(header.map(str::to_owned))];
        for one in &self.variants {
            let mut label = label_of(&one.variant, &one.parameters);
            for difference in &one.figures {
                let first = std::iter::once(std::mem::take(&mut label));
                rows.push(first.chain(difference.cells()).collect());
            }
        }
        let figures = self.variants.iter().flat_map(|one| &one.figures);
        let verdicts = Vec::from_iter(figures.filter_map(|one| one.exceeds_intervals));
        let conclusion = match verdicts.len() {
            0 => "No figure has an interval on both sides, so any difference may be chance. Give both Scenarios several `seeds`.".to_owned(),
            count => format!(
                "The 95% intervals do not overlap for {} of {}.",
                verdicts.iter().filter(|exceeds| **exceeds).count(),
                units::counted(count as u64, "figure")
            ),
        };
        let lead = "Delays are in ms, and the other figures are for one run.";
        format!("{lead}\n{}{conclusion}", table::align(&rows))
    }
}

fn mismatches(sides: [(&Summary, &VariantResult); 2]) -> Vec<String> {
    let mut found = Vec::new();
    let mut check = |what: &str, text: fn(&Summary, &VariantResult) -> Option<String>| {
        if let [Some(a), Some(b)] = sides.map(|(summary, result)| text(summary, result))
            && a != b
        {
            found.push(format!("{what} {a} in A, and {b} in B"));
        }
    };
    check("the Scenario is", |summary, _| {
        Some(summary.scenario.clone())
    });
    check("Leafward's version is", |summary, _| {
        Some(summary.version.clone())
    });
    check("the clock is", |summary, _| {
        Some(if summary.simulated { "virtual" } else { "real" }.to_owned())
    });
    check("the machines are", |summary, _| {
        let all = summary
            .machines
            .iter()
            .map(|one| format!("{} ({})", one.name, one.description));
        (!summary.simulated).then(|| Vec::from_iter(all).join("; "))
    });
    check("the seeds are", |summary, result| {
        Some(match result.seeds.len() {
            0 => format!("[{}]", summary.seed),
            _ => format!("{:?}", result.seeds),
        })
    });
    // The first release did not store the duration.
    check("the duration is", |_, result| {
        (result.duration_ms > 0.0).then(|| units::exact_delay(result.duration_ms))
    });
    check("the warm-up is", |_, result| {
        Some(units::exact_delay(result.warmup_ms))
    });
    if sides[0].1.readings_digest != sides[1].1.readings_digest {
        found.push("the first runs of A and B had different readings".to_owned());
    }
    for (name, (summary, _)) in ["A", "B"].into_iter().zip(sides) {
        found.extend(
            summary
                .incomplete
                .as_ref()
                .map(|_| format!("{name} is incomplete")),
        );
    }
    found
}

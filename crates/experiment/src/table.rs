//! The tables of main results, for a terminal and for the report.

use crate::summary::{Settling, Summary, VariantResult};
use crate::units;

/// The first row is the header.
pub type Rows = Vec<Vec<String>>;

const NO_VALUE: &str = "-";
const HEADLINE_COLUMNS: [&str; 11] = [
    "variant",
    "events",
    "lost",
    "p50",
    "p90",
    "p99",
    "max",
    "transfer",
    "reasoning",
    "idle",
    "uplink",
];

impl Summary {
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
}

fn headline(result: &VariantResult) -> Vec<String> {
    let mut row = vec![
        result.variant.clone(),
        units::count(result.events),
        units::count(result.lost),
    ];
    match result.delay_ms.zip(result.mean_ms) {
        Some((delay, mean)) => {
            row.extend([delay.p50, delay.p90, delay.p99, delay.max].map(units::rounded));
            row.extend([mean.transfer, mean.reasoning, mean.idle].map(units::rounded));
        }
        None => row.resize(HEADLINE_COLUMNS.len() - 1, NO_VALUE.to_owned()),
    }
    row.push(units::bytes(result.uplink_bytes));
    row
}

/// Returns "never" if any repeat did not settle, because that matters more than the median of the
/// others.
fn median_settling(settling: &Settling) -> String {
    match settling
        .settled_ms
        .iter()
        .copied()
        .collect::<Option<Vec<f64>>>()
    {
        Some(mut times) if !times.is_empty() => {
            times.sort_by(f64::total_cmp);
            units::rounded(times[(times.len() - 1) / 2])
        }
        _ => "never".to_owned(),
    }
}

/// Aligns the first column to the left, and the others to the right.
fn align(rows: &Rows) -> String {
    let width_of = |column: usize| {
        let cells = rows.iter().flat_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let mut text = String::new();
    for row in rows {
        for (column, cell) in row.iter().enumerate() {
            let width = width_of(column);
            text += &match column {
                0 => format!("{cell:width$}"),
                _ => format!("  {cell:>width$}"),
            };
        }
        text.push('\n');
    }
    text
}

//! Formats the cells of the tables of main results, and aligns them for a terminal.

use crate::summary::{Settling, VariantResult};
use crate::units;

/// The first row is the header.
pub type Rows = Vec<Vec<String>>;

const NO_VALUE: &str = "-";
pub const HEADLINE_COLUMNS: [&str; 11] = [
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

pub fn headline(result: &VariantResult) -> Vec<String> {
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
pub fn median_settling(settling: &Settling) -> String {
    let times: Option<Vec<f64>> = settling.settled_ms.iter().copied().collect();
    let Some(mut times) = times.filter(|times| !times.is_empty()) else {
        return "never".to_owned();
    };
    times.sort_by(f64::total_cmp);
    units::rounded(times[(times.len() - 1) / 2])
}

/// Aligns the first column to the left, and the others to the right.
pub fn align(rows: &Rows) -> String {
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

//! Formats one row of the results table, and judges its figure against its target.

use std::fmt;

pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// The figure is only reported.
    None,
}

pub struct Row {
    work: String,
    sides: [String; 2],
    figure: f64,
    unit: &'static str,
    target: Target,
}

/// Rounds to three significant digits, which is more than two runs agree on.
fn rounded(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimal_count = (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0) as usize;
    format!("{value:.decimal_count$}")
}

impl Row {
    pub const HEADER: &str =
        "| work | Leafward | beside | figure | target | |\n|---|---:|---:|---:|---:|---|";

    /// Makes a row whose figure is our measurement divided by the peer's.
    pub fn ratio(work: &str, [ours, theirs]: [f64; 2], unit: &str, target: Target) -> Row {
        Row {
            work: work.into(),
            sides: [ours, theirs].map(|side| format!("{} {unit}", rounded(side))),
            figure: ours / theirs,
            unit: "×",
            target,
        }
    }

    /// Makes a row whose figure is the peer's cost for a reading divided by ours.
    pub fn speedup(work: &str, costs_micros: [f64; 2], speedup_min: f64) -> Row {
        let row = Row::ratio(work, costs_micros, "µs", Target::AtLeast(speedup_min));
        Row {
            figure: row.figure.recip(),
            unit: "× less",
            ..row
        }
    }

    pub fn amount(work: &str, figure: f64, unit: &'static str, target: Target) -> Row {
        Row {
            work: work.into(),
            sides: Default::default(),
            figure,
            unit,
            target,
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let judge = |is_met| if is_met { "met" } else { "**missed**" };
        let (target, verdict) = match self.target {
            Target::AtLeast(least) => (format!("≥ {least}"), judge(self.figure >= least)),
            Target::AtMost(most) => (format!("≤ {most}"), judge(self.figure <= most)),
            Target::None => (String::new(), ""),
        };
        let (work, [ours, theirs], unit) = (&self.work, &self.sides, self.unit);
        let figure = rounded(self.figure);
        write!(
            f,
            "| {work} | {ours} | {theirs} | {figure} {unit} | {target} | {verdict} |"
        )
    }
}

//! The figures that each run has, and that get a confidence interval over several seeds.

use crate::summary::{Parts, Percentiles};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    Events,
    Lost,
    Missed,
    Spurious,
    Min,
    P50,
    P90,
    P99,
    Max,
    Mean,
    Transfer,
    Reasoning,
    Idle,
    UplinkBytes,
    EnergyJ,
}

impl Metric {
    /// The figures in milliseconds.
    pub const DELAYS: [Metric; 9] = [
        Metric::Min,
        Metric::P50,
        Metric::P90,
        Metric::P99,
        Metric::Max,
        Metric::Mean,
        Metric::Transfer,
        Metric::Reasoning,
        Metric::Idle,
    ];
    /// The figures that add up over runs.
    pub const AMOUNTS: [Metric; 6] = [
        Metric::Events,
        Metric::Lost,
        Metric::Missed,
        Metric::Spurious,
        Metric::UplinkBytes,
        Metric::EnergyJ,
    ];

    /// Returns the key in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Metric::Events => "events",
            Metric::Lost => "lost",
            Metric::Missed => "missed",
            Metric::Spurious => "spurious",
            Metric::Min => "min",
            Metric::P50 => "p50",
            Metric::P90 => "p90",
            Metric::P99 => "p99",
            Metric::Max => "max",
            Metric::Mean => "mean",
            Metric::Transfer => "transfer",
            Metric::Reasoning => "reasoning",
            Metric::Idle => "idle",
            Metric::UplinkBytes => "uplinkBytes",
            Metric::EnergyJ => "energyJ",
        }
    }

    /// Returns the name in a table's header or in a file's name.
    pub fn short_name(self) -> &'static str {
        match self {
            Metric::UplinkBytes => "uplink",
            Metric::EnergyJ => "energy",
            other => other.name(),
        }
    }

    pub fn is_delay(self) -> bool {
        Metric::DELAYS.contains(&self)
    }

    /// Returns `None` if this is not a delay.
    pub fn delay_ms(self, delay: &Percentiles, mean: &Parts) -> Option<f64> {
        Some(match self {
            Metric::Min => delay.min,
            Metric::P50 => delay.p50,
            Metric::P90 => delay.p90,
            Metric::P99 => delay.p99,
            Metric::Max => delay.max,
            Metric::Mean => mean.delay,
            Metric::Transfer => mean.transfer,
            Metric::Reasoning => mean.reasoning,
            Metric::Idle => mean.idle,
            _ => return None,
        })
    }
}

//! The runs of a sweep, in the order in which they start and in which the files list them.

use leafward_manifest::scenario::{Point, ValidSweep};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlannedRun {
    /// Counted from 1, over the whole sweep.
    pub number: u32,
    /// An index into the sweep's points.
    pub point: usize,
    pub seed: u64,
    /// Counted from 1 for each seed.
    pub repeat: u32,
    /// An index into the Scenario's variants.
    pub variant: usize,
}

impl PlannedRun {
    pub fn point_in<'a>(&self, sweep: &'a ValidSweep) -> &'a Point {
        &sweep.points[self.point]
    }

    pub fn variant_name<'a>(&self, sweep: &'a ValidSweep) -> &'a str {
        &self.point_in(sweep).scenario.variants[self.variant].name
    }
}

/// The variant changes with every run, so that a busy period of the host affects all variants alike.
pub fn runs(sweep: &ValidSweep) -> Vec<PlannedRun> {
    let mut runs = Vec::new();
    for (point, Point { scenario, .. }) in sweep.points.iter().enumerate() {
        for &seed in &scenario.seeds {
            for repeat in 1..=scenario.repeat {
                for variant in 0..scenario.variants.len() {
                    runs.push(PlannedRun {
                        number: runs.len() as u32 + 1,
                        point,
                        seed,
                        repeat,
                        variant,
                    });
                }
            }
        }
    }
    runs
}

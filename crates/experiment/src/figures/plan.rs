//! Which figures a sweep can have, and the names of their files. These are known before the first
//! run, so that a file that is in the way wastes no run.

use std::collections::BTreeMap;

use leafward_manifest::scenario::ValidSweep;

use crate::folder::FIGURES_FOLDER;
use crate::metric::Metric;
use crate::parameter::Parameter;

/// Only this many points get figures and a part of the report of their own.
pub const DETAILED_MAX_POINTS: usize = 24;
/// The most rows in a figure that covers all points. With more, it would not fit a page.
const OVERVIEW_MAX_ROWS: usize = 40;
/// The most slices, which the parameters share evenly.
const SLICES_MAX: usize = 48;
const NAME_MAX_LETTERS: usize = 80;
const METRICS: [Metric; 5] = [
    Metric::P50,
    Metric::P99,
    Metric::UplinkBytes,
    Metric::Missed,
    Metric::EnergyJ,
];

/// A figure's subject. The numbers are indices of points, and `None` stands for all points.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Distributions(usize),
    Boxes(Option<usize>),
    Breakdown(Option<usize>),
    OverTime(usize),
    OverParameter(Slice, Metric),
}

/// The points that differ only in one parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    /// An index into the plan's parameters.
    pub parameter: usize,
    pub points: Vec<usize>,
    /// The other parameters, as in `period=2s`.
    pub label: String,
}

pub struct FigurePlan {
    parameters: Vec<Parameter>,
    figures: Vec<(String, Kind)>,
    warnings: Vec<String>,
}

impl FigurePlan {
    pub fn new(sweep: &ValidSweep) -> Self {
        let mut plan = FigurePlan {
            parameters: Parameter::all(sweep),
            figures: Vec::new(),
            warnings: Vec::new(),
        };
        let point_count = sweep.points.len();
        let variant_counts = sweep.points.iter().map(|one| one.scenario.variants.len());
        if point_count > 1 && variant_counts.sum::<usize>() <= OVERVIEW_MAX_ROWS {
            plan.add("box", Kind::Boxes(None));
            plan.add("breakdown", Kind::Breakdown(None));
        }
        let varied =
            (0..plan.parameters.len()).filter(|index| plan.parameters[*index].values.len() > 1);
        let varied = Vec::from_iter(varied);
        for &parameter in &varied {
            plan.add_slices(sweep, parameter, SLICES_MAX / varied.len());
        }
        for (index, point) in sweep.points.iter().enumerate().take(DETAILED_MAX_POINTS) {
            let suffix = match point_count {
                1 => String::new(),
                _ => format!("-at-{}", point.label()),
            };
            plan.add(&format!("cdf{suffix}"), Kind::Distributions(index));
            plan.add(&format!("box{suffix}"), Kind::Boxes(Some(index)));
            plan.add(&format!("breakdown{suffix}"), Kind::Breakdown(Some(index)));
            plan.add(&format!("time{suffix}"), Kind::OverTime(index));
        }
        if point_count > DETAILED_MAX_POINTS {
            plan.warnings.push(format!(
                "only the first {DETAILED_MAX_POINTS} of the {point_count} combinations of parameters have figures of their own; the tables and the CSV files have all"
            ));
        }
        plan
    }

    fn add_slices(&mut self, sweep: &ValidSweep, parameter: usize, slices_max: usize) {
        let others = || {
            let all = self.parameters.iter().enumerate();
            all.filter_map(|(index, other)| (index != parameter).then_some(other))
        };
        let mut slices: BTreeMap<Vec<usize>, Vec<usize>> = BTreeMap::new();
        for (index, point) in sweep.points.iter().enumerate() {
            let key = others().map(|other| other.index_at(point)).collect();
            slices.entry(key).or_default().push(index);
        }
        let slices = slices.into_iter().map(|(key, points)| {
            let pair = |(other, index): (&Parameter, usize)| {
                format!("{}={}", other.name, other.values[index])
            };
            Slice {
                parameter,
                points,
                label: Vec::from_iter(others().zip(key).map(pair)).join(", "),
            }
        });
        let (slices, name) = (
            Vec::from_iter(slices),
            self.parameters[parameter].name.clone(),
        );
        if slices.len() > slices_max {
            self.warnings.push(format!(
                "the figures over `{name}` cover only the first {slices_max} of the {} combinations of the other parameters",
                slices.len()
            ));
        }
        for metric in METRICS {
            for slice in slices.iter().take(slices_max) {
                let mut stem = format!("{}-by-{name}", metric.short_name());
                if !slice.label.is_empty() {
                    stem += &format!("-at-{}", slice.label);
                }
                self.add(&stem, Kind::OverParameter(slice.clone(), metric));
            }
        }
    }

    /// A file's name has only letters, digits and hyphens, which every system and LaTeX accept.
    fn add(&mut self, stem: &str, kind: Kind) {
        let stem = stem.replace('.', "p").replace('%', "pct");
        let words = stem.split(|letter: char| !letter.is_ascii_alphanumeric());
        let mut stem = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
        stem.truncate(NAME_MAX_LETTERS);
        let mut name = format!("{FIGURES_FOLDER}/{stem}.svg");
        if self
            .file_names()
            .any(|other| other.eq_ignore_ascii_case(&name))
        {
            name = format!("{FIGURES_FOLDER}/{stem}--{}.svg", self.figures.len());
        }
        self.figures.push((name, kind));
    }

    pub fn parameters(&self) -> &[Parameter] {
        &self.parameters
    }

    pub fn figures(&self) -> impl Iterator<Item = &(String, Kind)> {
        self.figures.iter()
    }

    pub fn file_names(&self) -> impl Iterator<Item = String> {
        self.figures.iter().map(|(name, _)| name.clone())
    }

    /// Returns a warning for each limit that has left figures out.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}

//! The figures of a sweep, which are both files of their own and parts of the report.

mod over_parameter;
mod plan;

use leafward_html::figure::{
    self, Axis, Caption, Dots, Figure, Group, Series, StackedBar, Timeline,
};
use leafward_manifest::scenario::{Point, ValidSweep};

use crate::variant::{Details, Variant};
use crate::{Summary, timeline, units};

pub use plan::{DETAILED_MAX_POINTS, FigurePlan, Kind};

const DELAY_TITLE: &str = "Delay (ms)";
/// A stacked bar that is this many times shorter than another is too short to show its parts.
const BARS_MAX_RATIO: f64 = 25.0;
/// More periods than this would hide the events.
const SHADED_MAX_PERIODS: usize = 100;

pub struct NamedFigure {
    /// The path within the results' folder.
    pub file_name: String,
    pub kind: Kind,
    pub figure: Figure,
}

/// Draws the planned figures, except for those that would show nothing.
pub fn draw(
    plan: &FigurePlan,
    sweep: &ValidSweep,
    summary: &Summary,
    variants: &[Variant],
) -> Vec<NamedFigure> {
    let results = Results {
        sweep,
        summary,
        variants,
    };
    let figures = plan.figures().filter_map(|(file_name, kind)| {
        let figure = match kind {
            Kind::Distributions(point) => results.distributions(*point),
            Kind::Boxes(point) => results.boxes(*point),
            Kind::Breakdown(point) => results.breakdown(*point),
            Kind::OverTime(point) => results.over_time(*point),
            Kind::OverParameter(slice, metric) => over_parameter::draw(
                &results,
                &plan.parameters()[slice.parameter],
                slice,
                *metric,
            ),
        };
        Some(NamedFigure {
            figure: figure?,
            file_name: file_name.clone(),
            kind: kind.clone(),
        })
    });
    figures.collect()
}

struct Results<'a> {
    sweep: &'a ValidSweep,
    summary: &'a Summary,
    /// Sorted by point.
    variants: &'a [Variant],
}

impl<'a> Results<'a> {
    /// Returns the variants at a point, or at all points.
    fn at(&self, point: Option<usize>) -> &'a [Variant] {
        let Some(point) = point else {
            return self.variants;
        };
        let start = self.variants.partition_point(|one| one.point < point);
        let end = self.variants.partition_point(|one| one.point <= point);
        &self.variants[start..end]
    }

    /// Returns the variants at a point, or `None` if none of them has a sample.
    fn with_samples(&self, point: Option<usize>) -> Option<&'a [Variant]> {
        Some(self.at(point)).filter(|all| all.iter().any(|one| one.result.samples > 0))
    }

    fn details(&self, point: usize) -> Option<impl Iterator<Item = (&'a str, &'a Details)>> {
        let all = self.with_samples(Some(point))?.iter();
        Some(all.filter_map(|one| Some((&*one.result.variant, one.details.as_ref()?))))
    }

    /// A figure may be shown without its report, so its note says all that a reader must know.
    fn caption(&self, title: &str, parameters: &str, explanation: &str) -> Caption {
        let summary = self.summary;
        let sentences = [
            (!parameters.is_empty()).then(|| format!("{parameters}.")),
            Some(explanation.to_owned()),
            summary.simulated.then(|| "Simulated.".to_owned()),
            (summary.incomplete.as_ref()).map(|_| "Incomplete results.".to_owned()),
        ];
        Caption {
            title: format!("{title}, in Scenario {}", summary.scenario),
            note: Vec::from_iter(sentences.into_iter().flatten()).join(" "),
        }
    }

    /// Returns the caption of a figure that takes the events of all runs together.
    fn pooled_caption(&self, title: &str, point: Option<usize>, explanation: &str) -> Caption {
        let label = point.map(|point| self.sweep.points[point].label());
        let run_counts = self.at(point).iter().map(|one| one.result.runs);
        let runs = units::counted(run_counts.max().unwrap_or(0).into(), "run");
        let explanation = format!("{explanation} Events of {runs} per variant.");
        self.caption(title, &label.unwrap_or_default(), &explanation)
    }

    fn groups<Row>(
        &self,
        point: Option<usize>,
        row: impl Fn(&Variant) -> Option<Row>,
    ) -> Option<Vec<Group<'a, Row>>> {
        let points = self
            .with_samples(point)?
            .chunk_by(|a, b| a.point == b.point);
        let groups = points.map(|variants| Group {
            heading: match point {
                None => Point::label_of(&variants[0].result.parameters),
                Some(_) => String::new(),
            },
            rows: Vec::from_iter(variants.iter().map(|one| (&*one.result.variant, row(one)))),
        });
        Some(groups.collect())
    }

    fn distributions(&self, point: usize) -> Option<Figure> {
        let series = self.details(point)?.map(|(name, details)| Series {
            name,
            points: details.distribution.clone(),
        });
        Some(figure::distribution_functions(
            &self.pooled_caption("Distribution of the delay", Some(point), ""),
            DELAY_TITLE,
            "Cumulative fraction of events",
            &Vec::from_iter(series),
        ))
    }

    fn boxes(&self, point: Option<usize>) -> Option<Figure> {
        let explanation = "Boxes: quartiles. Whiskers: p1 to p99. Cross: maximum.";
        let caption = self.pooled_caption("Box plots of the delay", point, explanation);
        let groups = self.groups(point, |one| one.box_plot)?;
        Some(figure::box_plots(&caption, DELAY_TITLE, &groups))
    }

    fn breakdown(&self, point: Option<usize>) -> Option<Figure> {
        let means = (self.at(point).iter()).filter_map(|one| Some(one.result.mean_ms?.delay));
        let means = Vec::from_iter(means.filter(|mean| *mean > 0.0));
        let longest = means.iter().copied().fold(0.0, f64::max);
        let is_relative = means.iter().any(|mean| mean * BARS_MAX_RATIO < longest);
        let groups = self.groups(point, |one| {
            let mean = one.result.mean_ms?;
            let parts = [mean.transfer, mean.reasoning, mean.idle];
            let total: f64 = parts.iter().sum();
            let factor = if is_relative && total > 0.0 {
                100.0 / total
            } else {
                1.0
            };
            Some(StackedBar {
                parts: parts.map(|ms| ms * factor),
                label: units::delay(mean.delay),
            })
        })?;
        let title = if is_relative {
            "Share of the mean delay (%)"
        } else {
            "Mean delay (ms)"
        };
        let caption = self.pooled_caption("Parts of the mean delay", point, "");
        let parts = ["transfer", "reasoning", "idle"];
        Some(figure::stacked_bars(&caption, title, parts, &groups))
    }

    fn over_time(&self, point: usize) -> Option<Figure> {
        let scenario = &self.sweep.points[point].scenario;
        let mut explanation = "A dot is an event, at the time of its cause.".to_owned();
        let mut periods = Vec::new();
        if !scenario.warmup.is_zero() {
            periods.push((0.0..scenario.warmup.as_secs_f64(), "W".to_owned()));
            explanation += " W: warm-up.";
        }
        for (event, number) in scenario.events.iter().zip(1..=SHADED_MAX_PERIODS) {
            let period = timeline::period(event, scenario.duration);
            let period = period.start.as_secs_f64()..period.end.as_secs_f64();
            periods.push((period, number.to_string()));
            if scenario.events.len() <= 6 {
                explanation += &format!(" {number}: {}.", timeline::describe(&event.action));
            }
        }
        if scenario.events.len() > 6 {
            explanation += " The numbers mark the timed events.";
        }
        let timeline = Timeline {
            axis: Axis::up_to("Time (s)", scenario.duration.as_secs_f64()),
            periods,
        };
        let plots = self.details(point)?.map(|(name, details)| Dots {
            name,
            points: details.dots.clone(),
        });
        let caption = self.pooled_caption("Delay over time", Some(point), &explanation);
        let plots = Vec::from_iter(plots);
        Some(figure::scatter_plots(
            &caption,
            &timeline,
            DELAY_TITLE,
            &plots,
        ))
    }
}

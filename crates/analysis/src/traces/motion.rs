//! Computes the exact times at which links change between nodes that move in straight lines.
//!
//! Time is cut into periods. In each period, sweep and prune on the nodes' bounding boxes finds the
//! pairs that may be in range. For each such pair, a quadratic equation gives the times at which
//! the distance crosses a range.

use rustc_hash::FxHashMap;

use super::clip::Clip;
use super::context::Context;
use super::log::{Log, by_time};
use super::model::{Fact, Node, Symbol};
use super::record::Point;

/// The limit on the pairs of nodes and pairs of segments that are compared in one run.
const COMPARISONS_MAX: u64 = 4_000_000_000;
/// A distance that exceeds a range by at most this fraction counts as within the range, to allow
/// for rounding errors.
const RANGE_TOLERANCE: f64 = 1e-12;

/// A movement at constant velocity.
#[derive(Clone, Copy, Debug)]
struct Segment {
    from_seconds: f64,
    until_seconds: f64,
    start: Point,
    velocity: Point,
}

impl Segment {
    fn at(&self, seconds: f64) -> Point {
        if self.until_seconds.is_infinite() {
            return self.start;
        }
        let elapsed = seconds.min(self.until_seconds) - self.from_seconds;
        [0, 1, 2].map(|axis| self.start[axis] + self.velocity[axis] * elapsed.max(0.0))
    }
}

/// A node's piecewise linear trajectory. It has no segments for times at which the node has no
/// position.
pub(super) struct Track {
    node: Node,
    segments: Vec<Segment>,
}

impl Track {
    pub fn new(node: Node) -> Track {
        let segments = Vec::new();
        Track { node, segments }
    }

    /// Appends a segment. Segments must be added in time order, and an endless segment stays at its
    /// start point.
    pub fn add_segment(
        &mut self,
        (from_seconds, start): (f64, Point),
        (until_seconds, end): (f64, Point),
    ) {
        if until_seconds > from_seconds {
            let duration = until_seconds - from_seconds;
            self.segments.push(Segment {
                from_seconds,
                until_seconds,
                start,
                velocity: difference(end, start).map(|length| length / duration),
            });
        }
    }

    fn segments_within(&self, (from, until): (f64, f64)) -> &[Segment] {
        let first = self.segments.partition_point(|it| it.until_seconds <= from);
        let rest = &self.segments[first..];
        &rest[..rest.partition_point(|segment| segment.from_seconds < until)]
    }
}

pub(super) fn difference(one: Point, other: Point) -> Point {
    [0, 1, 2].map(|axis| one[axis] - other[axis])
}

pub(super) fn dot(one: Point, other: Point) -> f64 {
    one[0] * other[0] + one[1] * other[1] + one[2] * other[2]
}

/// Adds the links between the tracks to the log.
pub(super) fn add_links(
    tracks: &[Track],
    log: &mut Log,
    context: &mut Context<'_>,
) -> Result<(), String> {
    let request = context.request;
    let mut ranges: Vec<(f64, Symbol)> = request
        .ranges
        .iter()
        .map(|(label, &range)| (range, context.symbol(label)))
        .collect();
    ranges.sort_by(|a, b| a.0.total_cmp(&b.0));
    let Some(&(range_max, _)) = ranges.last() else {
        let message = "the file holds positions, so the analysis needs `ranges` to derive links, \
                       such as `ranges: {near: 250}`";
        return Err(message.to_owned());
    };
    let clip = Clip::new(request, log.start_seconds);
    let mut finder = LinkFinder {
        ranges,
        range_max: range_max * (1.0 + RANGE_TOLERANCE),
        clip,
        log,
        links: FxHashMap::default(),
        crossings: Vec::new(),
        comparisons: 0,
    };
    for period in periods(tracks, &clip).windows(2) {
        finder.link_period(tracks, (period[0], period[1]))?;
    }
    Ok(())
}

/// Returns the boundaries of the periods. A node has about two segments in each period, so its
/// bounding box stays small.
fn periods(tracks: &[Track], clip: &Clip) -> Vec<f64> {
    let end_seconds = clip.until_seconds + 1.0;
    let mut starts: Vec<f64> = tracks
        .iter()
        .flat_map(|track| &track.segments)
        .map(|segment| segment.from_seconds)
        .filter(|&seconds| seconds > clip.start_seconds && seconds < end_seconds)
        .collect();
    starts.sort_by(|&a, &b| by_time(a, b));
    let mut bounds = vec![clip.start_seconds];
    bounds.extend(starts.into_iter().step_by(2 * tracks.len().max(1)));
    bounds.push(end_seconds.max(clip.start_seconds));
    bounds.dedup();
    bounds
}

/// A node's segments in one period, with their bounding box.
struct TrackSlice<'a> {
    node: Node,
    segments: &'a [Segment],
    low: Point,
    high: Point,
}

impl<'a> TrackSlice<'a> {
    fn new(track: &'a Track, period: (f64, f64)) -> Option<TrackSlice<'a>> {
        let segments = track.segments_within(period);
        let start = segments.first()?.at(period.0);
        let (mut low, mut high) = (start, start);
        let ends = |segment: &Segment| [segment.at(period.0), segment.at(period.1)];
        for point in segments.iter().flat_map(ends) {
            low = [0, 1, 2].map(|axis| low[axis].min(point[axis]));
            high = [0, 1, 2].map(|axis| high[axis].max(point[axis]));
        }
        let node = track.node;
        Some(TrackSlice {
            node,
            segments,
            low,
            high,
        })
    }
}

struct LinkFinder<'a> {
    /// Each range with its label, in ascending order of distance.
    ranges: Vec<(f64, Symbol)>,
    range_max: f64,
    clip: Clip,
    log: &'a mut Log,
    /// The label of each linked pair at the end of the previous period.
    links: FxHashMap<(Node, Node), Symbol>,
    /// A buffer that [`LinkFinder::link_segments`] reuses.
    crossings: Vec<f64>,
    comparisons: u64,
}

impl LinkFinder<'_> {
    fn link_period(&mut self, tracks: &[Track], period: (f64, f64)) -> Result<(), String> {
        let mut slices: Vec<TrackSlice<'_>> = tracks
            .iter()
            .filter_map(|track| TrackSlice::new(track, period))
            .collect();
        slices.sort_by(|a, b| a.low[0].total_cmp(&b.low[0]));
        let mut unvisited = std::mem::take(&mut self.links);
        let range_max = self.range_max;
        for (number, one) in slices.iter().enumerate() {
            let within_x = |other: &&TrackSlice<'_>| other.low[0] - one.high[0] <= range_max;
            for other in slices[number + 1..].iter().take_while(within_x) {
                self.comparisons += 1;
                if (other.low[1] - one.high[1]).max(one.low[1] - other.high[1]) > range_max {
                    continue;
                }
                let pair = (one.node.min(other.node), one.node.max(other.node));
                let mut label = unvisited.remove(&pair);
                self.link_pair(pair, &mut label, [one.segments, other.segments], period);
                self.links.extend(label.map(|label| (pair, label)));
            }
            self.log.check_size()?;
            if self.comparisons > COMPARISONS_MAX {
                return Err(format!(
                    "finding the links takes more than {COMPARISONS_MAX} comparisons, which is \
                     the limit; take a part with `from` and `until`"
                ));
            }
        }
        // These pairs were linked, but jumped apart or lost a node exactly at the period's start.
        for (pair, label) in unvisited {
            let seconds = self.clip.observed_at(period.0);
            self.relabel(pair, &mut Some(label), None, seconds);
        }
        Ok(())
    }

    /// Logs the changes of one pair's link during a period, by merging the two lists of segments.
    fn link_pair(
        &mut self,
        pair: (Node, Node),
        label: &mut Option<Symbol>,
        [mut ones, mut others]: [&[Segment]; 2],
        period: (f64, f64),
    ) {
        while let (Some(one), Some(other)) = (ones.first(), others.first()) {
            self.comparisons += 1;
            let from = one.from_seconds.max(other.from_seconds).max(period.0);
            let until = one.until_seconds.min(other.until_seconds).min(period.1);
            if from < until {
                self.link_segments(pair, label, [one, other], (from, until));
            }
            if one.until_seconds <= other.until_seconds {
                ones = &ones[1..];
            } else {
                others = &others[1..];
            }
        }
    }

    /// Logs the changes of one pair's link while both nodes move at constant velocity. The label
    /// can change only when the distance equals a range, which is at a root of a quadratic
    /// equation.
    fn link_segments(
        &mut self,
        pair: (Node, Node),
        label: &mut Option<Symbol>,
        [one, other]: [&Segment; 2],
        (from, until): (f64, f64),
    ) {
        let offset = difference(one.at(from), other.at(from));
        let velocity = difference(one.velocity, other.velocity);
        let speed_squared = dot(velocity, velocity);
        let mut crossings = std::mem::take(&mut self.crossings);
        crossings.clear();
        crossings.push(from);
        if speed_squared > 0.0 {
            let to_nearest = -dot(offset, velocity) / speed_squared;
            let nearest = [0, 1, 2].map(|axis| offset[axis] + velocity[axis] * to_nearest);
            for &(range, _) in &self.ranges {
                let margin = range * range - dot(nearest, nearest);
                if margin >= 0.0 {
                    let half = (margin / speed_squared).sqrt();
                    crossings.extend([from + (to_nearest - half), from + (to_nearest + half)]);
                }
            }
            crossings.retain(|crossing| (from..until).contains(crossing));
            crossings.sort_by(|&a, &b| by_time(a, b));
        }
        let gap_at = |seconds| difference(one.at(seconds), other.at(seconds));
        if let Some(step) = self.clip.step_seconds {
            // A sample may fall exactly on a crossing, so the neighbouring samples are tested too.
            let clip = self.clip;
            let around = |&crossing: &f64| {
                [crossing - step, crossing, crossing + step].map(|t| clip.observed_at(t))
            };
            let mut samples: Vec<f64> = crossings.iter().flat_map(around).collect();
            let observed = clip.observed_at(from)..clip.observed_at(until);
            samples.retain(|sample| observed.contains(sample));
            samples.sort_by(|&a, &b| by_time(a, b));
            for sample in samples {
                self.relabel(pair, label, self.label_for(gap_at(sample)), sample);
            }
        } else {
            for (number, &crossing) in crossings.iter().enumerate() {
                let next = crossings.get(number + 1).copied().unwrap_or(until);
                // The midpoint is avoided, because a pair that only touches a range does so there.
                let inside = crossing + (next - crossing) / 3.0;
                if next > crossing {
                    self.relabel(pair, label, self.label_for(gap_at(inside)), crossing);
                }
            }
        }
        self.crossings = crossings;
    }

    fn label_for(&self, gap: Point) -> Option<Symbol> {
        let distance = dot(gap, gap).sqrt();
        self.ranges
            .iter()
            .find(|(range, _)| distance <= range * (1.0 + RANGE_TOLERANCE))
            .map(|&(_, label)| label)
    }

    fn relabel(
        &mut self,
        (one, other): (Node, Node),
        label: &mut Option<Symbol>,
        new: Option<Symbol>,
        seconds: f64,
    ) {
        if *label != new {
            for (label, holds) in [(*label, false), (new, true)] {
                if let Some(label) = label {
                    self.log.set(seconds, Fact::Link(one, other, label), holds);
                }
            }
            *label = new;
        }
    }
}

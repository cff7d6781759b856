//! Reads timed positions: BonnMotion's waypoints, and the samples of the ONE and of SUMO.

use std::collections::BTreeMap;

use super::context::Context;
use super::lines::{as_number, number, time};
use super::log::Log;
use super::model::{Fact, Node};
use super::motion::{Track, add_links};
use super::record::{Payload, Point, Record, attributes, extent};
use super::table::Table;
use super::{Text, TraceError};

type Paths = BTreeMap<Node, Vec<(f64, Point)>>;

/// Reads BonnMotion's format, which has one line for each node. Nodes are numbered from 0.
pub(super) fn read_bonnmotion(
    text: &mut Text,
    dimensions: usize,
    context: &mut Context<'_>,
) -> Result<Vec<Record>, TraceError> {
    let (mut records, mut nodes) = (Vec::new(), 0);
    Table::of(text.start()).for_each_row(text, |row| {
        let width = dimensions + 1;
        if !row.len().is_multiple_of(width) {
            let count = row.len();
            return Err(format!(
                "a BonnMotion waypoint has {width} numbers, and this line has {count} in all"
            ));
        }
        context.count_records(row.len() / width)?;
        let node = context.symbol(&nodes.to_string());
        nodes += 1;
        let mut last_seconds = f64::NEG_INFINITY;
        for waypoint in row.chunks(width) {
            let seconds = number(waypoint[0], "the time")?;
            if seconds < last_seconds {
                return Err(format!(
                    "the time goes back from {last_seconds} to {seconds}"
                ));
            }
            last_seconds = seconds;
            records.push(Payload::Position(node, point(&waypoint[1..])?).at(seconds));
        }
        Ok(())
    })?;
    Ok(records)
}

/// Reads the ONE's rows of `time id x y`, and skips the line with the bounds of time and space.
pub(super) fn read_one(
    text: &mut Text,
    context: &mut Context<'_>,
) -> Result<Vec<Record>, TraceError> {
    let mut records = Vec::new();
    Table::of(text.start()).for_each_row(text, |row| match row {
        // A fifth field is a height, which the ONE ignores too.
        [instant, id, x, y] | [instant, id, x, y, _] => {
            context.count_records(1)?;
            let payload = Payload::Position(context.symbol(id), point(&[x, y])?);
            records.push(payload.at(time(instant)?));
            Ok(())
        }
        _ if [6, 8].contains(&row.len()) && row.iter().all(|f| as_number(f).is_some()) => Ok(()),
        _ => Err("a position is written `time id x y`".to_owned()),
    })?;
    Ok(records)
}

fn point(coordinates: &[&str]) -> Result<Point, String> {
    let mut point = [0.0; 3];
    for (axis, word) in coordinates.iter().enumerate() {
        point[axis] = number(word, ["x", "y", "z"][axis])?;
    }
    Ok(point)
}

fn paths(records: &[Record]) -> Paths {
    let mut paths = Paths::new();
    for record in records {
        if let Payload::Position(node, point) = record.payload {
            paths.entry(node).or_default().push((record.seconds, point));
        }
    }
    paths
}

/// Builds the log for waypoints. A node stands at its first waypoint until that waypoint's time,
/// and stays at its last waypoint forever.
pub(super) fn log_waypoints(records: &[Record], context: &mut Context<'_>) -> Result<Log, String> {
    let (start_seconds, end_seconds) = extent(records);
    let mut log = Log::new(start_seconds, end_seconds);
    let paths = paths(records);
    log.always_present(paths.keys().copied());
    let mut tracks = Vec::new();
    for (node, path) in paths {
        let mut track = Track::new(node);
        let mut last = (start_seconds, path[0].1);
        for waypoint in path {
            track.add_segment(last, waypoint);
            last = waypoint;
        }
        track.add_segment(last, (f64::INFINITY, last.1));
        tracks.push(track);
    }
    add_links(&tracks, &mut log, context)?;
    Ok(log)
}

/// Builds the log for samples. A node moves in a straight line from each sample to the next, and is
/// absent at an instant that has no sample for it.
pub(super) fn log_samples(
    records: &[Record],
    file: &str,
    context: &mut Context<'_>,
) -> Result<Log, String> {
    let (start_seconds, end_seconds) = extent(records);
    let mut log = Log::new(start_seconds, end_seconds);
    log.assign(attributes(records));
    let mut instants: Vec<f64> = records.iter().map(|record| record.seconds).collect();
    instants.dedup();
    let instant_after = |seconds: f64| {
        let next = instants.partition_point(|&instant| instant <= seconds);
        instants.get(next).copied().unwrap_or(f64::INFINITY)
    };
    let paths = paths(records);
    let steps = || paths.values().flat_map(|path| path.windows(2));
    let gaps = steps().filter(|s| s[1].0 > instant_after(s[0].0)).count();
    // SUMO lists every instant, so in its files a gap always means that the node is absent.
    let lists_instants = records.iter().any(|r| matches!(r.payload, Payload::Tick));
    let bridges_gaps = !lists_instants && gaps * 2 > steps().count();
    if bridges_gaps {
        let warning = "the nodes are listed at different times, so each counts as present \
                       from its first row to its last";
        context.warn(file, warning);
    }

    let mut tracks = Vec::new();
    for (&node, path) in &paths {
        let mut track = Track::new(node);
        let mut is_present = false;
        for (number, &sample) in path.iter().enumerate() {
            if !std::mem::replace(&mut is_present, true) {
                log.set(sample.0, Fact::Present(node), true);
            }
            let next_seconds = instant_after(sample.0);
            match path.get(number + 1) {
                Some(&next) if bridges_gaps || next.0 <= next_seconds => {
                    track.add_segment(sample, next)
                }
                _ => {
                    track.add_segment(sample, (next_seconds, sample.1));
                    is_present = false;
                    if next_seconds.is_finite() {
                        log.set(next_seconds, Fact::Present(node), false);
                    }
                }
            }
        }
        tracks.push(track);
    }
    add_links(&tracks, &mut log, context)?;
    Ok(log)
}

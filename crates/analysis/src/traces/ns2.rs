//! Reads ns-2 movement files, whose Tcl commands place nodes, move them, and switch them on and
//! off.

use std::collections::BTreeMap;

use super::context::{Context, quoted};
use super::lines::{for_each_line, number};
use super::log::{ALWAYS, Log, by_time};
use super::model::{Fact, Node};
use super::motion::{Track, add_links, difference, dot};
use super::record::{Payload, Point, Record, extent};
use super::{Text, TraceError};

const AXES: [&str; 3] = ["X_", "Y_", "Z_"];

pub(super) fn read(text: &mut Text, context: &mut Context<'_>) -> Result<Vec<Record>, TraceError> {
    let mut records = Vec::new();
    let (mut skipped, mut first_skipped) = (0, None);
    for_each_line(text, |line| {
        let code = line.split('#').next().unwrap_or_default();
        let is_gap = |c: char| c.is_whitespace() || "\"'“”{}\\".contains(c);
        let mut seconds = ALWAYS;
        for statement in code.split(';') {
            let words: Vec<&str> = statement.split(is_gap).filter(|w| !w.is_empty()).collect();
            let mut words = &words[..];
            if let [_, at, time, rest @ ..] = words
                && at.eq_ignore_ascii_case("at")
            {
                (seconds, words) = (number(time, "the time")?, rest);
            }
            if let Some(payload) = command(words, context)? {
                context.count_records(1)?;
                records.push(payload.at(seconds));
            } else if !words.is_empty() && !statement.contains("god") {
                skipped += 1;
                first_skipped.get_or_insert_with(|| quoted(line));
            }
        }
        Ok(())
    })?;
    if let Some(first) = first_skipped {
        let warning = format!("lines that move no node are skipped ({skipped}), such as {first}");
        context.warn(text.name(), warning);
    }
    Ok(records)
}

fn command(words: &[&str], context: &mut Context<'_>) -> Result<Option<Payload>, String> {
    let [subject, verb, arguments @ ..] = words else {
        return Ok(None);
    };
    let Some(subject) = subject.strip_prefix('$') else {
        return Ok(None);
    };
    let name = subject
        .split_once('(')
        .map_or(subject, |(_, rest)| rest.trim_end_matches(')'));
    let mut node = || {
        if name.contains(['$', '[']) {
            Err("the node is a Tcl variable; give the movement file, not the script".to_owned())
        } else {
            Ok(context.symbol(name))
        }
    };
    let axis_of = |word: &str| AXES.iter().position(|a| word.eq_ignore_ascii_case(a));
    Ok(Some(match (&*verb.to_ascii_lowercase(), arguments) {
        ("set", [variable, rest @ ..]) => {
            let Some(axis) = axis_of(variable) else {
                return Ok(None);
            };
            let value = number(&rest.join(" "), "the coordinate")?;
            Payload::Coordinate(node()?, axis, value)
        }
        ("setdest" | "setdest3d", [x, y, z @ .., speed]) if z.len() <= 1 => {
            let z = z.first().map_or(Ok(f64::NAN), |z| number(z, "z"))?;
            let speed = number(speed, "the speed")?;
            if speed < 0.0 {
                return Err(format!("the speed is {speed}, and cannot be negative"));
            }
            Payload::Destination(node()?, [number(x, "x")?, number(y, "y")?, z], speed)
        }
        ("setdest" | "setdest3d", _) => return Err("`setdest` takes x, y and a speed".to_owned()),
        ("switch", [state]) if state.eq_ignore_ascii_case("on") => Payload::Switch(node()?, true),
        ("switch", [state]) if state.eq_ignore_ascii_case("off") => Payload::Switch(node()?, false),
        ("switch", _) => return Err("`switch` takes ON or OFF".to_owned()),
        ("on", []) => Payload::Switch(node()?, true),
        ("off", []) => Payload::Switch(node()?, false),
        _ => return Ok(None),
    }))
}

pub(super) fn log(
    mut records: Vec<Record>,
    file: &str,
    context: &mut Context<'_>,
) -> Result<Log, String> {
    let first_timed = records.iter().find(|record| record.seconds != ALWAYS);
    let start_seconds = first_timed.map_or(0.0, |record| record.seconds.min(0.0));
    let mut log = Log::new(start_seconds, extent(&records).1.max(start_seconds));
    // At one instant, a node is placed before it starts to move, whatever the order of the lines.
    let starts_moving = |record: &Record| matches!(record.payload, Payload::Destination(..));
    records.sort_by(|a, b| {
        by_time(a.seconds, b.seconds).then(starts_moving(a).cmp(&starts_moving(b)))
    });

    let mut mobiles: BTreeMap<Node, MobileNode> = BTreeMap::new();
    for Record { seconds, payload } in records {
        let (Payload::Coordinate(node, ..)
        | Payload::Destination(node, ..)
        | Payload::Switch(node, _)) = payload
        else {
            continue;
        };
        let mobile = mobiles
            .entry(node)
            .or_insert_with(|| MobileNode::new(node, start_seconds));
        match payload {
            Payload::Coordinate(_, axis, value) => {
                mobile.stop(seconds.max(start_seconds));
                mobile.position.1[axis] = value;
                mobile.is_placed = true;
            }
            Payload::Destination(_, target, speed) => {
                mobile.stop(seconds.max(start_seconds));
                mobile.start_moving(target, speed);
            }
            Payload::Switch(_, is_on) => {
                mobile.starts_on.get_or_insert(!is_on && seconds != ALWAYS);
                log.set(seconds.max(start_seconds), Fact::Present(node), is_on);
            }
            _ => {}
        }
    }

    let mut unplaced = mobiles.iter().filter(|(_, mobile)| !mobile.is_placed);
    if let Some((&node, _)) = unplaced.next() {
        let name = quoted(context.traces.symbols.text(node));
        let others = unplaced.count();
        let warning = format!("node {name} and {others} more have no `set X_`, and start at 0, 0");
        context.warn(file, warning);
    }
    let mut tracks = Vec::new();
    for (node, mut mobile) in mobiles {
        log.set(ALWAYS, Fact::Present(node), mobile.starts_on != Some(false));
        mobile.stop(f64::INFINITY);
        tracks.push(mobile.track);
    }
    add_links(&tracks, &mut log, context)?;
    Ok(log)
}

/// A node whose track is being built from its commands.
struct MobileNode {
    track: Track,
    /// The time and point at which the track so far ends.
    position: (f64, Point),
    /// The time and point at which the current movement will end.
    arrival: Option<(f64, Point)>,
    is_placed: bool,
    /// Whether the node is on at the start, which is the opposite of its first timed switch.
    starts_on: Option<bool>,
}

impl MobileNode {
    fn new(node: Node, start_seconds: f64) -> MobileNode {
        MobileNode {
            track: Track::new(node),
            position: (start_seconds, [0.0; 3]),
            arrival: None,
            is_placed: false,
            starts_on: None,
        }
    }

    fn start_moving(&mut self, mut target: Point, speed: f64) {
        let (seconds, point) = self.position;
        if target[2].is_nan() {
            target[2] = point[2];
        }
        let offset = difference(target, point);
        let arrival_seconds = seconds + dot(offset, offset).sqrt() / speed;
        self.arrival = arrival_seconds
            .is_finite()
            .then_some((arrival_seconds, target));
    }

    /// Extends the track to `seconds`, and stops the node at the point that it has reached by then.
    fn stop(&mut self, seconds: f64) {
        if let Some(mut arrival) = self.arrival.take() {
            let (from_seconds, start) = self.position;
            if seconds < arrival.0 {
                let share = (seconds - from_seconds) / (arrival.0 - from_seconds);
                let offset = difference(arrival.1, start);
                arrival = (seconds, [0, 1, 2].map(|a| start[a] + offset[a] * share));
            }
            self.track.add_segment(self.position, arrival);
            self.position = arrival;
        }
        self.track
            .add_segment(self.position, (seconds, self.position.1));
        self.position.0 = seconds;
    }
}

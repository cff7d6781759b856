//! Reads ns-2 movement files, whose Tcl commands place nodes, move them, and switch them on and
//! off.

use std::collections::BTreeMap;

use super::context::{Context, quoted};
use super::lines::{for_each_line, number};
use super::log::{ALWAYS, Log, by_time};
use super::model::{Fact, Node};
use super::motion::{Track, add_links, difference, dot};
use super::record::{Point, Record, Says, extent};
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
            if let Some(says) = command(words, context)? {
                context.count_records(1)?;
                records.push(says.at(seconds));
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

fn command(words: &[&str], context: &mut Context<'_>) -> Result<Option<Says>, String> {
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
            Says::Coordinate(node()?, axis, value)
        }
        ("setdest" | "setdest3d", [x, y, z @ .., speed]) if z.len() <= 1 => {
            let z = z.first().map_or(Ok(f64::NAN), |z| number(z, "z"))?;
            let speed = number(speed, "the speed")?;
            if speed < 0.0 {
                return Err(format!("the speed is {speed}, and cannot be negative"));
            }
            Says::Destination(node()?, [number(x, "x")?, number(y, "y")?, z], speed)
        }
        ("setdest" | "setdest3d", _) => return Err("`setdest` takes x, y and a speed".to_owned()),
        ("switch", [state]) if state.eq_ignore_ascii_case("on") => Says::Switch(node()?, true),
        ("switch", [state]) if state.eq_ignore_ascii_case("off") => Says::Switch(node()?, false),
        ("switch", _) => return Err("`switch` takes ON or OFF".to_owned()),
        ("on", []) => Says::Switch(node()?, true),
        ("off", []) => Says::Switch(node()?, false),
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
    let sets_out = |record: &Record| matches!(record.says, Says::Destination(..));
    records.sort_by(|a, b| by_time(a.seconds, b.seconds).then(sets_out(a).cmp(&sets_out(b))));

    let mut movers: BTreeMap<Node, Mover> = BTreeMap::new();
    for Record { seconds, says } in records {
        let (Says::Coordinate(node, ..) | Says::Destination(node, ..) | Says::Switch(node, _)) =
            says
        else {
            continue;
        };
        let mover = movers
            .entry(node)
            .or_insert_with(|| Mover::new(node, start_seconds));
        match says {
            Says::Coordinate(_, axis, value) => {
                mover.stop(seconds.max(start_seconds));
                mover.place.1[axis] = value;
                mover.is_placed = true;
            }
            Says::Destination(_, target, speed) => {
                mover.stop(seconds.max(start_seconds));
                mover.set_out(target, speed);
            }
            Says::Switch(_, is_on) => {
                mover.starts_on.get_or_insert(!is_on && seconds != ALWAYS);
                log.set(seconds.max(start_seconds), Fact::Present(node), is_on);
            }
            _ => {}
        }
    }

    let mut unplaced = movers.iter().filter(|(_, mover)| !mover.is_placed);
    if let Some((&node, _)) = unplaced.next() {
        let name = quoted(context.traces.symbols.text(node));
        let others = unplaced.count();
        let warning = format!("node {name} and {others} more have no `set X_`, and start at 0, 0");
        context.warn(file, warning);
    }
    let mut tracks = Vec::new();
    for (node, mut mover) in movers {
        log.set(ALWAYS, Fact::Present(node), mover.starts_on != Some(false));
        mover.stop(f64::INFINITY);
        tracks.push(mover.track);
    }
    add_links(&tracks, &mut log, context)?;
    Ok(log)
}

/// A node whose track is being built from its commands.
struct Mover {
    track: Track,
    /// The time and point at which the track so far ends.
    place: (f64, Point),
    /// The time and point at which the current movement will end.
    goal: Option<(f64, Point)>,
    is_placed: bool,
    /// Whether the node is on at the start, which is the opposite of its first timed switch.
    starts_on: Option<bool>,
}

impl Mover {
    fn new(node: Node, start_seconds: f64) -> Mover {
        Mover {
            track: Track::new(node),
            place: (start_seconds, [0.0; 3]),
            goal: None,
            is_placed: false,
            starts_on: None,
        }
    }

    fn set_out(&mut self, mut target: Point, speed: f64) {
        let (seconds, point) = self.place;
        if target[2].is_nan() {
            target[2] = point[2];
        }
        let way = difference(target, point);
        let arrival_seconds = seconds + dot(way, way).sqrt() / speed;
        self.goal = arrival_seconds
            .is_finite()
            .then_some((arrival_seconds, target));
    }

    /// Extends the track to `seconds`, and stops the node at the point that it has reached by then.
    fn stop(&mut self, seconds: f64) {
        if let Some(mut goal) = self.goal.take() {
            let (from_seconds, start) = self.place;
            if seconds < goal.0 {
                let share = (seconds - from_seconds) / (goal.0 - from_seconds);
                let way = difference(goal.1, start);
                goal = (seconds, [0, 1, 2].map(|a| start[a] + way[a] * share));
            }
            self.track.go(self.place, goal);
            self.place = goal;
        }
        self.track.go(self.place, (seconds, self.place.1));
        self.place.0 = seconds;
    }
}

//! Reads a body in InfluxDB's line protocol into readings, and keeps count of what gives none.

use std::sync::Arc;

use leafward_engine::{FUTURE_TOLERANCE, Time, Value};
use leafward_recording::PointMatcher;
use leafward_recording::line_protocol::{Point, PointError};

/// A quoted text may span this many lines.
const POINT_MAX_LINES: usize = 65;
/// This is in 1973. Seconds or milliseconds that are read as nanoseconds come before it.
const EPOCH_MIN_SECONDS: i64 = 100_000_000;
const KEY_SHOWN_MAX_CHARS: usize = 100;

/// How many errors of one kind a body has, and the first of them.
#[derive(Default)]
pub struct ErrorTally {
    pub count: usize,
    pub first: Option<String>,
}

impl ErrorTally {
    fn add(&mut self, describe: impl FnOnce() -> String) {
        self.count += 1;
        self.first.get_or_insert_with(describe);
    }
}

#[derive(Default)]
pub struct Points {
    /// The converted values, by time. Those that get the time of their arrival are last.
    pub readings: Vec<(Arc<str>, Value, Option<Time>)>,
    /// The lines that are not line protocol.
    pub malformed: ErrorTally,
    /// The values that their sensors cannot take.
    pub refused: ErrorTally,
    /// The fields that no sensor takes.
    pub unused: ErrorTally,
}

impl Points {
    /// `unit_ns` is the length of the timestamps' unit.
    pub fn read(body: &[u8], unit_ns: i64, matcher: &PointMatcher, now: Time) -> Self {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let mut points = Points::default();
        let mut lines = body.split_inclusive(|byte| *byte == b'\n').zip(1_usize..);
        let mut start = 0;
        while let Some((line, number)) = lines.next() {
            let (mut end, mut line_count) = (start + line.len(), 1);
            let parsed = loop {
                let Ok(text) = str::from_utf8(&body[start..end]) else {
                    break Err("it is not UTF-8 text".to_owned());
                };
                let parsed = Point::parse(text);
                let goes_on =
                    matches!(parsed, Err(PointError::OpenQuote)) && line_count < POINT_MAX_LINES;
                match goes_on.then(|| lines.next()).flatten() {
                    Some((next, _)) => (end, line_count) = (end + next.len(), line_count + 1),
                    None => break parsed.map_err(|error| error.to_string()),
                }
            };
            match parsed {
                Ok(Some(point)) => {
                    let time = point.timestamp.map(|count| time_of(count, unit_ns, now));
                    points.add(&point, time.transpose(), number, matcher);
                }
                Ok(None) => {}
                Err(cause) => points
                    .malformed
                    .add(|| format!("unable to parse line {number}: {cause}")),
            }
            start = end;
        }
        points
            .readings
            .sort_by_key(|(_, _, time)| (time.is_none(), *time));
        points
    }

    fn add(
        &mut self,
        point: &Point<'_>,
        time: Result<Option<Time>, &str>,
        line: usize,
        matcher: &PointMatcher,
    ) {
        for (field, value) in &point.fields {
            let mut sensors = matcher.sensors(point, field).peekable();
            if sensors.peek().is_none() {
                let key = || format!("{}/{field}", point.measurement);
                self.unused
                    .add(|| key().chars().take(KEY_SHOWN_MAX_CHARS).collect());
            }
            for sensor in sensors {
                let name = &sensor.name;
                match (sensor.convert(value.as_raw()), time) {
                    (Ok(None), _) => {}
                    (Ok(Some(value)), Ok(time)) => self.readings.push((name.clone(), value, time)),
                    (Ok(_), Err(cause)) => self.refused.add(|| format!("line {line}: {cause}")),
                    (Err(cause), _) => self
                        .refused
                        .add(|| format!("line {line}: sensor {name}: {cause}")),
                }
            }
        }
    }
}

fn time_of(count: i64, unit_ns: i64, now: Time) -> Result<Time, &'static str> {
    let micros = i128::from(count) * i128::from(unit_ns) / 1000;
    if micros < i128::from(EPOCH_MIN_SECONDS) * 1_000_000 {
        Err("the timestamp is before 1973; check the parameter precision, whose default is ns")
    } else if micros > i128::from((now + FUTURE_TOLERANCE).as_micros()) {
        Err("the timestamp is in the future; check the sender's clock, and the parameter precision")
    } else {
        Ok(Time::from_micros(micros as i64))
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::ValueType;
    use leafward_mutation::{check, damaged};
    use leafward_recording::RecordedSensor;

    use super::*;

    #[test]
    fn a_damaged_body_gives_readings_or_an_error_with_its_line() {
        let matcher = PointMatcher::new(&[RecordedSensor {
            sensor: crate::samples::sensor(ValueType::Integer).into(),
            recorded_as: Some("air/heat[room=a]".into()),
        }]);
        let seeds = ["air,room=a heat=1i,s=\"é\n\\\"\" 1773017490\n# c\nair,room=a heat=2u\n"];
        let fragments = "\"|\\|\n|,| |=|-9223372036854775808";
        let accepted = check(3000, damaged(&seeds, fragments), |input| {
            let points = Points::read(
                &input.0,
                1_000_000_000,
                &matcher,
                Time::from_seconds(1_800_000_000),
            );
            let errors = [points.malformed.first, points.refused.first];
            assert!(errors.iter().flatten().all(|error| error.contains("line ")));
            !points.readings.is_empty()
        });
        assert!(accepted > 0.1, "{accepted}");
    }
}

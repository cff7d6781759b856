//! Reads SUMO's floating car data (FCD), which lists the vehicles, persons and containers of each
//! time step.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::context::Context;
use super::lines::number;
use super::record::{Payload, Point, Record};
use super::{Text, TraceError};

const TAG_MAX_BYTES: u64 = 16 << 20;
const DEPTH_MAX: usize = 64;
const EARTH_RADIUS_METRES: f64 = 6_371_008.8;

pub(super) fn read(text: &mut Text, context: &mut Context<'_>) -> Result<Vec<Record>, TraceError> {
    let file = text.name().to_owned();
    // SUMO repeats its options in a comment at the top.
    let is_geographic = text.start().contains("fcd-output.geo value=\"true\"");
    let mut reader = Reader::from_reader(LineCounter { text, line: 1 }.take(TAG_MAX_BYTES));
    let mut parser = FcdParser {
        context,
        is_geographic,
        seconds: None,
        records: Vec::new(),
    };
    let (mut buffer, mut depth) = (Vec::new(), 0);
    loop {
        buffer.clear();
        reader.get_mut().set_limit(TAG_MAX_BYTES);
        let event = reader.read_event_into(&mut buffer);
        let outcome = match event {
            _ if reader.get_ref().limit() == 0 => {
                Err(format!("a tag is longer than {} MiB", TAG_MAX_BYTES >> 20))
            }
            Ok(Event::Start(_)) if depth == DEPTH_MAX => {
                Err(format!("elements are nested more than {DEPTH_MAX} deep"))
            }
            Ok(Event::Start(element)) => {
                depth += 1;
                parser.add(&element)
            }
            Ok(Event::Empty(element)) => parser.add(&element),
            Ok(Event::End(_)) => {
                depth = depth.saturating_sub(1);
                Ok(())
            }
            Ok(Event::Eof) | Err(quick_xml::Error::Syntax(_))
                if depth > 0 && is_over(&mut reader) =>
            {
                parser.drop_unfinished(depth, &file);
                return Ok(parser.records);
            }
            Ok(Event::Eof) => return Ok(parser.records),
            Ok(_) => Ok(()),
            Err(error) => Err(error.to_string()),
        };
        let line = reader.get_ref().get_ref().line;
        outcome.map_err(|message| TraceError::new(&file, line, message))?;
    }
}

fn is_over(reader: &mut Reader<impl BufRead>) -> bool {
    reader.get_mut().fill_buf().is_ok_and(<[u8]>::is_empty)
}

struct FcdParser<'a, 'b> {
    context: &'a mut Context<'b>,
    is_geographic: bool,
    seconds: Option<f64>,
    records: Vec<Record>,
}

impl FcdParser<'_, '_> {
    fn add(&mut self, element: &BytesStart<'_>) -> Result<(), String> {
        let is_step = match element.local_name().as_ref() {
            b"timestep" => true,
            b"vehicle" | b"person" | b"container" => false,
            _ => return Ok(()),
        };
        let mut attributes: Vec<(&str, Cow<'_, str>)> = Vec::new();
        for attribute in element.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            let value = attribute.unescape_value().map_err(|e| e.to_string())?;
            let key = str::from_utf8(attribute.key.into_inner()).unwrap_or_default();
            attributes.push((key, value));
        }
        let find = |name| attributes.iter().find(|a| a.0 == name).map(|a| a.1.trim());
        let require = |name| find(name).ok_or_else(|| format!("the element has no `{name}`"));
        self.context.count_records(1)?;
        if is_step {
            let seconds = clock_seconds(require("time")?)?;
            self.seconds = Some(seconds);
            self.records.push(Payload::Tick.at(seconds));
            return Ok(());
        }
        let seconds = self.seconds.ok_or("this element is outside a `timestep`")?;
        let node = self.context.symbol(require("id")?);
        let z = find("z").map_or(Ok(0.0), |z| number(z, "z"))?;
        let mut point = [number(require("x")?, "x")?, number(require("y")?, "y")?, z];
        if self.is_geographic {
            point = earth_centred(point);
        }
        self.records
            .push(Payload::Position(node, point).at(seconds));
        for (name, value) in attributes.iter().filter(|a| a.0 != "id") {
            let key = self.context.symbol(name);
            self.context.traces.node_keys.insert(key);
            if *name == "type" || self.context.request.node_keys.contains(*name) {
                self.context.count_records(1)?;
                let payload = Payload::Attribute(node, key, self.context.symbol(value));
                self.records.push(payload.at(seconds));
            }
        }
        Ok(())
    }

    /// Drops the half-written last time step of an interrupted simulation. Otherwise the vehicles
    /// that the step lacks would seem to vanish.
    fn drop_unfinished(&mut self, depth: usize, file: &str) {
        let is_tick = |record: &Record| matches!(record.payload, Payload::Tick);
        if depth > 1 {
            let last_step = self.records.iter().rposition(is_tick);
            self.records.truncate(last_step.unwrap_or(0));
        }
        let warning = "the file is cut short, and is read up to its last whole time step";
        self.context.warn(file, warning);
    }
}

/// Parses seconds, or the `[days:]hours:minutes:seconds` of SUMO's `--human-readable-time`.
fn clock_seconds(text: &str) -> Result<f64, String> {
    let mut parts = text.rsplitn(4, ':');
    let mut seconds = 0.0;
    for (unit_seconds, part) in [1.0, 60.0, 3_600.0, 86_400.0].into_iter().zip(&mut parts) {
        seconds += unit_seconds * number(part, "the time")?;
    }
    Ok(seconds)
}

/// Converts longitude, latitude and height to Earth-centred coordinates in metres, on a sphere.
fn earth_centred([longitude, latitude, height]: Point) -> Point {
    let (east, north) = (longitude.to_radians(), latitude.to_radians());
    let (x, y) = (north.cos() * east.cos(), north.cos() * east.sin());
    [x, y, north.sin()].map(|share| share * (EARTH_RADIUS_METRES + height))
}

/// Counts the consumed lines, because the XML reader reports only byte offsets.
struct LineCounter<'a> {
    text: &'a mut Text,
    line: u64,
}

impl Read for LineCounter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.text.read(buffer)
    }
}

impl BufRead for LineCounter<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.text.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        if count > 0
            && let Ok(buffer) = self.text.fill_buf()
        {
            self.line += memchr::memchr_iter(b'\n', &buffer[..count]).count() as u64;
        }
        self.text.consume(count);
    }
}

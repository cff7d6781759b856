//! Reads and writes MQTT messages as JSON Lines, in the form of `mosquitto_sub -F %j`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use leafward_discovery::{Delivery, Message};
use leafward_engine::Time;
use leafward_recording::ReadingTime;
use serde_json::{Value, json};

use crate::output;

/// A message of 1 MiB may take six times that once it is escaped.
const LINE_MAX_BYTES: u64 = 8 << 20;
/// The messages are held in memory.
const TOTAL_MAX_BYTES: usize = 512 << 20;

/// Returns the lines that are not blank, each with its number.
fn lines(path: &Path) -> anyhow::Result<impl Iterator<Item = (usize, anyhow::Result<Value>)>> {
    let mut file = BufReader::new(File::open(path)?);
    let next = move || {
        let mut line = Vec::new();
        match (&mut file)
            .take(LINE_MAX_BYTES)
            .read_until(b'\n', &mut line)
        {
            Ok(0) => None,
            outcome => Some(outcome.map(|_| line)),
        }
    };
    let parse = |line: std::io::Result<Vec<u8>>| {
        let line = line?;
        ensure!(
            (line.len() as u64) < LINE_MAX_BYTES,
            "the line is over the limit of 8 MiB"
        );
        let text = str::from_utf8(&line).context(
            "the line is not UTF-8 text; `leafward discover --record` can record binary payloads",
        )?;
        serde_json::from_str(text.trim_start_matches('\u{feff}')).context("the line is not JSON")
    };
    let numbered = (1..).zip(std::iter::from_fn(next));
    let filled =
        numbered.filter(|(_, line)| !line.as_ref().is_ok_and(|it| it.trim_ascii().is_empty()));
    Ok(filled.map(move |(number, line)| (number, parse(line))))
}

/// Whether the file's first line is a message. Unless `may_lack_time`, it must have `tst` too, since
/// a table may well have columns named `topic` and `payload`.
pub fn is_recording(path: &Path, may_lack_time: bool) -> bool {
    let first = path.is_file().then(|| lines(path).ok()?.next()?.1.ok());
    first.flatten().is_some_and(|line| {
        let has = |key| line.get(key).is_some();
        line["topic"].is_string()
            && (has("payload") || has("payloadBase64"))
            && (may_lack_time || has("tst"))
    })
}

/// `last` is the time of the previous message. The flag says whether the line has a time with a zone.
fn parse(line: &Value, last: Option<Time>) -> anyhow::Result<(Message, bool)> {
    let topic = line["topic"].as_str().context("the line has no `topic`")?;
    let payload = match (&line["payloadBase64"], &line["payload"]) {
        (Value::String(text), _) => BASE64_STANDARD.decode(text).context("in `payloadBase64`")?,
        (_, Value::Null) => Vec::new(),
        (_, Value::String(text)) => text.clone().into_bytes(),
        (_, json) => json.to_string().into_bytes(),
    };
    let (time, is_timed) = match &line["tst"] {
        Value::Null => (
            last.map_or(Time::default(), |last| last + Duration::from_secs(1)),
            false,
        ),
        given => {
            // Mosquitto 2.0 writes a `Z` before the offset of its local time.
            let text = given
                .as_str()
                .map_or_else(|| given.to_string(), str::to_owned);
            match ReadingTime::parse(&text.replace("Z+", "+").replace("Z-", "-")) {
                Some(ReadingTime::Zoned(time) | ReadingTime::Count(time)) => (time, true),
                _ => bail!("`tst` is neither a time with a zone nor a count since 1970"),
            }
        }
    };
    let is_retained = line["retain"] == 1 || line["retain"] == true;
    let message = Message {
        topic: topic.into(),
        payload: payload.into(),
        time,
        delivery: if is_retained {
            Delivery::Retained
        } else {
            Delivery::Live
        },
    };
    Ok((message, is_timed))
}

/// Returns the messages of all files, sorted by time.
pub fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<Message>> {
    let (mut messages, mut total_bytes) = (Vec::<Message>::new(), 0);
    for path in paths {
        let (name, mut lacks_times) = (path.display(), false);
        for (number, line) in lines(path).with_context(|| format!("cannot read {name}"))? {
            let parsed = line.and_then(|line| parse(&line, messages.last().map(|last| last.time)));
            let (message, is_timed) = parsed.with_context(|| format!("{name}:{number}"))?;
            total_bytes += size_of::<Message>() + message.topic.len() + message.payload.len();
            ensure!(
                total_bytes <= TOTAL_MAX_BYTES,
                "{name}:{number}: the messages are over the limit of 512 MiB"
            );
            lacks_times |= !is_timed;
            messages.push(message);
        }
        if lacks_times {
            output::warn(format_args!(
                "{name}: a message without `tst` is taken to come a second after the previous one"
            ));
        }
    }
    messages.sort_by_key(|message| message.time);
    Ok(messages)
}

pub fn to_line(message: &Message) -> String {
    let retain = u8::from(message.delivery != Delivery::Live);
    let mut line =
        json!({"tst": message.time.to_string(), "topic": *message.topic, "retain": retain});
    match str::from_utf8(&message.payload) {
        Ok(text) => line["payload"] = text.into(),
        Err(_) => line["payloadBase64"] = BASE64_STANDARD.encode(&message.payload).into(),
    }
    line.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_a_line_gives_the_same_message() {
        for line in [
            json!({"tst": "2026-03-09T09:00:00.000000+0100", "topic": "t", "payload": "{\"a\":1}"}),
            json!({"tst": "2026-03-09T09:00:00.000000Z+0100", "topic": "t", "payload": {"a": 1}}),
            json!({"tst": 1_773_043_200, "topic": "t", "payloadBase64": "eyJhIjoxfQ=="}),
        ] {
            let (message, _) = parse(&line, None).unwrap();
            assert_eq!(message.time, Time::from_seconds(1_773_043_200), "{line}");
            assert_eq!(&*message.payload, br#"{"a":1}"#);
            let binary = Message {
                payload: [0xff, 0].into(),
                ..message
            };
            let (again, _) = parse(&to_line(&binary).parse().unwrap(), None).unwrap();
            assert_eq!((again.time, again.payload), (binary.time, binary.payload));
        }
    }
}

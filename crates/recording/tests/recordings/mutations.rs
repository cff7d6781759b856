//! Damaged files and payloads give readings or an error, and never a panic.
//!
//! `LEAFWARD_MUTATIONS` sets how many seeds run.

use std::panic::catch_unwind;

use fastrand::Rng;
use leafward_engine::Time;
use leafward_recording::{Format, Options, Reader, read_senml};

use crate::{gzip, outcome, sensors};

const SAMPLES: [&str; 11] = [
    "sep=;\nDate;Time;temp;mode\n19/03/2026;6:30 PM;1.234,5;\"é\n\"\"\"\n20 mars 26;18.00.00;−2 °C;x\n",
    "#time temp\n1 2026-10-25 02:30:00.5 +01:00 21,5\n2 2026-10-25 02:10:00 CET 1,234\n",
    "Log\r\ntime,sensor,value\r\n2026-10-25 02:30,temp,1\r\n2026-10-25 02:00,hum,NA\r\n2026-10-25T02:00:00,101,3\r\n",
    "year,month,day,hour,minute,temp\n2026,3,29,2,30,1e3\n2026,3,29,24,0,-200\n",
    "date\ttemp\tdoor\n\t°C\t\n46100.75\t1\ton\n46100.8\t2\toff\n",
    "temp|time (ms)\n1|1773914400000\n2|202603191830\n3|Thu Mar 19 18:30:00 GMT+0100 (CET) 2026\n",
    "[{\"time\":1.7e9,\"temp\":\"1,234\",\"a\":{\"b\":[1]}},\n{\n\"time\":1773914400,\"hum\":4.5}]\n",
    "Log\n{\"ts\":\"19.03.26 18:30\",\"sensor\":\"door\",\"value\":true}\n{\"ts\":20260319,\"mode\":\"a\"}\n",
    "[{\"bn\":\"te\",\"bt\":1773914400,\"bv\":1,\"bu\":\"Cel\",\"n\":\"mp\",\"v\":2.5},{\"n\":\"door\",\"t\":-5,\"vb\":true}]\n[{\"n\":\"hum\",\"s\":1}]",
    "[] sosa:madeBySensor <urn:leafward:sensor:temp> ; sosa:hasSimpleResult 21.5 ;\n sosa:resultTime \"2026-10-25T02:30:00\"^^xsd:dateTime .",
    "@prefix : <urn:> .\n:c sosa:hasMember :o ; sosa:hasFeatureOfInterest :hum . :o sosa:observedProperty :property ;\n sosa:hasResult [ rdf:value '4' ; :unit :u ] ; sosa:phenomenonTime [ :hasEnd [ :inXSDDateTime '2026-03-19T10:00:00Z' ] ] .",
];
const PIECES: &str = "é|日|\u{feff}|\u{a0}|\0|\"|'|\\|\n|\r|\t| |,|;|:|.|-|+|#|{|}|[|]|e|Z|PM|0|9999|\
    9223372036854775807|-9223372036854775808|99999999999999999999|1e308|1e18|NaN|0000-00-00|9998-12-31|0001-01-01";

fn mutated(rng: &mut Rng) -> Vec<u8> {
    let pieces: Vec<&str> = PIECES.split('|').collect();
    let mut bytes = rng.choice(SAMPLES).unwrap().as_bytes().to_vec();
    for _ in 0..rng.usize(1..5) {
        let at = rng.usize(..=bytes.len());
        let mut end = bytes.len().min(at + rng.usize(..12));
        let piece = rng.choice(&pieces).unwrap().as_bytes().to_vec();
        let new = match rng.u8(..8) {
            0 => Vec::new(),
            1 => bytes[at..end].repeat(rng.usize(2..20)),
            2 => vec![rng.u8(..)],
            3 => {
                let other = rng.choice(SAMPLES).unwrap().as_bytes();
                let start = rng.usize(..other.len());
                other[start..rng.usize(start..=other.len())].to_vec()
            }
            _ => {
                end = at
                    + bytes[at..]
                        .iter()
                        .take_while(|byte| byte.is_ascii_digit())
                        .count();
                piece
            }
        };
        bytes.splice(at..end, new);
    }
    match rng.u8(..20) {
        0 => bytes = gzip(&bytes),
        1 => bytes = bytes.iter().flat_map(|&byte| [byte, 0]).collect(),
        _ => {}
    }
    if rng.u8(..10) == 0 {
        bytes.truncate(rng.usize(..=bytes.len()));
    }
    bytes
}

fn sometimes<T: std::str::FromStr>(rng: &mut Rng, texts: &[&str]) -> Option<T> {
    texts.get(rng.usize(..texts.len() * 2))?.parse().ok()
}

/// Whether the file gave readings.
fn read(bytes: &[u8], mut rng: Rng) -> bool {
    let options = Options {
        time_zone: sometimes(&mut rng, &["Europe/Paris", "-12:00"]),
        date_order: sometimes(&mut rng, &["dmy", "mdy", "ymd"]),
        time_unit: sometimes(&mut rng, &["s", "us", "spreadsheet"]),
        decimal_mark: sometimes(&mut rng, &["point", "comma"]),
    };
    let now = Time::from_micros(1_773_914_400_000_000);
    let reader = Reader::new(&sensors(), options.clone());
    drop(reader.read_body(bytes, Format::of_body(bytes), "temp", now));
    drop(read_senml(&String::from_utf8_lossy(bytes), now));
    let found = outcome(&[("temp.csv", bytes)], options);
    assert!(!found.contains(['\0', '\x1b']), "a message has raw input");
    assert!(!found.starts_with("error") || found.starts_with("error: temp.csv"));
    !found.starts_with("error")
}

#[test]
fn damaged_recordings() {
    let count = std::env::var("LEAFWARD_MUTATIONS").map_or(400, |count| count.parse().unwrap());
    let read_count = (0..count).filter(|&seed| {
        let mut rng = Rng::with_seed(seed);
        let bytes = mutated(&mut rng);
        catch_unwind(|| read(&bytes, rng))
            .unwrap_or_else(|_| panic!("seed {seed}: {}", bytes.escape_ascii()))
    });
    assert!((count / 4..count).contains(&(read_count.count() as u64)));
}

#[test]
fn the_turtle_parser_repeats_no_control_character() {
    let found = outcome(&[("a.ttl", b"[] <urn:a\x1b> 1 .")], Options::default());
    assert!(found.contains(r"\u{1b}"), "{found}");
}

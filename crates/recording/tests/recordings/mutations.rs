//! Tests that reading a damaged file or payload never panics, and gives either readings or an
//! error.

use leafward_engine::Time;
use leafward_mutation::{Input, check, damaged};
use leafward_recording::{Format, Options, Reader, read_senml};
use proptest::prelude::*;

use crate::{gzip, outcome, sensors};

const SAMPLES: [&str; 15] = [
    "# DML\nm\\ 1,id=a\\,b temp=1.5,mode=\"a\n\\\"b\",101=3i 1773914400000000000\nm,id=c temp=2,door=t 1773914400000000000\n",
    "{\"id\":\"é\",\"at\":\"2026-03-19\",\"a\":[{\"b\":[{\"time\":\"10:00\",\"temp\":1},\n{\"time\":\"10:00\",\"temp\":NaN}]}]}",
    "{\"columns\":[\"time\",\"temp\"],\"v\":[[1773914400,1],[1773914400,2]],\"h\":{\"time\":[1773914400],\"hum\":[4]}}",
    "Time zone,UTC+8\nmeter,\"Time, GMT-05:00\",temp,time,hum\na,2026-03-19 10:00,1,2026-03-19 10:01,2\nb,2026-03-19 10:00,2,,\n",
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
const FRAGMENTS: &str =
    "日| |.|+|e|Z|PM|9999|-9223372036854775808|1e18|0000-00-00|9998-12-31|0001-01-01";

/// Generates damaged samples. A few of them are also compressed, or widened to two bytes per
/// character like UTF-16.
fn files() -> impl Strategy<Value = Input> {
    (
        damaged(&SAMPLES, FRAGMENTS),
        0..20,
        any::<prop::sample::Index>(),
    )
        .prop_map(|(Input(bytes), form, end)| {
            Input(match form {
                0 => gzip(&bytes),
                1 => gzip(&bytes)
                    .into_iter()
                    .take(end.index(bytes.len() + 1))
                    .collect(),
                2 => bytes.iter().flat_map(|&byte| [byte, 0]).collect(),
                _ => bytes,
            })
        })
}

fn options() -> impl Strategy<Value = Options> {
    fn sometimes<T: std::str::FromStr + std::fmt::Debug>(
        texts: &'static [&str],
    ) -> impl Strategy<Value = Option<T>> {
        (0..texts.len() * 2).prop_map(|index| texts.get(index)?.parse().ok())
    }
    let zones = sometimes(&["Europe/Paris", "-12:00"]);
    let orders = sometimes(&["dmy", "mdy", "ymd"]);
    let units = sometimes(&["s", "us", "spreadsheet"]);
    let marks = sometimes(&["point", "comma"]);
    (zones, orders, units, marks).prop_map(|(time_zone, date_order, time_unit, decimal_mark)| {
        Options {
            time_zone,
            date_order,
            time_unit,
            decimal_mark,
            ..Options::default()
        }
    })
}

#[test]
fn damaged_recordings() {
    let accepted = check(400, (files(), options()), |(input, options)| {
        let (bytes, now) = (&input.0[..], Time::from_micros(1_773_914_400_000_000));
        let reader = Reader::new(&sensors(), options.clone());
        drop(reader.read_body(bytes, Format::of_body(bytes), "temp", now));
        drop(read_senml(&input.text(), now));
        let found = outcome(&[("temp.csv", bytes)], options);
        assert!(!found.contains(['\0', '\x1b']), "a message has raw input");
        assert!(!found.starts_with("error") || found.starts_with("error: temp.csv"));
        !found.starts_with("error")
    });
    assert!((0.25..1.0).contains(&accepted), "{accepted}");
}

#[test]
fn the_turtle_parser_repeats_no_control_character() {
    let found = outcome(&[("a.ttl", b"[] <urn:a\x1b> 1 .")], Options::default());
    assert!(found.contains(r"\u001b"), "{found}");
}

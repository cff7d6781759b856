//! Records that an earlier version wrote must stay readable, under the same keys.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::*;
use leafward_protocol::*;

use crate::tests::{
    assignment, attachments, conclusion, description, failover, sensor, sinks, source,
    stamped_raise,
};
use crate::{RecordError, decode_record, encode_record, encode_record_key};

/// Each line has a key, and a record in hexadecimal. The file is frozen: a new format gets a file of its own.
const FORMAT_1: &str = include_str!("../fixtures/store-1.txt");
const FORMAT_3: &str = include_str!("../fixtures/store-3.txt");

fn records() -> Vec<Record> {
    let context = Context::parse(vec!["<urn:a> <urn:in> <urn:b> .".into()], Prefixes::new());
    let (context, child) = (Arc::new(context.unwrap()), Holder::Child("press".into()));
    let raise = Event::raising(conclusion(true));
    let mut records = vec![
        Record::Clock(Time::from_micros(1_700_000_000_000_001)),
        Record::Config(Arc::new(NodeConfig {
            name: "hall".into(),
            parent: Some("cloud".into()),
            children: vec!["press".into()],
            root: "cloud".into(),
            max_rules: Some(9),
            revision: 11,
            context: context.clone(),
            sensors: vec![sensor("a", ValueType::Number)],
            recorded_as: Default::default(),
            discoverable: Vec::new(),
            link_timeout: Duration::from_secs(5),
            failover: None,
            max_load_percent: None,
            sources: Vec::new(),
            exported_sensors: Default::default(),
        })),
        Record::EarlierContext(context),
        Record::SavedUpstream(Arc::new(SavedUpstream {
            readings_epoch: 1,
            is_assigned: true,
            has_rules: true,
            planned_revision: Some(11),
            demand: vec![Demand {
                sensor: "a".into(),
                history: Duration::from_secs(60),
                uses_root_link: true,
            }],
            parent_description: description(true),
            aliases: [("hot".into(), vec!["warm".into()])].into(),
            lost_to_parent_count: 2,
            lost_to_root_count: 4,
            ..SavedUpstream::default()
        })),
        Record::Rule(Arc::new(RuleSpec {
            source: source(),
            strategy: Strategy::Lowest,
            delivery: Delivery::ViaRoot,
            sinks: sinks(),
        })),
        Record::Sinks {
            rule: "hot".into(),
            sinks: sinks(),
        },
        Record::Child(Arc::new(SavedChild {
            name: "press".into(),
            has_timed_out: true,
            has_revoked_groups: true,
            owes_conclusions: true,
            announcement: Some(Arc::new(Announcement {
                revision: 11,
                is_complete: true,
                sensors: vec![sensor("b", ValueType::String)],
                readings_epochs: vec![7],
                ..Announcement::default()
            })),
            description: description(true),
        })),
        Record::Groups {
            holder: child.clone(),
            assignment: assignment(),
        },
        Record::EventBatch {
            route: Route::Root,
            serial: 5,
            mark: u64::MAX,
            events: vec![raise.clone()],
            late_events: vec![Event {
                reason: None,
                ..Event::clearing(
                    raise.conclusion,
                    leafward_engine::Reason::Recovered,
                    Time::from_seconds(9),
                )
            }],
        },
        Record::LastMark {
            route: Route::Parent,
            node: "press".into(),
            mark: 6,
        },
        Record::Readings {
            serial: 3,
            deltas: vec![SeriesDelta {
                sensor: "a".into(),
                history: Duration::from_secs(60),
                kept_from: Time::from_seconds(-1),
                readings: vec![
                    (Time::MIN, Value::Double(21.5)),
                    (Time::MAX, Value::Boolean(true)),
                ],
                is_withdrawn: false,
            }],
        },
    ];
    let holders = [
        Holder::Own,
        child,
        Holder::Subtree,
        Holder::Neighbour,
        Holder::Ledger,
    ];
    records.extend(holders.map(|holder| Record::Conclusion {
        conclusion: conclusion(holder != Holder::Neighbour),
        is_withdrawn: matches!(holder, Holder::Child(_)),
        holder,
    }));
    records
}

/// The records that only a tree with failover has, and those that have more fields in it.
fn failover_records() -> Vec<Record> {
    let Record::Config(config) = &records()[1] else {
        unreachable!("the second record is the configuration");
    };
    vec![
        Record::Config(Arc::new(NodeConfig {
            failover: Some(failover()),
            max_load_percent: Some(70),
            ..NodeConfig::clone(config)
        })),
        Record::Attachments(attachments()),
        Record::SeenEvents {
            route: Route::Root,
            node: "press".into(),
            runs: vec![(1, 4), (9, u64::MAX)],
        },
        Record::SupersededCount(2),
        Record::Child(Arc::new(SavedChild {
            name: "press".into(),
            has_timed_out: false,
            has_revoked_groups: false,
            owes_conclusions: false,
            announcement: Some(Arc::new(Announcement {
                sensors: vec![sensor("b", ValueType::String)],
                nodes: vec![Some("press".into())],
                attachments: attachments(),
                ..Announcement::default()
            })),
            description: Description::default(),
        })),
        Record::EventBatch {
            route: Route::Parent,
            serial: 5,
            mark: 6,
            events: vec![stamped_raise()],
            late_events: Vec::new(),
        },
        Record::Clear {
            serial: 1025,
            key: ConclusionKey(1),
            since: Time::from_seconds(7),
        },
    ]
}

#[test]
fn the_first_format_is_still_read() {
    assert_holds(FORMAT_1, records());
}

#[test]
fn the_third_format_is_still_read() {
    assert_holds(FORMAT_3, failover_records());
}

fn assert_holds(fixture: &str, records: Vec<Record>) {
    let lines = Vec::from_iter(fixture.lines().filter_map(|line| line.split_once(' ')));
    assert_eq!(lines.len(), records.len());
    for ((key, hex), record) in lines.into_iter().zip(records) {
        let byte_at = |index| u8::from_str_radix(&hex[index..index + 2], 16).unwrap();
        let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte_at).collect();
        assert_eq!(decode_record(&bytes).unwrap(), record);
        assert_eq!(encode_record_key(&record.key()), key);
    }
}

#[test]
fn records_survive_the_trip_and_damaged_ones_cause_no_panic() {
    let owing = Record::SavedUpstream(Arc::new(SavedUpstream {
        withdrawals_to_parent: ["a".into()].into(),
        withdrawals_to_root: ["b".into()].into(),
        ..SavedUpstream::default()
    }));
    for record in records()
        .into_iter()
        .chain(failover_records())
        .chain([owing])
    {
        let bytes = encode_record(&record);
        assert_eq!(decode_record(&bytes).unwrap(), record);
        for position in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[position] ^= [0x01, 0x08, 0xff][position % 3];
            drop(decode_record(&damaged));
        }
    }
}

#[test]
fn a_later_format_is_told_from_damage() {
    assert!(matches!(
        decode_record(&[8, 4]),
        Err(RecordError::LaterFormat(4))
    ));
    assert!(matches!(
        decode_record(&[8, 1]),
        Err(RecordError::Damaged(_))
    ));
}

/// A discovered sensor in format 2. These bytes must never be edited.
const DISCOVERED: &str = "080272780a560a0161120a0a0875726e3a68616c6c1a110a0f75726e3a74656d706572617475726520012a0808011080cab5ee013203188f033a0468616c6c421b0a070a0575726e3a6112070a0575726e3a701a070a0575726e3a6210031905000000000000002202083c2a0f0a0208071209110000000000002340";

#[test]
fn a_stored_discovered_sensor_is_still_read() {
    let mut sensor = Arc::unwrap_or_clone(sensor("a", ValueType::Number));
    sensor.facts = vec![["urn:a", "urn:p", "urn:b"].map(Value::iri)];
    let record = Record::Discovered(leafward_protocol::SavedSensor {
        sensor: sensor.into(),
        term: 3,
        readings_epoch: 5,
        forget_after: Some(Duration::from_secs(60)),
        held: vec![(Time::from_seconds(7), Value::Double(9.5))],
    });
    let bytes = encode_record(&record);
    assert_eq!(
        String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))),
        DISCOVERED
    );
    assert_eq!(decode_record(&bytes).unwrap(), record);
    assert_eq!(encode_record_key(&record.key()), "discovered/a");
}

/// A raised conclusion with every field of an alarm, as first stored. These bytes must never be edited.
const ALARM: &str = "080152bb010a02080112b4010a10fffffffffffffffffffffffffffffff81203686f741802220468616c6c2a1108ffffffffffffffffff0110988cebdc033a0e0a017a120911000000000000e03f3a0c0a016112070a0575726e3a61421d0a070a0575726e3a6112070a0575726e3a701a0911000000000000e03f4a260a047761726d120e0a017412091100000000000023401803220c0a047465616d1204636f6c64521b0a070a02080512016112090a02080510041a01621a016320022803";

#[test]
fn a_stored_alarm_is_still_read() {
    let names = |name: &str| InputNames::from_iter([name.into()]);
    let (since, missing) = (Time::from_seconds(5), names("a"));
    let annotations = Annotations {
        message: Some("warm".into()),
        details: vec![("t".into(), Value::Double(9.5))],
        severity: Some(Severity::Critical),
        labels: Arc::new([("team".into(), "cold".into())].into()),
    };
    let status = Status {
        release: Some(Release {
            since,
            reason: Reason::Edited,
            missing: names("b"),
        }),
        unknown: Some(Unknown { since, missing }),
        reported: names("c"),
        unreported_count: 2,
        change_count: 3,
    };
    let record = Record::Conclusion {
        holder: Holder::Own,
        is_withdrawn: false,
        conclusion: Arc::new(Conclusion {
            annotations: Some(annotations.into()),
            status: Some(status.into()),
            ..Conclusion::clone(&conclusion(true))
        }),
    };
    let hex: String = encode_record(&record)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    assert_eq!(hex, ALARM);
    assert_eq!(decode_record(&encode_record(&record)).unwrap(), record);
}

#[test]
fn an_older_agent_that_relays_a_rule_with_an_alarm_leaves_a_text_that_no_agent_runs() {
    let mut source = source();
    source.alarm = Alarm {
        gives_readings: false,
        clear_when: Some("?s ?p 1".into()),
        clear_after: Duration::from_secs(2),
        after: Some(After {
            rule: "door".into(),
            is_clear: true,
            within: Duration::from_secs(3),
        }),
        holds: true,
        message: Some("{{ s }}".into()),
        severity: Some(Severity::Info),
        labels: Arc::new([("team".into(), "cold".into())].into()),
        is_metric: false,
    };
    let mut sent = crate::v1alpha1::RuleSource::from(&source);
    assert_eq!(RuleSource::try_from(sent.clone()).unwrap(), source);
    assert!(Rule::parse(source).is_ok());
    sent.alarm = None;
    assert!(Rule::parse(sent.try_into().unwrap()).is_err());
}

#[test]
fn an_older_agent_does_not_take_a_rule_that_gives_readings_for_one_with_events() {
    let mut source = source();
    source.alarm.gives_readings = true;
    let mut sent = crate::v1alpha1::RuleSource::from(&source);
    assert_eq!(RuleSource::try_from(sent.clone()).unwrap(), source);
    sent.alarm = None;
    assert!(Rule::parse(sent.try_into().unwrap()).is_err());
}

//! Every message survives encoding and decoding, and damaged bytes cause no panic.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::*;
use leafward_engine::*;
use leafward_protocol::*;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, Term};
use prost::Message;

use crate::v1alpha1 as wire;

#[track_caller]
fn check<M, T>(value: T)
where
    M: Message + Default + for<'a> From<&'a T>,
    T: TryFrom<M, Error: Debug> + PartialEq + Debug,
{
    let bytes = M::from(&value).encode_to_vec();
    assert_eq!(T::try_from(M::decode(&*bytes).unwrap()).unwrap(), value);
    for position in 0..bytes.len() {
        for flipped_bits in [0x01, 0x08, 0xff] {
            let mut damaged = bytes.clone();
            damaged[position] ^= flipped_bits;
            drop(M::decode(&*damaged).map(T::try_from));
        }
    }
}

pub(crate) fn sensor(name: &str, value_type: ValueType) -> Arc<Sensor> {
    Arc::new(Sensor {
        name: name.into(),
        feature: Value::iri("urn:hall"),
        property: Value::iri("urn:temperature"),
        value_type,
        max_age: (value_type == ValueType::Number).then_some(Duration::from_millis(1500)),
        missing: vec![Value::Integer(-200)],
        confined_to: (value_type == ValueType::Number).then(|| "hall".into()),
        facts: Vec::new(),
        decoding: None,
    })
}

pub(crate) fn source() -> RuleSource {
    RuleSource {
        name: "hot".into(),
        version: 3,
        language: Language::Sparql,
        text: "CONSTRUCT { ?s a f:Hot } WHERE { ?s ?p ?o }".into(),
        prefixes: Arc::new([("f".into(), "urn:f:".into())].into()),
        hold_for: Duration::from_secs(30),
        alarm: Default::default(),
        window: Some(Duration::ZERO),
    }
}

pub(crate) fn conclusion(is_raised: bool) -> Arc<Conclusion> {
    Arc::new(Conclusion {
        key: ConclusionKey(u128::MAX - 7),
        rule: "hot".into(),
        version: 2,
        node: "hall".into(),
        since: Time::from_micros(-1),
        is_raised,
        annotations: None,
        status: None,
        values: vec![
            ("z".into(), Value::Double(0.5)),
            ("a".into(), Value::iri("urn:a")),
        ],
        triples: vec![[Value::iri("urn:a"), Value::iri("urn:p"), Value::Double(0.5)]],
    })
}

pub(crate) fn assignment() -> Assignment {
    let group = |key, sensors| {
        let conclusions = vec![("warm".into(), vec![Value::Boolean(true)])];
        Arc::new(Group {
            key: vec![Value::Integer(key)],
            sensors,
            conclusions,
            facts: Vec::new(),
            stops_at: (key == 1).then(|| "hall".into()),
        })
    };
    let (a, b) = (
        sensor("a", ValueType::Number),
        sensor("b", ValueType::Boolean),
    );
    let rule = PreparedRule {
        source: source(),
        rank: 1,
        measured: vec![Value::iri("urn:temperature")],
        upstream: vec![Upstream {
            rule: "warm".into(),
            template: vec![[None, Some(Value::iri("urn:p")), None]],
        }],
        key_variables: vec!["s".into()],
        after_variables: Vec::new(),
        delivery_config: DeliveryConfig {
            delivery: Delivery::ViaRoot,
            envelope: Some("f:a a f:B .".into()),
            aliases: vec!["also-hot".into()],
            sinks: [("also-hot".into(), sinks())].into(),
        },
    };
    Assignment {
        rule: Arc::new(rule),
        groups: vec![group(1, vec![a.clone()]), group(2, vec![b, a])],
    }
}

fn endpoint(content: SecretContent) -> Endpoint {
    Endpoint {
        url: Url::parse("https://me:hush@host:81/in?hush").unwrap(),
        secret: Some(Secret {
            name: "s".into(),
            content,
        }),
    }
}

pub(crate) fn sinks() -> Vec<Sink> {
    let content = SecretData::select([("token".into(), b"hush".into())]);
    vec![
        Sink::webhook(endpoint(content)),
        Sink::mqtt(endpoint(Err("is missing".into())), "t".into()),
    ]
}

#[test]
fn debug_output_holds_no_secret() {
    let shown = format!("{:?}", wire::Sink::from(&sinks()[0]));
    assert_eq!(
        shown,
        "Sink { endpoint: Some(Endpoint { .. }), topic: None, settings: None }"
    );
}

fn node_report() -> NodeReport {
    NodeReport {
        name: "hall".into(),
        parent: Some("cloud".into()),
        linked_to: Some("site".into()),
        load_percent: Some(80),
        is_reachable: true,
        revision: u64::MAX,
        sensor_count: 2,
        rules: vec![RunningRule {
            name: "hot".into(),
            version: 3,
            group_count: 4,
            fault: Some("too slow".into()),
        }],
        lost_event_count: 5,
        notices: vec![Notice {
            rule: "hot".into(),
            version: 3,
            is_fault: true,
            message: "no room".into(),
        }],
        troubles: [
            Subject::Broker {
                address: "b".into(),
            },
            Subject::Device {
                address: "modbus://plc:502/1".into(),
            },
            Subject::Sensor { name: "a".into() },
            Subject::Disk,
            Subject::Rule { name: "hot".into() },
            Subject::Manifests,
            Subject::Link,
            Subject::Memory,
            Subject::Failover,
            Subject::Sink {
                rule: "hot".into(),
                address: "h".into(),
            },
        ]
        .map(|subject| Trouble {
            subject,
            is_ongoing: true,
            count: 1,
            waiting_count: 2,
            last_cause: "down".into(),
        })
        .into(),
    }
}

pub(crate) fn failover() -> Arc<Failover> {
    Arc::new(Failover {
        after: Duration::from_secs(10),
        ancestors: vec!["site".into(), "cloud".into()],
        descendants: vec![Descendant {
            name: "press".into(),
            parent: "hall".into(),
            max_rules: Some(2),
        }],
    })
}

pub(crate) fn attachments() -> Vec<Attachment> {
    vec![Attachment {
        node: "press".into(),
        parent: "cloud".into(),
        link_epoch: 2,
        epoch: 3,
    }]
}

pub(crate) fn stamped_raise() -> Event {
    let stamp = Stamp {
        node: "hall".into(),
        serial: u64::MAX,
        epoch: Some(0),
        is_superseded: true,
    };
    Event {
        stamp: Some(stamp.into()),
        ..Event::raising(conclusion(true))
    }
}

fn cursors() -> Vec<Cursor> {
    vec![Cursor {
        rule: "hot".into(),
        key: vec![Value::Integer(1)],
        released_at: Time::from_seconds(9),
        seen: vec![("a".into(), Time::from_seconds(8)), ("b".into(), Time::MIN)],
    }]
}

#[test]
fn an_application_gets_no_stamp() {
    assert_eq!(wire::Event::with_id(&stamped_raise()).stamp, None);
}

pub(crate) fn description(is_complete: bool) -> Description {
    Description {
        is_complete,
        statements: vec![(Value::iri("urn:onMains"), Value::Boolean(true))],
    }
}

#[test]
fn terms_of_every_kind() {
    let terms: [Term; 6] = [
        BlankNode::new_unchecked("b1").into(),
        Literal::new_simple_literal("1").into(),
        Literal::new_language_tagged_literal_unchecked("chaud", "fr").into(),
        Literal::new_typed_literal("0.1", xsd::DECIMAL).into(),
        Literal::new_typed_literal("2026-03-09T00:51:30+01:00", xsd::DATE_TIME).into(),
        Literal::new_typed_literal("not a number", xsd::INTEGER).into(),
    ];
    let inline = [
        Value::Boolean(false),
        Value::Integer(i64::MIN),
        Value::Double(-0.0),
        Value::Double(f64::NAN),
    ];
    terms
        .into_iter()
        .map(Value::from)
        .chain(inline)
        .for_each(check::<wire::Term, _>);
}

#[test]
fn frames_going_up() {
    let step = Step {
        cause: Some(TraceContext {
            trace_id: u128::MAX - 1,
            span_id: 2,
            is_sampled: true,
            transfer_ns: 3,
            reasoning_ns: 4,
            idle_ns: 5,
            until_ns: 6,
        }),
        readings: vec![Reading {
            sensor: "a".into(),
            time: Time::MAX,
            value: Value::Double(21.5),
        }],
        events: vec![
            Event::raising(conclusion(true)),
            Event {
                reason: None,
                missing: Default::default(),
                kind: EventKind::Cleared,
                time: Time::MIN,
                version: 9,
                delivery: Delivery::HopByHop,
                node: "hub".into(),
                conclusion: conclusion(true),
                stamp: None,
            },
        ],
        recent: vec![Reading {
            sensor: "b".into(),
            time: Time::MIN,
            value: Value::Integer(2),
        }],
        voided: vec![conclusion(false)],
        late_events: vec![stamped_raise()],
        mark: u64::MAX,
        withdrawn_sensors: vec!["b".into()],
        withdrawn_conclusions: vec![ConclusionKey(1)],
        restored: vec![conclusion(true)],
    };
    for message in [
        Up::Sync {
            assignments: vec![assignment()],
            raised: vec![conclusion(true)],
        },
        Up::Changes(SensorChanges {
            changed: vec![AnnouncedSensor {
                sensor: sensor("a", ValueType::String),
                readings_epoch: 5,
                term: Some(2),
                node: Some("press".into()),
            }],
            removed: vec!["b".into()],
        }),
        Up::Claims(claims()),
        Up::Announce(Announcement {
            readings_epochs: vec![5],
            terms: vec![Some(0)],
            nodes: vec![Some("press".into())],
            attachments: attachments(),
            revision: 7,
            is_complete: true,
            sensors: vec![sensor("a", ValueType::String)],
            branches: vec![Branch {
                path: [Some(0), None]
                    .map(|max_rules| Waypoint {
                        node: "hall".into(),
                        max_rules,
                    })
                    .into(),
                sensors: vec!["a".into()],
            }],
        }),
        Up::Describe(description(true)),
        Up::Step(step),
        Up::Step(Step::default()),
        Up::Burst(Burst {
            readings: [
                ("a", Time::MAX, Value::Double(0.5)),
                ("b", Time::MIN, Value::Boolean(true)),
                ("a", Time::MAX, Value::Integer(-3)),
            ]
            .map(|(sensor, time, value)| Reading {
                sensor: sensor.into(),
                time,
                value,
            })
            .into(),
            steps: [2, 3]
                .map(|end| {
                    let trace = TraceContext {
                        transfer_ns: 1,
                        reasoning_ns: 2,
                        idle_ns: end as i64 * 1000,
                        ..TraceContext::default()
                    };
                    (end, trace)
                })
                .into(),
        }),
        Up::Done {
            order: 4,
            released: vec![conclusion(false)],
            cursors: cursors(),
        },
        Up::Load(LoadReport {
            percent: 90,
            offers: vec![Offer {
                rule: "hot".into(),
                key: vec![Value::Integer(1)],
                saving: 0.25,
                input_rate: 12.0,
            }],
        }),
        Up::Report(vec![node_report()]),
        Up::ReportChanges(vec![(3, node_report())]),
    ] {
        check::<wire::UpFrame, _>(UpFrame::Message {
            sequence: 8,
            message: Arc::new(message),
        });
    }
    check::<wire::UpFrame, _>(UpFrame::Hello(Hello {
        node: "hall".into(),
        session: 1,
        received: 2,
        has_failover: true,
    }));
    check::<wire::UpFrame, _>(UpFrame::Ack { received: 0 });
}

#[test]
fn frames_going_down() {
    let plan = |demand: Option<_>| {
        Down::Plan(Plan {
            order: 1,
            revision: 2,
            assignments: vec![assignment()],
            amendments: vec![assignment()],
            carried: vec![conclusion(false)],
            cursors: cursors(),
            recent: vec![("a".into(), Time::from_seconds(8))],
            description: demand.is_some().then(|| description(false)),
            demand,
        })
    };
    let share = Share {
        rule: "hot".into(),
        key_variables: vec!["s".into()],
        keys: vec![vec![Value::Integer(1)]],
    };
    for message in [
        Down::Recall {
            order: 3,
            shares: vec![share],
        },
        Down::Attachments(attachments()),
        Down::Reach {
            reaches_root: false,
        },
        Down::Secured { mark: 0 },
        Down::Void(vec![conclusion(true)]),
        plan(None),
        plan(Some(Vec::new())),
        plan(Some(vec![Demand {
            sensor: "a".into(),
            history: Duration::from_secs(60),
            uses_root_link: true,
        }])),
    ] {
        check::<wire::DownFrame, _>(DownFrame::Message {
            sequence: 8,
            message: Arc::new(message),
        });
    }
    check::<wire::DownFrame, _>(DownFrame::Welcome {
        session: 1,
        resumed: true,
        last_mark: 3,
        takes_claims: true,
        attachments: Some(Vec::new()),
        received: 2,
    });
    let flow = leafward_protocol::FlowControl {
        window: 512,
        is_paused: true,
    };
    check::<wire::DownFrame, _>(DownFrame::Ack { received: 3, flow });
}

fn discoveries() -> Vec<leafward_endpoint::Discovery> {
    use leafward_endpoint::{Discovery, DiscoveryKind, PatternReading, ReadingType, TopicPattern};
    let kinds = [
        DiscoveryKind::Zigbee2Mqtt {
            base_topic: "z".into(),
        },
        DiscoveryKind::HomeAssistant {
            prefix: "h".into(),
            state_topics: vec!["tele/#".into()],
        },
        DiscoveryKind::Sparkplug {
            group: Some("g".into()),
            requests_rebirth: true,
        },
        DiscoveryKind::Pattern(TopicPattern {
            topic: "t/{device}".into(),
            captures: [("id".into(), "/id".into())].into(),
            readings: vec![PatternReading {
                value: "/v".into(),
                property: "urn:p".into(),
                value_type: ReadingType::Integer,
                unit: Some("W".into()),
            }],
        }),
    ];
    let entry = |kind| Discovery {
        kind,
        feature: "urn:{device}".into(),
        property: "urn:{field}".into(),
        max_age: Some(Duration::from_secs(1)),
        confined_to: Some("hall".into()),
        forget_after: Some(Duration::from_secs(2)),
    };
    kinds.map(entry).into()
}

#[test]
fn configuration_rules_and_reports() {
    check::<wire::NodeConfig, _>(NodeConfig {
        name: "hall".into(),
        parent: Some("cloud".into()),
        children: vec!["press".into()],
        root: "cloud".into(),
        max_rules: Some(0),
        revision: 11,
        context: Arc::new(
            Context::parse(vec!["f:a f:in f:b .".into()], (*source().prefixes).clone()).unwrap(),
        ),
        sensors: vec![sensor("a", ValueType::Integer)],
        recorded_as: [("a".into(), "hall/T".into())].into(),
        discoverable: [None, Some(ValueType::Boolean)]
            .map(|value_type| leafward_engine::SensorPattern {
                feature: "urn:{device}".into(),
                property: "urn:{field}".into(),
                value_type,
            })
            .into(),
        link_timeout: Duration::from_secs(5),
        failover: Some(failover()),
        max_load_percent: Some(70),
        sources: vec![leafward_endpoint::Source::Mqtt(MqttSource {
            endpoint: endpoint(Err("is missing".into())),
            discover: discoveries(),
            sensors: vec![MqttSensor {
                sensor: "a".into(),
                topic: "t/+".into(),
                value: Some("/v".into()),
                time: Some("/at".into()),
                ends_on: Vec::new(),
            }],
        })],
        exported_sensors: Default::default(),
    });
    for (language, strategy, delivery) in [
        (Language::Sparql, Strategy::Complete, Delivery::Direct),
        (Language::Shacl, Strategy::Lowest, Delivery::HopByHop),
        (Language::Sparql, Strategy::Central, Delivery::ViaRoot),
    ] {
        check::<wire::RuleSpec, _>(RuleSpec {
            source: RuleSource {
                language,
                ..source()
            },
            strategy,
            delivery,
            sinks: sinks(),
        });
    }
    let refused = RuleReport {
        name: "hot".into(),
        version: 1,
        refusal: Some("a cycle".into()),
        warnings: vec!["it would miss some".into()],
        group_count: 2,
    };
    for rules in [None, Some(Vec::new()), Some(vec![refused])] {
        check::<wire::Report, _>(Report {
            nodes: vec![node_report()],
            rules,
            is_settled: true,
        });
    }
}

#[test]
fn an_assignment_describes_each_sensor_once() {
    assert_eq!(wire::Assignment::from(&assignment()).sensors.len(), 2);
}

#[test]
fn an_assignment_is_put_in_order_or_refused() {
    #[track_caller]
    fn check_edit(edit: fn(&mut wire::Assignment), expected: Result<Assignment, &str>) {
        let mut message = wire::Assignment::from(&assignment());
        edit(&mut message);
        assert_eq!(
            Assignment::try_from(message).map_err(|error| error.to_string()),
            expected.map_err(String::from)
        );
    }
    check_edit(|message| message.groups.reverse(), Ok(assignment()));
    check_edit(
        |message| message.sensors.truncate(1),
        Err("Group.sensor_indexes is invalid: there is no sensor 1"),
    );
    check_edit(
        |message| message.groups.extend_from_within(..1),
        Err("Assignment.groups is invalid: two have the same key"),
    );
    check_edit(
        |message| message.groups[0].key = None,
        Err("GroupKey.values is invalid: there must be one for each key variable"),
    );
}

#[test]
fn a_trouble_keeps_its_subject_through_an_agent_that_knows_no_parts() {
    for subject in [Subject::Rule { name: "hot".into() }, Subject::Link] {
        let trouble = Trouble {
            subject,
            is_ongoing: true,
            count: 1,
            waiting_count: 0,
            last_cause: "stopped".into(),
        };
        let passed_on = crate::v1alpha1::Trouble {
            part: 0,
            ..(&trouble).into()
        };
        assert_eq!(Trouble::from(passed_on), trouble);
    }
}

fn claims() -> Vec<Claim> {
    let history = Some(History {
        readings_epoch: 4,
        length: Duration::from_secs(60),
        readings: vec![(Time::from_seconds(1), Value::Boolean(true))],
    });
    let verdicts = [
        Verdict::Admitted,
        Verdict::Kept,
        Verdict::Moved { term: 2, history },
        Verdict::NameTaken,
    ];
    let stages = [
        Stage::Request,
        Stage::Appeal,
        Stage::Query { term: 1 },
        Stage::Dismissal { term: 3 },
    ];
    let claim = |stage| Claim {
        sensor: "a".into(),
        stage,
        probe: Some(Probe {
            time: Time::from_seconds(2),
            age: Duration::from_secs(3),
            value: Some(Value::Integer(1)),
        }),
        way_back: vec!["press".into()],
        depth: 1,
    };
    Vec::from_iter(
        stages
            .into_iter()
            .chain(verdicts.map(Stage::Answer))
            .map(claim),
    )
}

#[test]
fn a_node_that_the_release_would_misread_has_a_context_that_it_refuses() {
    let plain = NodeConfig::try_from(wire::NodeConfig::default()).unwrap();
    let decoding = Decoding {
        conditions: vec![("/id".into(), "41".into())],
        map: vec![("low".into(), Value::Integer(0))],
        scaling: Some(Scaling::new(0.1, -40.0)),
    };
    let scaled = Sensor {
        decoding: Some(decoding.into()),
        ..(*sensor("a", ValueType::Integer)).clone()
    };
    let device = ModbusSource {
        host: "plc".into(),
        port: 502,
        timeout: Duration::from_secs(3),
        sensors: vec![ModbusSensor {
            sensor: "a".into(),
            unit: 7,
            register: Register {
                table: Table::Input,
                address: 12,
            },
            encoding: Encoding::Int32,
            swaps_words: true,
            swaps_bytes: false,
            bit: Some(0),
            every: Duration::from_secs(1),
        }],
    };
    for config in [
        NodeConfig {
            sensors: vec![scaled.into()],
            ..plain.clone()
        },
        NodeConfig {
            sources: vec![Source::Modbus(device)],
            ..plain.clone()
        },
        NodeConfig {
            failover: Some(failover()),
            ..plain.clone()
        },
        NodeConfig {
            max_load_percent: Some(70),
            ..plain.clone()
        },
        plain.clone(),
    ] {
        let sent = wire::NodeConfig::from(&config);
        let as_released = Context::try_from(sent.context.clone().unwrap());
        assert_eq!(as_released.is_ok(), config == plain);
        assert_eq!(NodeConfig::try_from(sent).unwrap(), config);
    }
}

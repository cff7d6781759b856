//! Tests the polling of Modbus devices, with pymodbus as the device.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;

use super::*;

const SERVER: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/cli/sources/modbus_device.py"
);

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

fn start_device(folder: &TempDir, port: u16) -> Process {
    let mut python = Command::new("python3");
    python.arg(SERVER);
    let device = Process::start_as(python, folder.path(), &port.to_string());
    device.note_after("listening");
    device
}

fn sensor(name: &str, port: u16, mut modbus: Value) -> Value {
    modbus["address"] = format!("127.0.0.1:{port}").into();
    modbus["every"] = "100ms".into();
    json!({"name": name, "modbus": modbus})
}

#[test]
#[ignore = "needs pymodbus"]
fn every_table_and_encoding_is_read_and_neighbours_share_a_request() {
    let port = free_port();
    let mut sensors = [
        ("i16", json!({"register": 40001, "encoding": "int16"})),
        ("u16", json!({"register": 40002})),
        ("flag", json!({"register": 40002, "bit": 15})),
        ("i32", json!({"register": "holding:2", "encoding": "int32"})),
        (
            "u32",
            json!({"register": "holding:4", "encoding": "uint32"}),
        ),
        (
            "f32",
            json!({"register": "holding:6", "encoding": "float32"}),
        ),
        ("i64", json!({"register": "holding:8", "encoding": "int64"})),
        (
            "f64",
            json!({"register": "holding:12", "encoding": "float64"}),
        ),
        (
            "low",
            json!({"register": 30001, "encoding": "float32", "order": "CDAB"}),
        ),
        ("coil", json!({"register": "coil:1"})),
        ("contact", json!({"register": 10003})),
    ]
    .map(|(name, modbus)| sensor(name, port, modbus));
    sensors[0]["scale"] = 0.1.into();
    sensors[6]["type"] = "integer".into();
    for index in [2, 9, 10] {
        sensors[index]["type"] = "boolean".into();
    }
    let folder = write_manifests(json!({"sensors": sensors}));
    let device = start_device(&folder, port);
    let (process, _) = run(&folder);
    check(
        &process,
        "i16=-21.5 u16=40000.0 flag=true i32=-70000.0 u32=3000000000.0 f32=21.3 \
         i64=-9007199254740993 f64=0.1 low=230.5 coil=true contact=false",
    );
    let register_reads = std::iter::repeat_with(|| device.next_line());
    let found = Vec::from_iter(register_reads.take(4));
    assert_eq!(found, ["4 0 2", "3 0 16", "4 0 2", "3 0 16"]);
}

#[test]
#[ignore = "needs pymodbus"]
fn an_exception_or_a_slow_unit_is_a_trouble_and_stops_no_other_sensor() {
    let port = free_port();
    let sensors = [
        sensor("count", port, json!({"register": "holding:16"})),
        sensor("wrong", port, json!({"register": "holding:17"})),
        sensor(
            "slow",
            port,
            json!({"unit": 2, "register": 40001, "timeout": "500ms"}),
        ),
    ];
    let folder = write_manifests(json!({"sensors": sensors}));
    let _device = start_device(&folder, port);
    let (process, address) = run(&folder);
    for text in [
        format!(r#""device":"modbus://127.0.0.1:{port}/1""#),
        "it answers the read of holding:17 for sensor wrong with exception 2".into(),
        format!(r#""device":"modbus://127.0.0.1:{port}/2""#),
        "it does not answer the read of holding:0 for sensor slow within 500ms".into(),
    ] {
        await_text(&address, "/v1/status", &text);
    }
    assert!(
        raised(&process, 15)
            .iter()
            .all(|value| value.starts_with("count="))
    );
}

#[test]
#[ignore = "needs pymodbus"]
fn an_absent_device_is_a_trouble_until_it_answers() {
    let port = free_port();
    let sensors = json!([sensor("u16", port, json!({"register": 40002})), {"name": "other"}]);
    let folder = write_manifests(json!({"sensors": sensors}));
    let (process, address) = run(&folder);
    let failing = |level| format!(r#"device="modbus://127.0.0.1:{port}/1"}} {level}.0"#);
    await_text(&address, "/v1/status", "cannot connect");
    post(&address, r#"{"sensor": "other", "value": 1}"#);
    check(&process, "other=1.0");
    let device = start_device(&folder, port);
    check(&process, "u16=40000.0");
    await_text(&address, "/metrics", &failing(0));
    drop(device);
    await_text(&address, "/metrics", &failing(1));
}

#[test]
fn a_malformed_answer_gives_no_reading() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let modbus = json!({"register": 40001, "encoding": "uint32"});
    let folder = write_manifests(json!({"sensors": [sensor("a", port, modbus)]}));
    let (process, address) = run(&folder);
    let answers: [&[u8]; 7] = [
        b"",
        b"\0\0\0\0\0\x01\x01",
        b"\0\0\0\0\0\x05\x01\x03\x02\0\x09",
        b"\0\0\0\0\0\x05\x01\x03\x04\0\x09",
        b"\0\0\0\0\0\x07\x02\x03\x04\0\0\0\x09",
        b"\0\0\0\0\0\x07\x01\x04\x04\0\0\0\x09",
        b"\0\0\0\0\0\x07\x01\x03\x04\0\x01\0\x02",
    ];
    for answer in answers {
        let (mut stream, _) = listener.accept().unwrap();
        let mut request = [0; 12];
        stream.read_exact(&mut request).unwrap();
        assert_eq!(&request, b"\0\0\0\0\0\x06\x01\x03\0\0\0\x02");
        stream.write_all(answer).unwrap();
    }
    check(&process, "a=65538.0");
    await_text(
        &address,
        "/v1/status",
        &format!("modbus://127.0.0.1:{port}/1"),
    );
}

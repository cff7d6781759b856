use super::*;

pub fn bridge() -> Discovery {
    entry(DiscoveryKind::Zigbee2Mqtt {
        base_topic: "z".into(),
    })
}

fn device(address: usize, name: &str, exposes: Json) -> Json {
    json!({
        "ieee_address": format!("0x{address}"), "friendly_name": name,
        "definition": {"model": "M1", "vendor": "Acme", "exposes": exposes},
    })
}

pub fn devices(names: &[&str]) -> Json {
    let exposes = json!([
        {"type": "numeric", "property": "temperature", "access": 1, "unit": "°C"},
        {"type": "enum", "property": "effect", "access": 2, "values": ["blink"]},
    ]);
    let each = names.iter().enumerate();
    each.map(|(address, name)| device(address, name, exposes.clone()))
        .collect()
}

#[test]
fn each_kind_of_expose_gives_its_type() {
    let mut site = Site::new(&[bridge()]);
    let exposes = json!([
        {"type": "lock", "features": [
            {"type": "binary", "property": "state", "access": 7, "value_on": "LOCK", "value_off": "UNLOCK"},
            {"type": "composite", "property": "color", "features": [{"type": "numeric", "property": "x", "access": 1}]},
        ]},
        {"type": "binary", "property": "contact", "access": 1, "value_on": false, "value_off": true},
        {"type": "enum", "property": "action", "access": 1, "values": ["1", "hold"]},
        {"type": "enum", "property": "melody", "access": 3, "values": [1, 2]},
        {"type": "numeric", "property": "pin", "access": 2},
        {"type": "list", "property": "schedule", "access": 1},
    ]);
    site.send(
        "z/bridge/devices",
        json!([{"type": "Coordinator"}, device(1, "hall/front door", exposes)]),
    );
    let state = json!({"state": "UNLOCK", "color": {"x": 1}, "contact": true, "action": "1", "melody": 2, "pin": 4, "last_seen": "x"});
    let expected = [
        "state=false",
        "color_x=1.0",
        "contact=true",
        "action=\"1\"",
        "melody=2.0",
    ];
    assert_eq!(
        site.send("z/hall/front door", &state),
        expected.map(|end| format!("hall%2Ffront%20door/{end}"))
    );
    assert_eq!(site.send("z/hall/front door/set", state), NONE);
    assert_eq!((site.names().len(), site.troubles().len()), (5, 0));
    site.send("z/hall/front door", json!({"action": "", "melody": null}));
    assert_eq!(site.current().len(), 3);
}

#[test]
fn states_that_come_before_their_device_count_in_order() {
    let mut site = Site::new(&[bridge()]);
    site.send("z/bridge/devices", devices(&["a"]));
    for topic in ["z/a", "z/b", "z/c"] {
        site.send(topic, json!({"temperature": 1}));
    }
    site.send("z/b", json!({"temperature": 2}));
    site.send("z/c/availability", "offline");
    assert_eq!(
        site.send("z/bridge/devices", devices(&["a", "b", "c"])),
        [
            "b/temperature=1.0",
            "c/temperature=1.0",
            "b/temperature=2.0"
        ]
    );
    assert_eq!(site.current(), ["a/temperature", "b/temperature"]);
    assert_eq!(
        site.facts("b/temperature"),
        json!(["°C", "b", "M1", "Acme"])
    );
}

#[test]
fn a_device_goes_offline_is_renamed_and_leaves() {
    let (mut site, state) = (Site::new(&[bridge()]), br#"{"temperature": 1}"#);
    site.send("z/bridge/devices", devices(&["a", "b"]));
    site.deliver(Delivery::Live, "z/a", state);
    site.deliver(Delivery::Live, "z/b", state);
    site.send("z/a/availability", json!({"state": "Offline"}));
    assert_eq!(site.deliver(Delivery::Retained, "z/a", state), NONE);
    assert_eq!(site.current(), ["b/temperature"]);
    site.send("z/bridge/state", "offline");
    assert_eq!(site.current(), NONE);
    site.send("z/bridge/devices", devices(&["attic"]));
    assert_eq!(site.names(), ["attic/temperature"]);
}

#[test]
fn a_restart_keeps_the_devices_and_an_edit_applies_to_them() {
    let (mut site, state) = (Site::new(&[bridge()]), br#"{"temperature": 1}"#);
    site.send("z/bridge/devices", devices(&["a", "b"]));
    site.deliver(Delivery::Retained, "z/a", state);
    site.restart(&[bridge()]);
    assert_eq!(site.deliver(Delivery::Repeated, "z/a", state), NONE);
    assert_eq!(
        site.deliver(Delivery::Repeated, "z/b", state),
        ["b/temperature=1.0"]
    );
    assert_eq!(
        site.deliver(Delivery::Live, "z/a", state),
        ["a/temperature=1.0"]
    );

    let feature = "urn:elsewhere:{device}".into();
    site.configure(&[Discovery {
        feature,
        ..bridge()
    }]);
    assert_eq!(site.sensors()[0].feature.as_iri(), Some("urn:elsewhere:a"));
    site.configure(&[]);
    assert_eq!(site.names(), NONE);
    assert!(site.rows.values().all(Option::is_none));
}

#[test]
fn errors_are_named_and_stop_nothing_else() {
    let confined_to = Some("pi".into());
    let mut site = Site::new(&[Discovery {
        confined_to,
        ..bridge()
    }]);
    site.send("z/bridge/devices", devices(&["a", &"x".repeat(300)]));
    site.send("z/bridge/devices", json!({"oops": 1}));
    site.send("z/a", json!({"temperature": "secret"}));
    assert_eq!(
        site.send("z/a", json!({"temperature": 3})),
        ["a/temperature=3.0"]
    );
    assert_eq!(
        site.troubles(),
        [
            "z/bridge/devices: the announcement is not taken: the payload is not a list of devices",
            "a/temperature: the value is not of the sensor's type",
            &format!(
                "{}: its name is over the limit of 253 bytes",
                "x".repeat(300)
            ),
        ]
    );
    site.send("z/bridge/devices", devices(&["a"]));
    assert_eq!(site.troubles().len(), 1);
}

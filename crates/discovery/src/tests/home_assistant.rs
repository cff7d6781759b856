use super::*;

pub fn assistant() -> Discovery {
    entry(DiscoveryKind::HomeAssistant {
        prefix: "ha".into(),
        state_topics: Vec::new(),
    })
}

pub fn whole_device() -> Json {
    json!({
        "dev": {"ids": "ea33", "name": "Box", "mf": "Acme", "mdl": "B2", "sa": "Attic"},
        "o": {"name": "firmware"}, "~": "box", "stat_t": "~/state", "avty_t": "~/status",
        "cmps": {
            "heat": {"p": "sensor", "dev_cla": "temperature", "unit_of_meas": "°C", "val_tpl": "{{ value_json.t }}"},
            "relay": {"p": "switch", "stat_t": "~/relay", "pl_on": 1, "pl_off": 0},
            "reset": {"p": "button", "cmd_t": "~/reset"},
        },
    })
}

#[test]
fn a_device_announces_all_its_entities_and_removes_them() {
    let (mut site, mut device) = (Site::new(&[assistant()]), whole_device());
    site.send("box/relay", 1);
    assert_eq!(
        site.send("ha/device/box/config", &device),
        ["Box/relay=true"]
    );
    assert_eq!(
        Vec::from_iter(site.discoverer.filters()),
        ["box/relay", "box/state", "box/status", "ha/#"]
    );
    site.restart(&[assistant()]);
    assert_eq!(
        site.send("box/state", json!({"t": 21.5})),
        ["Box/temperature=21.5"]
    );
    assert_eq!(
        site.facts("Box/temperature"),
        json!(["°C", "Box", "B2", "Acme", "Attic"])
    );
    site.send("box/status", "offline");
    assert_eq!(site.current(), NONE);

    device["cmps"]["relay"] = json!({"p": "switch"});
    site.send("ha/device/box/config", device);
    assert_eq!(site.names(), ["Box/temperature"]);
    site.send("ha/device/box/config", "");
    assert_eq!(
        (
            site.names().len(),
            site.discoverer.filters().len(),
            site.troubles().len()
        ),
        (0, 1, 0)
    );
}

#[test]
fn entities_of_one_class_are_named_by_their_object_ids() {
    let mut site = Site::new(&[assistant()]);
    let config = |field: &str, device: Json| {
        json!({"device_class": "temperature", "~": "tele", "state_topic": "boiler/~", "expire_after": 90,
            "value_template": format!("{{{{value_json['{field}']}}}}"), "device": device})
    };
    site.send(
        "ha/sensor/n/flow/config",
        config("f", json!({"identifiers": ["1"], "name": "Boiler"})),
    );
    assert_eq!(
        site.send("boiler/tele", json!({"f": 60, "r": 40})),
        ["Boiler/temperature=60.0"]
    );
    assert_eq!(
        site.send(
            "ha/sensor/n/return/config",
            config("r", json!({"identifiers": ["1"]}))
        ),
        ["Boiler/flow=60.0", "Boiler/return=40.0"]
    );
    assert_eq!(site.names(), ["Boiler/flow", "Boiler/return"]);
    assert_eq!(site.sensors()[0].max_age, Some(Duration::from_secs(90)));
}

#[test]
fn each_mode_of_availability_ends_a_reading_when_it_should() {
    for (mode, expected) in [
        ("all", [0, 0, 0]),
        ("any", [1, 1, 0]),
        ("latest", [0, 1, 0]),
    ] {
        let mut site = Site::new(&[assistant()]);
        let topics = json!([
            {"t": "a", "val_tpl": "{{ value_json.state }}"},
            {"t": "b", "pl_avail": "up", "pl_not_avail": "down"},
        ]);
        site.send(
            "ha/sensor/x/config",
            json!({"stat_t": "s", "avty": topics, "avty_mode": mode}),
        );
        let steps = [("a", r#"{"state":"offline"}"#), ("b", "up"), ("b", "down")];
        site.send("s", "text");
        let counts = steps.map(|(topic, payload)| {
            site.send(topic, payload);
            site.deliver(Delivery::Retained, "s", b"text");
            site.current().len()
        });
        assert_eq!(counts, expected, "{mode}");
    }
}

#[test]
fn the_usual_templates_are_read() {
    let payload = json!({"a": {"b-c": [7, "2.675"]}, "on": true, "s": "x:12.5", "n": null});
    for (template, expected) in [
        ("{{ value_json.a['b-c'][0] }}", Some("7.0")),
        (
            "{{ value_json.a['b-c'][1] | float | round(2) }}",
            Some("2.67"),
        ),
        (
            "{{ (value_json.a['b-c'][0] | int(0) / 2) | round }}",
            Some("4.0"),
        ),
        (
            "{{ value_json.a['b-c'][0] | multiply(0.5) | is_defined }}",
            Some("3.5"),
        ),
        ("{{ float(value_json.s.split(':')[1]) * 2 }}", Some("25.0")),
        (
            "{% if value_json.on %} 1 {% else %} 0 {% endif %}",
            Some("1.0"),
        ),
        ("{{ iif(value_json.s.startswith('y'), 1, 2) }}", Some("2.0")),
        ("{{ value_json.get('gone', 5) }}", Some("5.0")),
        ("{{ value_json.gone | float(default=6) }}", Some("6.0")),
        ("{{ value_json.s | round(1, default=9) }}", Some("9.0")),
        ("{{ value_json.gone | default(8) }}", Some("8.0")),
        ("{{ value_json.gone.deeper | float }}", None),
        ("{{ value_json.gone * 10 }}", None),
        ("{{ value_json.n }}", None),
    ] {
        let mut site = Site::new(&[assistant()]);
        site.send(
            "ha/sensor/x/config",
            json!({"stat_t": "+/s", "stat_cla": "measurement", "val_tpl": template}),
        );
        let expected = Vec::from_iter(expected.map(|value| format!("x/x={value}")));
        assert_eq!(
            (site.send("any/s", &payload), site.troubles()),
            (expected, Vec::new()),
            "{template}"
        );
    }
}

#[test]
fn an_entity_that_cannot_be_read_is_named() {
    for (option, text, cause) in [
        (
            "val_tpl",
            "{{ value | timestamp_local }}",
            "lacks the filter `timestamp_local`",
        ),
        (
            "val_tpl",
            "{{ states('sensor.y') }}",
            "lacks the function `states`",
        ),
        ("val_tpl", "{{ this.state }}", "lacks the variable `this`"),
        ("val_tpl", "{{ value", "syntax error"),
        ("stat_t", "a/#/b", "its state_topic is not a valid topic"),
    ] {
        let (mut site, mut device) = (Site::new(&[assistant()]), whole_device());
        device["cmps"]["heat"][option] = text.into();
        site.send("ha/device/box/config", device);
        let troubles = site.troubles();
        assert!(
            troubles[0].starts_with("Box/heat: ") && troubles[0].contains(cause),
            "{troubles:?}"
        );
        assert_eq!(site.names(), ["Box/relay"]);
    }
}

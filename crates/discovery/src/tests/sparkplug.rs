use prost::Message as _;

use super::*;
use crate::sparkplug::payload::{
    FLOAT, INT8, Metric, Payload, PropertySet, PropertyValue, Template,
};

const DATA: &str = "spBv1.0/g/DDATA/edge/press";

pub fn plant(requests_rebirth: bool) -> Discovery {
    entry(DiscoveryKind::Sparkplug {
        group: Some("g".into()),
        requests_rebirth,
    })
}

fn encode(seq: Option<u64>, metrics: Vec<Metric>) -> Vec<u8> {
    let timestamp = Some(1_700_000_000_000);
    Payload {
        timestamp,
        metrics,
        seq,
    }
    .encode_to_vec()
}

fn named(name: &str, datatype: u32) -> Metric {
    Metric {
        name: Some(name.into()),
        datatype: Some(datatype),
        ..Metric::default()
    }
}

fn session(number: u64) -> Vec<u8> {
    encode(
        Some(0),
        vec![Metric {
            long_value: Some(number),
            ..named("bdSeq", 4)
        }],
    )
}

pub fn device_birth(seq: u64) -> Vec<u8> {
    let unit = PropertyValue {
        int_value: None,
        string_value: Some("bar".into()),
    };
    let properties = Some(PropertySet {
        keys: vec!["engUnit".into()],
        values: vec![unit],
    });
    let tilt = Metric {
        int_value: Some(u32::MAX),
        ..named("tilt", INT8)
    };
    let template_value = Some(Template {
        metrics: vec![tilt],
        is_definition: false,
    });
    let metrics = vec![
        Metric {
            alias: Some(1),
            float_value: Some(21.3),
            properties,
            ..named("oil", FLOAT)
        },
        Metric {
            template_value,
            ..named("arm", 19)
        },
    ];
    encode(Some(seq), metrics)
}

fn data(site: &mut Site, seq: u64) -> Vec<String> {
    let metric = Metric {
        alias: Some(1),
        float_value: Some(2.0),
        ..Metric::default()
    };
    site.deliver(Delivery::Live, DATA, &encode(Some(seq), vec![metric]))
}

fn be_born(site: &mut Site, number: u64) -> Vec<String> {
    site.deliver(Delivery::Live, "spBv1.0/g/NBIRTH/edge", &session(number));
    site.deliver(
        Delivery::Live,
        "spBv1.0/g/DBIRTH/edge/press",
        &device_birth(1),
    )
}

#[test]
fn births_aliases_and_deaths() {
    let mut site = Site::new(&[plant(true)]);
    assert_eq!(
        be_born(&mut site, 5),
        ["press/oil=21.3", "press/arm%2Ftilt=-1"]
    );
    assert_eq!(site.facts("press/oil"), json!(["bar", "press"]));
    assert_eq!(data(&mut site, 2), ["press/oil=2.0"]);
    site.deliver(Delivery::Live, "spBv1.0/g/NDEATH/edge", &session(4));
    assert_eq!((site.current().len(), site.publications.len()), (2, 0));
    site.deliver(Delivery::Live, "spBv1.0/g/NDEATH/edge", &session(5));
    assert_eq!(data(&mut site, 3), NONE);
    assert_eq!(site.current(), NONE);
    // The birth's timestamp is from before the death.
    be_born(&mut site, 6);
    assert_eq!(site.current().len(), 2);
    site.deliver(
        Delivery::Live,
        "spBv1.0/g/DDEATH/edge/press",
        &encode(Some(2), Vec::new()),
    );
    assert_eq!((site.current().len(), site.names().len()), (0, 2));
}

#[test]
fn a_missed_message_leads_to_one_request_and_then_to_a_trouble() {
    let mut site = Site::new(&[plant(true)]);
    assert_eq!([data(&mut site, 7), data(&mut site, 8)].concat(), NONE);
    assert_eq!((site.publications.len(), site.troubles().len()), (1, 0));
    assert_eq!(site.publications[0].topic, "spBv1.0/g/NCMD/edge");
    site.wait(Duration::from_secs(5));
    data(&mut site, 9);
    assert_eq!((site.publications.len(), site.troubles().len()), (2, 1));
    be_born(&mut site, 0);
    data(&mut site, 2);
    assert_eq!((site.publications.len(), site.troubles().len()), (2, 0));
    assert_eq!((data(&mut site, 4).len(), site.publications.len()), (1, 3));
    site.restart(&[plant(false)]);
    assert_eq!((data(&mut site, 5).len(), site.publications.len()), (1, 3));
}

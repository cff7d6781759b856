//! `format-1.jsonl` is a trace of three real agents, in the first format. Users keep such files, so
//! every later version must read it the same way. Never edit it: a new format gets a file of its
//! own.

use std::collections::BTreeSet;

use leafward_trace::names::{attribute, span};
use leafward_trace::{Delay, Reader, Span, Writer};

const FORMAT_1: &[u8] = include_bytes!("format-1.jsonl");

fn read(file: &[u8]) -> Vec<Span> {
    Reader::new(file).map(Result::unwrap).collect()
}

#[test]
fn it_has_every_kind_of_span() {
    let spans = read(FORMAT_1);
    let names = BTreeSet::from_iter(spans.iter().map(|span| &*span.name));
    assert_eq!(
        Vec::from_iter(names).join(" "),
        "change delivery event link placement presence queue reading step timer transfer"
    );
}

#[test]
fn its_chains_give_the_delays_that_they_gave() {
    let spans = read(FORMAT_1);
    let parent = |child: &&Span| {
        spans
            .iter()
            .find(|span| Some(span.span_id) == child.parent_id)
    };
    let deliveries = spans.iter().filter(|span| span.name == span::DELIVERY);
    let found = deliveries.map(|delivery| {
        let delay = Delay::of_chain(std::iter::successors(Some(delivery), parent));
        assert_eq!(Delay::from_attributes(delivery), Some(delay));
        let parts_ns = [delay.transfer_ns, delay.reasoning_ns, delay.idle_ns];
        (delivery.text(attribute::EVENT_KIND).unwrap(), parts_ns)
    });
    assert_eq!(
        found.collect::<Vec<_>>(),
        [
            ("raised", [140_147_740, 383_198, 56_057_752]),
            ("cleared", [154_603_472, 410_259, 94_127_822]),
            ("raised", [116_725_944, 475_292, 74_187_237])
        ]
    );
}

#[test]
fn it_is_written_again_without_loss() {
    let (spans, mut writer) = (read(FORMAT_1), Writer::new(Vec::new()));
    writer.write(&spans).unwrap();
    assert_eq!(read(&writer.finish().unwrap()), spans);
}

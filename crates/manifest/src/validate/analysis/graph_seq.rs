//! Validates the graph patterns of an Analysis.

use std::collections::BTreeMap;

use leafward_analysis::graphseq::{self, MessagePattern, Pattern, Spec};
use leafward_api::analysis::{GraphSeqSpec, MessageSpec, PatternSpec};
use leafward_api::parse_clock_seconds;
use leafward_api::{FieldError, FieldPath, NameText, PathStep, ScalarText};

use crate::validate::Errors;

const DEFAULT_LABEL: &str = "linked";

pub(super) fn read(written: &GraphSeqSpec, errors: &mut Errors) -> Spec {
    let path = FieldPath::in_spec("graphSeq");
    let mut seconds = |field: &str, text: &Option<ScalarText>| {
        errors.ok(parse_clock_seconds(&text.as_ref()?.0, path.field(field)))
    };
    let mut spec = Spec {
        ranges: written.ranges.clone(),
        from_seconds: seconds("from", &written.from),
        until_seconds: seconds("until", &written.until),
        step_seconds: seconds("step", &written.step),
        fold: written.fold,
        patterns: Vec::new(),
    };
    let mut is_whole = true;
    for (index, written) in written.patterns.iter().enumerate() {
        let converted = pattern(written, &path.field("patterns").index(index), errors);
        is_whole &= converted.links.len() == written.links.len();
        spec.patterns.push(converted);
    }
    // If an invalid link was dropped, the indexes in further errors would be wrong.
    for found in spec.errors().into_iter().filter(|_| is_whole) {
        let steps = found.path.into_iter().map(|step| match step {
            graphseq::PathStep::Field(name) => PathStep::Field(name),
            graphseq::PathStep::Index(index) => PathStep::Index(index),
        });
        let path = FieldPath(path.0.iter().cloned().chain(steps).collect());
        errors.push(FieldError::advising(path, &found.message));
    }
    spec
}

fn pattern(written: &PatternSpec, path: &FieldPath, errors: &mut Errors) -> Pattern {
    let link = |(index, link): (usize, &Vec<NameText>)| match &link[..] {
        [a, b] => Some([&a.0, &b.0, DEFAULT_LABEL].map(str::to_owned)),
        [a, b, label] => Some([a, b, label].map(|name| name.0.clone())),
        _ => {
            let message = "this is not a link";
            let advice = "give two nodes and a label, as in `[a, b, linked]`";
            errors.advise(path.field("links").index(index), message, advice);
            None
        }
    };
    Pattern {
        nodes: written.nodes.iter().map(|name| name.0.clone()).collect(),
        attributes: written
            .attributes
            .iter()
            .map(|(node, values)| (node.clone(), texts(values)))
            .collect(),
        links: written.links.iter().enumerate().filter_map(link).collect(),
        messages: written.messages.iter().map(message).collect(),
        never: written.never.iter().map(message).collect(),
    }
}

fn message(written: &MessageSpec) -> MessagePattern {
    let text = |name: &Option<NameText>| Some(name.as_ref()?.0.clone());
    MessagePattern {
        from: text(&written.from),
        to: text(&written.to),
        name: text(&written.name),
        attributes: texts(&written.attributes),
        forbidden: written.forbidden,
    }
}

fn texts(values: &BTreeMap<String, ScalarText>) -> BTreeMap<String, String> {
    values
        .iter()
        .map(|(name, value)| (name.clone(), value.0.clone()))
        .collect()
}

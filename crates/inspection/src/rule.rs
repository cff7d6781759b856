//! A rule as it runs.

use std::collections::BTreeMap;
use std::time::Duration;

use leafward_engine::{Delivery, Language, describe_duration};
use leafward_protocol::{Node, Strategy};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RuleDescription {
    pub name: String,
    pub version: u64,
    /// `sparql` or `shacl`.
    pub language: String,
    pub text: String,
    /// The Rule's other fields that are set, each as a text for people.
    pub settings: BTreeMap<String, String>,
    /// The variables by which a question can choose a group.
    pub key_variables: Vec<String>,
    pub groups: usize,
    /// The addresses, which hold no secret.
    pub sinks: Vec<String>,
}

impl RuleDescription {
    pub fn of(node: &Node, name: &str) -> Option<Self> {
        let (spec, assignment) = (node.inspect().spec(name), node.inspect().assignment(name));
        let prepared = assignment.map(|it| &it.rule);
        let source = spec
            .map(|it| &it.source)
            .or(prepared.map(|it| &it.source))?;
        let (alarm, duration) = (&source.alarm, |it: Duration| {
            (!it.is_zero()).then(|| describe_duration(it))
        });
        let delivery = spec
            .map(|it| it.delivery)
            .or(prepared.map(|it| it.delivery_config.delivery));
        let after = alarm.after.as_ref().map(|it| {
            let event = if it.is_clear { "cleared" } else { "raised" };
            format!(
                "{} {event}, within {}",
                it.rule,
                describe_duration(it.within)
            )
        });
        let strategy = spec.map(|it| match it.strategy {
            _ if prepared
                .is_some_and(|it| it.delivery_config.envelope.as_deref() == Some(&source.text)) =>
            {
                "its own"
            }
            Strategy::Complete => "complete",
            Strategy::Lowest => "lowest",
            Strategy::Central => "central",
        });
        let delivery = delivery.map(|it| match it {
            Delivery::Direct => "direct",
            Delivery::ViaRoot => "viaRoot",
            Delivery::HopByHop => "hopByHop",
        });
        let settings = [
            ("for", duration(source.hold_for)),
            ("window", source.window.and_then(duration)),
            ("clearWhen", alarm.clear_when.clone()),
            ("clearAfter", duration(alarm.clear_after)),
            ("after", after),
            ("onMissing", alarm.holds.then(|| "hold".into())),
            ("output", alarm.gives_readings.then(|| "readings".into())),
            ("severity", alarm.severity.map(|it| it.as_str().into())),
            ("message", alarm.message.clone()),
            ("strategy", strategy.map(Into::into)),
            ("delivery", delivery.map(Into::into)),
        ];
        let sinks = spec
            .map(|it| &it.sinks)
            .or(prepared.and_then(|it| it.delivery_config.sinks.get(name)));
        Some(RuleDescription {
            name: name.into(),
            version: source.version,
            language: if source.language == Language::Shacl {
                "shacl"
            } else {
                "sparql"
            }
            .into(),
            text: source.text.clone(),
            settings: settings
                .into_iter()
                .filter_map(|(name, text)| Some((name.into(), text?)))
                .collect(),
            key_variables: prepared
                .iter()
                .flat_map(|it| &it.key_variables)
                .map(ToString::to_string)
                .collect(),
            groups: assignment.map_or(0, |it| it.groups.len()),
            sinks: sinks
                .into_iter()
                .flatten()
                .map(|sink| sink.address())
                .collect(),
        })
    }
}

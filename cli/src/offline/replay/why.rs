//! `replay --why`: explains a rule at one instant of a recording.

use std::io::Write;

use anyhow::{Context, anyhow};
use leafward_engine::Time;
use leafward_inspection::{
    Ask, Investigation, NodeInquiries, SensorStatus, UnknownName, sensors_of,
};
use leafward_protocol::Node;

use crate::inspect::describe_explanations;
use crate::offline::playback::Playback;
use crate::output::{self, Format};

/// Plays the recording to its end, which is `at`. Whoever has the recording has its confined values
/// too, so those are shown.
pub fn print(
    playback: &mut Playback,
    question: Ask,
    at: Time,
    format: Format,
) -> anyhow::Result<()> {
    let unknown = |UnknownName(message)| anyhow!(message);
    while let Some(time) = playback.next_time()? {
        playback.step(time)?.for_each(drop);
    }
    let nodes = Vec::from_iter(playback.nodes());
    let root = nodes.first().context("the Topology has no node")?;
    let mut investigation = Investigation::new(root, question).map_err(unknown)?;
    investigation.prepare().map_err(unknown)?;
    while !investigation.asks().is_empty() {
        let answer =
            |node: &&Node| NodeInquiries::of(node, investigation.asks(), true, at).answer();
        investigation.take(Vec::from_iter(nodes.iter().map(answer)));
    }
    let names = investigation.sensor_names();
    let sensors = nodes.iter().flat_map(|node| {
        sensors_of(node, &names)
            .into_iter()
            .map(|it| SensorStatus::of(&it, node, at))
    });
    let (explanations, warnings) = investigation.finish(sensors);
    match format {
        Format::Text => write!(
            output::stdout(),
            "{}",
            describe_explanations(&explanations, at)
        )?,
        Format::Json => {
            for explanation in &explanations {
                writeln!(output::stdout(), "{}", serde_json::to_string(explanation)?)?;
            }
        }
    }
    warnings.iter().for_each(output::warn);
    output::note(format_args!("That is as of {at}."));
    playback.finish("")
}

//! Draws the outages of the nodes that fail at random.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Action, TimedEvent, ValidScenario};

/// A node that is up and down by turns, for exponentially distributed times with these means.
#[derive(Clone, Debug, PartialEq)]
pub struct Churn {
    pub node: Arc<str>,
    pub up: Duration,
    pub down: Duration,
}

impl Churn {
    pub fn mean_outage_count(&self, duration: Duration) -> f64 {
        duration.div_duration_f64(self.up + self.down)
    }

    /// The node is up at the start. Its outages depend only on its name, its means and the seed.
    fn outages(&self, seed: u64, duration: Duration) -> Vec<Range<Duration>> {
        // The prefix keeps the times independent of the readings of a sensor with the same name.
        let seed = xxh3_64_with_seed(format!("churn {}", self.node).as_bytes(), seed);
        let draw = |index: u64, mean: Duration| {
            let bits = xxh3_64_with_seed(&index.to_le_bytes(), seed);
            let share = (bits >> 11) as f64 / (1u64 << 53) as f64;
            // The standard library's logarithm differs between platforms.
            let micros = mean.as_micros() as f64 * -libm::log(1.0 - share);
            Duration::from_micros((micros as u64).max(1))
        };
        // This only bounds the loop. The chance that a node reaches it is below 1 in 10^100.
        let count_max = 100 + 10 * self.mean_outage_count(duration) as u64;
        let mut end = Duration::ZERO;
        let outages = (0..count_max).map(|index| {
            let start = end + draw(2 * index, self.up);
            end = start + draw(2 * index + 1, self.down);
            start..end
        });
        outages
            .take_while(|outage| outage.start < duration)
            .collect()
    }
}

/// Returns the kills for the Scenario's seed. An outage is left out if it would touch a time in
/// which a timed event has killed the node, or has taken it out of the tree.
pub(super) fn kills(scenario: &ValidScenario) -> Vec<TimedEvent> {
    let mut written_kills: HashMap<&str, Vec<Range<Duration>>> = HashMap::new();
    for event in &scenario.events {
        if let Action::Kill { node, lasts } = &event.action {
            let periods = written_kills.entry(node).or_default();
            periods.push(event.at..event.at + *lasts);
        }
    }
    let mut kills = Vec::new();
    for churn in &scenario.churn {
        let taken = [
            written_kills.get(&*churn.node),
            scenario.absences.get(&churn.node),
        ];
        for outage in churn.outages(scenario.seed, scenario.duration) {
            let mut taken = taken.into_iter().flatten().flatten();
            if !taken.any(|other| other.start <= outage.end && outage.start <= other.end) {
                kills.push(TimedEvent {
                    at: outage.start,
                    action: Action::Kill {
                        node: churn.node.clone(),
                        lasts: outage.end - outage.start,
                    },
                    is_churn: true,
                });
            }
        }
    }
    kills
}

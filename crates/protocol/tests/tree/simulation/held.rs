//! Two rules under `hold`, whose sensors expire and only ever report alarming values. So once they
//! have raised their conclusions, nothing that the simulation does may clear them.

use std::collections::BTreeSet;

use leafward_engine::{Event, EventKind, Reason, Sensor, Value};
use leafward_protocol::RuleSpec;

use super::{Episode, Simulation};
use crate::central::{self, Data};
use crate::central_events::clear_when_matches;
use crate::world::{rule, seconds, sensor};

/// The property of the sensors, and the start of the rules' names.
pub const HELD: &str = "held";
pub const ALARMING: Value = Value::Double(9.0);

pub fn sensors() -> [Sensor; 3] {
    ["left", "right", "above"].map(|feature| Sensor {
        max_age: Some(seconds(8)),
        ..sensor(&format!("{HELD}-{feature}"), feature, HELD)
    })
}

/// The second rule reads the conclusion of the first.
pub fn rules() -> [RuleSpec; 2] {
    let mut rules = [
        rule(
            HELD,
            ":left a :Held",
            ":left :held ?a . :right :held ?b FILTER(?a > 5 && ?b > 5)",
        ),
        rule(
            "held-above",
            "?x a :HeldAbove",
            "?x a :Held . :above :held ?c FILTER(?c > 5)",
        ),
    ];
    rules
        .iter_mut()
        .for_each(|rule| rule.source.alarm.holds = true);
    rules[1].source.alarm.message = Some("{{ c }}".into());
    rules
}

pub fn is_held(rule: &str) -> bool {
    rule.starts_with(HELD)
}

impl Simulation {
    /// `events` are those of the episode, from every node's log.
    pub fn check_held<'a>(&self, episode: &Episode, events: impl Iterator<Item = &'a Event>) {
        for event in events.filter(|event| is_held(&event.conclusion.rule)) {
            // After two nodes have raised one conclusion, the root makes its record alternate.
            let is_inserted = event.reason == Some(Reason::Unreachable) && event.missing.is_empty();
            // The root cannot know of sensors behind an unreachable node if an edit has put them
            // there, or if that node's parent has lost its state and the topology is then edited,
            // or a node fails over.
            let may_hide_sensors = episode.has_changed_parents
                || (episode.has_lost_state
                    && (episode.has_new_revision || episode.has_failed_over));
            let is_out_of_sight = event.reason == Some(Reason::Edited) && may_hide_sensors;
            let is_excused = is_out_of_sight || (is_inserted && !episode.guarantees_order());
            assert!(
                event.kind != EventKind::Cleared || is_excused,
                "an alarm was cleared under hold: {event:?}"
            );
        }
    }

    /// Call it once the sensors have expired, and all faults are repaired.
    pub fn check_held_are_unknown(&self) {
        let mut raised = self.network.nodes[0].raised();
        raised.retain(|event| is_held(&event.conclusion.rule));
        for Event { conclusion, .. } in raised {
            assert!(
                conclusion.unknown().is_some(),
                "not unknown: {conclusion:?}"
            );
        }
    }

    /// What a rule with `hold` or `clearWhen` has raised depends on the past. Checks that it lies
    /// between what holds and what is not released.
    pub fn check_latched(&self, rule: &RuleSpec, data: Data, raised: &BTreeSet<String>) {
        let (world, alarm) = (&self.world, &rule.source.alarm);
        // Every period of `after` is over.
        let in_view = |is_last_known| {
            let found = central::holding(
                world,
                rule,
                Data {
                    is_last_known,
                    ..data
                },
            );
            BTreeSet::from_iter(found.into_keys().filter(|_| alarm.after.is_none()))
        };
        let (holds, last_known) = (in_view(false), in_view(alarm.holds));
        assert!(
            holds.is_subset(raised),
            "{holds:?} hold, but {raised:?} are raised"
        );
        // A node that has lost readings has another last-known window.
        for conclusion in raised
            .difference(&holds)
            .filter(|_| rule.source.window.is_none())
        {
            assert!(
                last_known.contains(conclusion)
                    || clear_when_matches(world, rule, data, conclusion) == Some(false),
                "{conclusion} is released, but still raised"
            );
        }
    }
}

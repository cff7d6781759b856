//! Which readings a node keeps, asks of its children, and sends up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Delivery, Sensor, Time};

use super::Node;
use super::child::Presence;
use crate::Demand;
use crate::holdings::Holdings;

pub(super) type Wanted = BTreeMap<Arc<str>, Demand>;

impl Node {
    /// What the groups in `kept` and the parent need, and the latest of each own sensor.
    pub(super) fn wanted_readings(&self, kept: &Holdings) -> Wanted {
        let for_rules = kept.iter().flat_map(|assignment| {
            let history = assignment.rule.source.window.unwrap_or_default();
            let is_express = self
                .rule_book
                .as_ref()
                .is_some_and(|rule_book| rule_book.wants_express_readings(assignment.name()));
            assignment
                .groups
                .iter()
                .flat_map(|group| &group.sensors)
                .map(move |sensor| (&sensor.name, history, is_express))
        });
        let for_parent = self
            .parent
            .iter()
            .flat_map(|parent| &parent.demand)
            .map(|demand| (&demand.sensor, demand.history, demand.is_express));
        let own = self
            .config
            .sensors
            .iter()
            .map(|sensor| (&sensor.name, Duration::ZERO, false));
        let mut wanted = Wanted::new();
        for (sensor, history, is_express) in for_rules.chain(for_parent).chain(own) {
            let demand = wanted.entry(sensor.clone()).or_insert_with(|| Demand {
                sensor: sensor.clone(),
                history,
                is_express,
            });
            demand.history = demand.history.max(history);
            demand.is_express &= is_express;
        }
        wanted
    }

    pub(super) fn keep_readings<'a>(&mut self, wanted: impl Iterator<Item = &'a Demand>) {
        let mut histories = BTreeMap::<_, Duration>::new();
        for demand in wanted {
            let history = histories.entry(demand.sensor.clone()).or_default();
            *history = demand.history.max(*history);
        }
        let is_own = |sensor: &str| self.own_sensors.contains_key(sensor);
        self.windows
            .prolong(&mut histories, is_own, self.stepped_at);
        self.engine.keep_readings(&histories);
    }

    /// Starts sending what the parent has asked for, beginning with what is already known.
    pub(super) fn supply_parent(&mut self, kept: &Holdings, wanted: &Wanted, now: Time) {
        let is_far = self.is_far_from_root();
        // Then a node below sends the readings to the root, and only those from before pass here.
        let is_sent_from_below =
            |sensor: &str| wanted.get(sensor).is_some_and(|demand| demand.is_express);
        if let Some(parent) = self
            .parent
            .as_mut()
            .filter(|parent| parent.has_given_orders())
        {
            let as_supplied = |demand: &Demand| Demand {
                is_express: demand.is_express && is_far && !is_sent_from_below(&demand.sensor),
                ..demand.clone()
            };
            let supplied = parent
                .demand
                .iter()
                .map(|demand| (demand.sensor.clone(), as_supplied(demand)))
                .collect();
            let mut earlier = std::mem::replace(&mut parent.supplied, supplied);
            for sensor in parent.asked_anew.drain() {
                earlier.remove(&sensor);
            }
            let missed_by_parent = std::mem::take(&mut parent.link.missed_withdrawals);
            self.stop_confined_readings();
            // Of both links, as a sensor's route may have changed since.
            let mut missed = std::mem::take(&mut self.express.link.missed_withdrawals);
            missed.extend(missed_by_parent.iter().cloned());
            for (name, demand) in self.parent.iter().flat_map(|parent| &parent.supplied) {
                let was_sent = |earlier: &Demand| {
                    earlier.history >= demand.history && earlier.is_express == demand.is_express
                };
                if earlier.get(name).is_some_and(was_sent) && !missed.contains(name) {
                    continue;
                }
                let child = self.agreement.child_with(name);
                let is_cut_off = child
                    .and_then(|child| self.children.get(child))
                    .is_some_and(|child| child.presence == Presence::TimedOut);
                let readings = self.engine.kept_readings(name, demand.history, now);
                let is_withdrawn = is_cut_off || missed.contains(name);
                if is_withdrawn && demand.is_express {
                    let step = &mut self.express.outgoing;
                    step.withdrawn_sensors.push(name.clone());
                    step.readings.extend(readings.iter().cloned());
                }
                if (is_withdrawn && !demand.is_express) || missed_by_parent.contains(name) {
                    self.outgoing.withdrawn_sensors.push(name.clone());
                }
                self.outgoing.readings.extend(readings);
            }
        }
        let sends_readings = self
            .parent
            .iter()
            .flat_map(|parent| parent.supplied.values())
            .any(|demand| demand.is_express);
        let sends_events = kept
            .iter()
            .any(|assignment| assignment.rule.delivery_config.delivery == Delivery::ViaRoot);
        self.express.is_needed = is_far && (sends_readings || sends_events);

        // A copy of what no longer passes here would go stale.
        let is_root = self.parent.is_none();
        self.keep_readings(
            wanted
                .values()
                .filter(|demand| is_root || !demand.is_express),
        );
    }

    /// The root refuses rules that would need such readings. This holds even if it does not.
    pub(super) fn stop_confined_readings(&mut self) {
        let Some(parent) = &mut self.parent else {
            return;
        };
        let (config, own_sensors, survey) =
            (&self.config, &self.own_sensors, &self.agreement.survey);
        parent.supplied.retain(|name, demand| {
            let below = || {
                survey
                    .as_ref()?
                    .sensors
                    .get(name)
                    .map(|located| &located.sensor)
            };
            let may_go = |sensor: &Arc<Sensor>| match &sensor.confined_to {
                Some(confining) => {
                    *confining != config.name && (!demand.is_express || *confining == config.root)
                }
                None => true,
            };
            own_sensors.get(name).or_else(below).is_some_and(may_go)
        });
    }
}

//! The groups that a node runs for its overloaded children, and when it gives them back.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::GroupKey;

use super::Offer;
use crate::placement::GroupSet;

/// Groups return only if the child then stays below this share of its `maxLoad`.
const RETURN_SHARE: f64 = 0.8;
/// The child must have had room for this many periods.
const CALM_PERIODS: u32 = 3;
/// A return has failed if the child is overloaded again within this many periods.
const PROBATION_PERIODS: u32 = 15;

struct Lift {
    /// The share of its time that each input in a second has cost the child.
    cost_per_input: f64,
    /// The inputs in a second, smoothed. The first value is the child's.
    input_rate: f64,
}

/// What a node runs for one child.
#[derive(Default)]
pub(super) struct ChildLifts {
    groups: BTreeMap<(Arc<str>, GroupKey), Lift>,
    /// The child's last load, and the load with which it last made an offer that was taken.
    pub load: f64,
    pub overload: f64,
    calm_period_count: u32,
    /// After a return: the load that was predicted for the child, and the periods left to see.
    probation: Option<(f64, u32)>,
    /// A return that predicted this load has failed, so the next one must predict clearly less.
    failed_prediction: Option<f64>,
}

impl ChildLifts {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn groups(&self) -> impl Iterator<Item = &(Arc<str>, GroupKey)> {
        self.groups.keys()
    }

    pub fn add_to(&self, all: &mut GroupSet) {
        for (rule, key) in self.groups() {
            all.entry(rule.clone()).or_default().insert(key.clone());
        }
    }

    pub fn lift(&mut self, offer: &Offer) {
        if let Some((predicted, _)) = self.probation.take() {
            self.failed_prediction = Some(predicted);
        }
        (self.overload, self.calm_period_count) = (self.load, 0);
        let lift = Lift {
            cost_per_input: offer.saving / offer.input_rate.max(f64::MIN_POSITIVE),
            input_rate: offer.input_rate,
        };
        self.groups
            .insert((offer.rule.clone(), offer.key.clone()), lift);
    }

    /// Returns whether any group was dropped.
    pub fn retain(&mut self, test: impl Fn(&Arc<str>, &GroupKey) -> bool) -> bool {
        let count = self.groups.len();
        self.groups.retain(|(rule, key), _| test(rule, key));
        self.groups.len() < count
    }

    /// Call it once in each period. It gives back the groups once the child has room for all of
    /// them, or else, if this node `is_stuck` in an overload of its own, the cheapest that fit. Returns whether there
    /// were any.
    pub fn give_back(
        &mut self,
        input_rate: impl Fn(&Arc<str>, &GroupKey) -> f64,
        own_load: f64,
        max_load: f64,
        is_stuck: bool,
    ) -> bool {
        self.probation =
            (self.probation).and_then(|(load, left)| Some((load, left.checked_sub(1)?)));
        let mut costs = Vec::new();
        for (group @ (rule, key), lift) in &mut self.groups {
            lift.input_rate += (input_rate(rule, key) - lift.input_rate) / 4.0;
            costs.push((lift.cost_per_input * lift.input_rate, group.clone()));
        }
        costs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let ceiling = self
            .failed_prediction
            .map_or(1.0, |load| (load * 0.7).max(0.05));
        // A parent that is far busier than its child would be has taken on too much.
        let limit = (max_load * RETURN_SHARE).max(own_load - 0.3).min(ceiling);
        let least_count = if is_stuck { 1 } else { costs.len() };
        let least_cost: f64 = costs.iter().take(least_count).map(|(cost, _)| cost).sum();
        let has_room = !costs.is_empty() && self.load + least_cost <= limit;
        self.calm_period_count = if has_room {
            self.calm_period_count + 1
        } else {
            0
        };
        if self.calm_period_count < CALM_PERIODS {
            return false;
        }
        let mut predicted = self.load;
        for (cost, group) in costs {
            if predicted + cost <= limit {
                predicted += cost;
                self.groups.remove(&group);
            }
        }
        (self.probation, self.calm_period_count) = (Some((predicted, PROBATION_PERIODS)), 0);
        self.failed_prediction = None;
        true
    }
}

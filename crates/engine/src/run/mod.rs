//! One rule at work on one node.

pub(crate) mod budget;
mod evaluator;
mod feed;
pub(crate) mod series;
mod tracker;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use budget::Budget;
use evaluator::{Evaluator, Plain};
use feed::Feed;
use tracker::Tracker;

use crate::dataflow::Dataflow;
use crate::plan::{Pattern, Supply, build};
use crate::rule::shape::{fits_current_reading, fits_observation, may_fit_observation, overlap};
use crate::time::earliest;
use crate::{
    Assignment, Conclusion, ConclusionChange, Context, Event, Rule, Sensor, Time, TriplePattern,
    Value,
};

pub(crate) struct Run {
    pub context: Arc<Context>,
    evaluator: Evaluator,
    budget: Budget,
    feeds: Vec<Feed>,
    /// When to look at which feed. An entry may be early, since readings put expiry off.
    expiries: BinaryHeap<Reverse<(Time, usize)>>,
    /// The patterns that other rules' conclusions can match.
    derived_patterns: Vec<usize>,
    tracker: Tracker,
}

impl Run {
    /// `rule` is the assignment's, parsed.
    pub fn new(
        rule: Rule,
        assignment: Assignment,
        context: Arc<Context>,
        node: Arc<str>,
        budget: Budget,
    ) -> Self {
        let prepared = assignment.rule.clone();
        let sensors: BTreeMap<&str, &Arc<Sensor>> = assignment
            .groups
            .iter()
            .flat_map(|group| &group.sensors)
            .map(|sensor| (&*sensor.name, sensor))
            .collect();
        let is_derived = |shape: &TriplePattern| {
            prepared
                .upstream
                .iter()
                .flat_map(|rule| &rule.template)
                .any(|written| overlap(shape, written))
        };
        let in_context = |shape: &TriplePattern| context.graph.matching(shape.clone());
        let is_elsewhere =
            |shape: &TriplePattern| is_derived(shape) || in_context(shape).next().is_some();
        let supply = |shape: &TriplePattern| {
            let is_current = |sensor: &&Arc<Sensor>| fits_current_reading(shape, sensor);
            let is_observed = |sensor: &&Arc<Sensor>| {
                sensor
                    .observation_view()
                    .iter()
                    .any(|(predicate, object)| fits_observation(shape, predicate, object))
            };
            if is_derived(shape) || sensors.values().any(is_current) {
                Supply::Changing
            } else if !may_fit_observation(shape) || !sensors.values().any(is_observed) {
                Supply::Fixed
            } else if in_context(shape).next().is_some() {
                Supply::Changing
            } else {
                Supply::Observations
            }
        };
        let mut plan = build(&rule, &context, &prepared.measured, &supply);
        let stamps = plan
            .as_mut()
            .map(|plan| std::mem::take(&mut plan.stamps))
            .unwrap_or_default();
        let template = rule.template.clone();
        let feeds_for = |patterns: &[Pattern]| -> Vec<Feed> {
            let window = prepared.source.window;
            sensors
                .values()
                .map(|sensor| Feed::new(Arc::clone(sensor), patterns, window, &context))
                .collect()
        };

        let (shapes, feeds, evaluator) = match plan {
            Ok(mut plan) => {
                for (position, variable) in prepared.key_variables.iter().enumerate() {
                    let values = assignment
                        .groups
                        .iter()
                        .filter_map(|group| group.key.get(position))
                        .collect();
                    let slot = template.names.iter().position(|name| name == variable);
                    slot.into_iter()
                        .for_each(|slot| plan.root.narrow(slot, &values));
                }
                let shapes: Vec<TriplePattern> = plan
                    .patterns
                    .iter()
                    .map(|pattern| pattern.shape.clone())
                    .collect();
                let mut feeds = feeds_for(&plan.patterns);
                let mut may_repeat: Vec<bool> = shapes.iter().map(is_elsewhere).collect();
                mark_twin_sensors(&feeds, &mut may_repeat);
                let thresholds = plan.thresholds(template.variables.len());
                for feed in &mut feeds {
                    // Where two sources can give one triple, it matters whether their values agree.
                    if let [pattern] = feed.current_patterns[..]
                        && !may_repeat[pattern]
                    {
                        feed.threshold = thresholds[pattern].clone();
                    }
                }
                let mut dataflow = Dataflow::new(plan, &may_repeat);
                for (pattern, shape) in shapes.iter().enumerate() {
                    in_context(shape)
                        .for_each(|triple| dataflow.offer(pattern, &[triple.each_ref()], 1));
                }
                (shapes, feeds, Evaluator::Incremental(dataflow))
            }
            Err(_) => {
                let plain = Plain::new(rule, &prepared.measured, context.clone());
                let shapes = plain.shapes();
                let patterns: Vec<_> = shapes.iter().cloned().map(Pattern::of_shape).collect();
                let feeds = feeds_for(&patterns);
                (shapes, feeds, Evaluator::Plain(Box::new(plain)))
            }
        };
        Run {
            derived_patterns: (0..shapes.len())
                .filter(|&pattern| is_derived(&shapes[pattern]))
                .collect(),
            tracker: Tracker::new(assignment, template, stamps, node),
            context,
            evaluator,
            budget,
            feeds,
            expiries: BinaryHeap::new(),
        }
    }

    pub fn assignment(&self) -> &Assignment {
        &self.tracker.assignment
    }

    pub fn fault(&self) -> Option<&str> {
        match &self.evaluator {
            Evaluator::Stopped(cause) => Some(cause),
            _ => None,
        }
    }

    /// A sensor's place in this list is its feed's number.
    pub fn sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.feeds.iter().map(|feed| &feed.sensor)
    }

    /// Gives whether the run now needs a step.
    pub fn push_reading(&mut self, feed: usize, time: Time, value: &Value, now: Time) -> bool {
        let timer = self.feeds[feed].timer;
        let is_news = self.feeds[feed].push(time, value, now, &mut self.evaluator);
        self.set_timer(feed);
        is_news || self.feeds[feed].timer != timer
    }

    pub fn withdraw(&mut self, feed: usize) {
        self.feeds[feed].withdraw(&mut self.evaluator);
    }

    fn set_timer(&mut self, index: usize) {
        let feed = &mut self.feeds[index];
        if let Some(expiry) = feed.next_expiry()
            && feed.timer.is_none_or(|timer| expiry < timer)
        {
            feed.timer = Some(expiry);
            self.expiries.push(Reverse((expiry, index)));
        }
    }

    pub fn offer_conclusion(&mut self, conclusion: &Conclusion, weight: i64) {
        for triple in &conclusion.triples {
            self.derived_patterns
                .iter()
                .for_each(|pattern| self.evaluator.offer(*pattern, &[triple.each_ref()], weight));
        }
    }

    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        self.tracker.adopt(conclusion);
    }

    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.tracker.shrink(kept)
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.tracker.raised()
    }

    pub fn waiting(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.tracker.waiting()
    }

    pub fn step(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        turns: Option<&mut Vec<ConclusionChange>>,
    ) {
        while let Some(&Reverse((time, index))) = self.expiries.peek()
            && time <= now
        {
            self.expiries.pop();
            if self.feeds[index].timer == Some(time) {
                self.feeds[index].timer = None;
                self.feeds[index].expire(now, &mut self.evaluator);
                self.set_timer(index);
            }
        }
        self.budget.refill(now);
        let changes = self.evaluator.step(now, &mut self.budget.left_rows);
        // A stopped rule no longer knows what holds, so it leaves its conclusions as they are.
        if self.fault().is_none() {
            self.tracker.apply(changes);
            self.tracker.settle(now, events, turns);
        }
    }

    /// The next expiry, or the next `for` to come due.
    pub fn next_deadline(&self) -> Option<Time> {
        let due = self.tracker.next_due().filter(|_| self.fault().is_none());
        earliest(self.expiries.peek().map(|Reverse((time, _))| *time), due)
    }

    /// When a filter on `NOW()` is to be looked at again.
    pub fn next_tick(&self) -> Option<Time> {
        self.evaluator.wake_at()
    }
}

/// Two sensors of one feature and property can give the same triple.
fn mark_twin_sensors(feeds: &[Feed], may_repeat: &mut [bool]) {
    let mut seen = FxHashSet::default();
    for feed in feeds
        .iter()
        .filter(|feed| !seen.insert((&feed.sensor.feature, &feed.sensor.property)))
    {
        feed.current_patterns
            .iter()
            .for_each(|pattern| may_repeat[*pattern] = true);
    }
}

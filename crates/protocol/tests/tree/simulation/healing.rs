//! Takes away the middle of a tree whose sensors are all on its leaves. Every reading can still
//! reach a node that sees the others, so the events must be exactly those that the readings call for.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Delivery, Event, EventKind, Value};
use leafward_protocol::{RuleSpec, Strategy};

use super::PlantedBug;
use crate::network::{Network, Setup};
use crate::world::{World, pick, placement, rule, seconds, sensor};

const ROUND_COUNT: usize = 8;
/// How much longer than `after` the rules may take to run again, if no second fault comes between.
const RECOVERY_MARGIN: Duration = Duration::from_secs(2);

struct Run {
    world: World,
    network: Network,
    after: Duration,
    middles: Vec<usize>,
    cut_off: BTreeSet<usize>,
    is_hot: BTreeMap<usize, bool>,
    /// Each rule, with the leaves that must all be hot for it.
    rules: Vec<(RuleSpec, Vec<usize>)>,
    /// By rule: the events that the readings so far call for.
    expected: BTreeMap<String, Vec<EventKind>>,
    rng: Rng,
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.network.history.join("\n"));
        }
    }
}

pub fn simulate(rng: &mut Rng, planted_bug: Option<PlantedBug>) {
    let mut run = Run::start(rng, planted_bug);
    run.change_readings();
    for _ in 0..ROUND_COUNT {
        run.round();
    }
    (0..run.world.parents.len()).for_each(|node| run.repair(node));
    run.network.wait(run.after * 8 + seconds(40));
    run.check();
    let rules = Vec::from_iter(run.rules.iter().map(|(rule, _)| rule.clone()));
    let (report, fresh) = (
        run.network.nodes[0].report(),
        run.world.replay(&rules, &[]).0,
    );
    assert_eq!(
        placement(&report),
        placement(&fresh.report()),
        "the rules have not returned"
    );
    assert!(
        report
            .nodes
            .iter()
            .all(|node| node.is_reachable && node.linked_to.is_none())
    );
}

impl Run {
    fn start(rng: &mut Rng, planted_bug: Option<PlantedBug>) -> Run {
        let middles = Vec::from_iter(1..rng.usize(2..5));
        let mut parents = Vec::from_iter(
            middles
                .iter()
                .map(|node| rng.usize(node.saturating_sub(2)..*node)),
        );
        parents.extend((0..rng.usize(2..6)).map(|_| pick(rng, &middles)));
        let leaves = Vec::from_iter(middles.len() + 1..=parents.len());
        let sensors = leaves
            .iter()
            .map(|leaf| (*leaf, sensor(&format!("s{leaf}"), &format!("f{leaf}"), "t")));
        let mut world = World::new(&parents, sensors.collect(), "");
        let after = seconds(pick(rng, &[1, 4, 10]));
        world.failover_after = Some(after);
        let mut rules: Vec<(RuleSpec, Vec<usize>)> = Vec::new();
        for number in 0..4 {
            let mut inputs = vec![pick(rng, &leaves), pick(rng, &leaves)];
            let test = |(at, leaf)| format!(":f{leaf} :t ?t{at} FILTER(?t{at} > 5) ");
            let mut body: String = inputs.iter().enumerate().map(test).collect();
            if number > 0 && rng.u8(..3) == 0 {
                body += &format!(":site a :Alarm{} .", number - 1);
                inputs.extend(&rules[number - 1].1);
            }
            let mut spec = rule(
                &format!("alarm{number}"),
                &format!(":site a :Alarm{number}"),
                &body,
            );
            spec.source.alarm.holds = rng.u8(..4) == 0;
            spec.delivery = pick(
                rng,
                &[Delivery::Direct, Delivery::ViaRoot, Delivery::HopByHop],
            );
            spec.strategy = pick(
                rng,
                &[
                    Strategy::Complete,
                    Strategy::Complete,
                    Strategy::Complete,
                    Strategy::Central,
                ],
            );
            rules.push((spec, inputs));
        }
        let setup = Setup {
            has_disks: true,
            checks_restores: true,
            planted_bug,
            ..Setup::default()
        };
        let specs = Vec::from_iter(rules.iter().map(|(rule, _)| rule.clone()));
        let mut network = Network::start_with(setup, &world, &specs, rng);
        network.log(&(super::describe_world(&world) + &super::describe_rules(&specs)));
        Run {
            is_hot: leaves.iter().map(|leaf| (*leaf, false)).collect(),
            expected: BTreeMap::new(),
            cut_off: BTreeSet::new(),
            rng: rng.fork(),
            world,
            network,
            after,
            middles,
            rules,
        }
    }

    /// Makes the leaves hot or cold, mostly hot, so that alarms are raised when the faults come.
    fn change_readings(&mut self) {
        for leaf in Vec::from_iter(self.is_hot.keys().copied()) {
            let is_hot = self.rng.u8(..4) > 0;
            self.network.log(&format!("n{leaf} is hot: {is_hot}"));
            self.is_hot.insert(leaf, is_hot);
            self.network.read(
                &format!("s{leaf}"),
                Value::Double(if is_hot { 9.0 } else { 1.0 }),
            );
            self.network.settle();
            for (rule, inputs) in &self.rules {
                let events = self
                    .expected
                    .entry(rule.source.name.to_string())
                    .or_default();
                let was_raised = events.last() == Some(&EventKind::Raised);
                match (was_raised, inputs.iter().all(|leaf| self.is_hot[leaf])) {
                    (false, true) => events.push(EventKind::Raised),
                    (true, false) => events.push(EventKind::Cleared),
                    _ => {}
                }
            }
        }
        self.check();
    }

    fn repair(&mut self, node: usize) {
        self.network.log(&format!("repair n{node}"));
        self.network.rejoin(node);
        self.cut_off.remove(&node);
        self.cut_off
            .iter()
            .for_each(|other| self.network.cut_off(*other));
        self.network.start_again(node);
        self.network.send_config(node);
    }

    /// Injects one fault or repair, waits no longer than promised, and changes the readings.
    fn round(&mut self) {
        let middle = pick(&mut self.rng, &self.middles);
        let node = self.rng.usize(1..self.world.parents.len());
        let parent = self.world.ancestry(node)[1];
        let (network, mut pause) = (&mut self.network, self.after + RECOVERY_MARGIN);
        let is_whole = (0..network.nodes.len()).all(|node| !network.is_impaired(node));
        match self.rng.u8(..8) {
            0 | 1 => {
                network.log(&format!("kill n{middle}"));
                network.kill(middle);
            }
            2 => {
                network.log(&format!("cut off n{middle}"));
                network.cut_off(middle);
                self.cut_off.insert(middle);
            }
            3 | 4 if parent > 0 => {
                network.log(&format!("partition n{node} from n{parent}"));
                network.partition(node, parent);
            }
            5 => {
                for _ in 0..3 {
                    let [down, up] =
                        [2, 5].map(|most| self.after.mul_f64(self.rng.f64() * f64::from(most)));
                    self.network.log(&format!(
                        "n{middle} is down for {down:?}, and up for {up:?}"
                    ));
                    self.network.kill(middle);
                    self.network.wait(down);
                    self.repair(middle);
                    self.network.wait(up);
                }
                pause = Duration::MAX;
            }
            _ => {
                self.repair(middle);
                pause = Duration::MAX;
            }
        }
        // A lost child of a lost node is waited for, and a node that is back waits for lost children.
        if !is_whole || pause == Duration::MAX {
            pause = self.after * 8 + seconds(65);
        }
        self.network.wait(pause);
        self.check();
        self.change_readings();
    }

    fn check(&self) {
        let by_rule = |events: &mut dyn Iterator<Item = &Event>| {
            let mut kinds =
                BTreeMap::from_iter(self.expected.keys().map(|rule| (rule.clone(), Vec::new())));
            for event in events {
                kinds
                    .entry(event.conclusion.rule.to_string())
                    .or_default()
                    .push(event.kind);
            }
            kinds
        };
        let recorded = by_rule(&mut self.network.events.iter());
        assert_eq!(
            recorded, self.expected,
            "the record has other events than the readings call for"
        );
        let mut ids = HashSet::new();
        let delivered = self.network.deliveries.iter().map(|(_, event)| event);
        let delivered = by_rule(&mut delivered.filter(|event| ids.insert(event.id())));
        assert_eq!(
            delivered, self.expected,
            "the sinks got other events than the readings call for"
        );
    }
}

//! Adds, moves and removes discovered sensors under cuts, slow links, kills, clock jumps and edits.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{Reading, Sensor, Value};
use leafward_protocol::{RuleSpec, Strategy};

use super::{Episode, describe_rules, describe_world};
use crate::central;
use crate::edits::edit_rules;
use crate::network::{Network, Setup, Speed};
use crate::random_rule::random_rule;
use crate::world::{World, conclusion_text, pick, rule, seconds, sensor};

const ACTION_COUNT: usize = 30;
/// A device that counts up, and that is never removed. The probe rules read it alone.
const COUNTER: &str = "counter";

struct Device {
    sensor: Sensor,
    /// The nodes that hear it at present.
    hearers: BTreeSet<usize>,
}

struct Roaming {
    world: World,
    devices: Vec<Device>,
    removed: Vec<Sensor>,
    random_rules: Vec<RuleSpec>,
    probe_rules: [RuleSpec; 3],
    /// How many readings the counter has sent.
    sent_count: i64,
    network: Network,
    rng: Rng,
}

impl Drop for Roaming {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.network.history.join("\n"));
        }
    }
}

fn probe_rules(rng: &mut Rng) -> [RuleSpec; 3] {
    let count = "{ SELECT (COUNT(*) AS ?n) { ?o sosa:observedProperty :c } }";
    let mut rules = [
        rule("alive", "?x a :Alive", "?x :c ?c"),
        rule("newest", ":counter :newest ?c", ":counter :c ?c"),
        rule("total", ":counter :total ?n", count),
    ];
    rules[2].source.window = Some(seconds(365 * 86_400));
    for rule in &mut rules {
        rule.strategy = pick(
            rng,
            &[Strategy::Complete, Strategy::Complete, Strategy::Central],
        );
    }
    rules
}

pub fn simulate(rng: &mut Rng) {
    let mut world = World::random(rng);
    let mut measured = BTreeSet::new();
    world
        .sensors
        .retain(|(_, one)| measured.insert((one.feature.clone(), one.property.clone())));
    let mut found = world.sensors.split_off(rng.usize(..3));
    let counter = Sensor {
        value_type: leafward_engine::ValueType::Integer,
        ..sensor(COUNTER, COUNTER, "c")
    };
    found.insert(0, (rng.usize(..world.parents.len()), counter));
    let device = |(node, sensor)| Device {
        sensor,
        hearers: BTreeSet::from([node]),
    };
    let setup = Setup {
        has_disks: true,
        inline_rows: rng.bool().then(|| rng.u64(..30)),
        ..Setup::default()
    };
    let random_rules = Vec::from_iter((0..2).map(|number| random_rule(rng, number)));
    let probe_rules = probe_rules(rng);
    let all_rules = [&random_rules[..], &probe_rules].concat();
    let mut roaming = Roaming {
        network: Network::start_with(setup, &world, &all_rules, rng),
        devices: found.into_iter().map(device).collect(),
        removed: Vec::new(),
        sent_count: 0,
        world,
        random_rules,
        probe_rules,
        rng: rng.fork(),
    };
    let start = describe_world(&roaming.world) + &describe_rules(&all_rules);
    roaming.network.log(&start);
    roaming.send(0);
    roaming.network.wait(seconds(5));
    // The first episode has no fault, so that the strictest checks apply to it.
    for episode in [
        Episode::default(),
        Episode::random(rng),
        Episode::random(rng),
    ] {
        roaming.run(episode);
    }
}

impl Roaming {
    fn run(&mut self, episode: Episode) {
        self.network.log(&format!("{episode:?}"));
        self.network.events.clear();
        for _ in 0..ACTION_COUNT {
            if let Some(action) = self.act(&episode) {
                self.network.log(&action);
                (0..self.rng.u8(..3)).for_each(|_| self.network.deliver_some());
            }
        }
        self.network.log("repair all faults");
        for node in 0..self.network.nodes.len() {
            self.network.set_cut(node, false);
            self.network.set_speed(node, Speed::Unlimited);
            self.network.start_again(node);
            self.network.send_config(node);
            self.network.repair_disk(node);
            self.network.set_clock(node, 0);
        }
        self.network.wait(seconds(120));
        self.check_counter(&episode);
        self.check_convergence();
    }

    fn act(&mut self, episode: &Episode) -> Option<String> {
        let (network, rng) = (&mut self.network, &mut self.rng);
        let node = rng.usize(..network.nodes.len());
        let index = if rng.bool() {
            0
        } else {
            rng.usize(..self.devices.len())
        };
        let name = self.devices[index].sensor.name.clone();
        Some(match rng.u8(..26) {
            0 | 1 if episode.has_cuts => {
                network.set_cut(node, true);
                format!("cut n{node}")
            }
            2 | 3 => {
                network.set_cut(node, false);
                network.set_speed(node, Speed::Unlimited);
                network.start_again(node);
                network.send_config(node);
                network.repair_disk(node);
                format!("repair n{node}")
            }
            4 | 5 if episode.has_kills => {
                network.kill(node);
                if episode.has_disk_faults && rng.bool() {
                    network.hosts[node].disk.clear();
                }
                rng.bool().then(|| network.start_again(node));
                format!("kill n{node}")
            }
            6 if episode.has_slow_links => {
                let slow = Speed::Slow(Duration::from_millis(pick(rng, &[20, 300, 2000])));
                let speed = pick(rng, &[slow, slow, Speed::BlackHole]);
                network.set_speed(node, speed);
                format!("make the link of n{node} {speed:?}")
            }
            7 if episode.has_clock_jumps => {
                let offset_us = pick(rng, &[0, 2_000_000, -40_000_000]);
                network.set_clock(node, offset_us);
                format!("set the clock of n{node} to {offset_us:+} us")
            }
            8 if episode.has_disk_faults => {
                network.fail_disk(node);
                format!("fail the disk of n{node}")
            }
            9 if episode.has_rule_edits => {
                edit_rules(rng, &mut self.random_rules);
                network.set_rules(&[&self.random_rules[..], &self.probe_rules].concat());
                format!("edit the rules to{}", describe_rules(&self.random_rules))
            }
            10 if episode.has_moves && node > 0 => {
                self.world.parents[node] = Some(rng.usize(..node));
                self.world.revision += 1;
                network.configure(&self.world);
                format!("edit to {}", describe_world(&self.world))
            }
            11 if episode.has_long_waits => {
                network.wait(seconds(pick(rng, &[20, 31, 70])));
                "wait long".into()
            }
            12..=15 => {
                network.wait(Duration::from_millis(rng.u64(..4000)));
                "wait a little".into()
            }
            16..=18 => {
                let hearers = &mut self.devices[index].hearers;
                hearers.retain(|_| rng.u8(..3) == 0);
                hearers.insert(node);
                format!("move {name} to {hearers:?}")
            }
            19 if index > 0 => {
                self.removed.push(self.devices.remove(index).sensor);
                network.give(node, |own, now| own.handle_forgotten(&name, now));
                format!("remove {name}")
            }
            20 => {
                let (sensor, hearers) = (self.removed.pop()?, [node].into());
                self.devices.push(Device { sensor, hearers });
                format!("bring a removed device back to n{node}")
            }
            _ => {
                let value = self.send(index);
                format!("{name} sends {value}")
            }
        })
    }

    fn send(&mut self, index: usize) -> Value {
        let Device { sensor, hearers } = &self.devices[index];
        self.sent_count += i64::from(index == 0);
        let value = match index {
            0 => Value::Integer(self.sent_count),
            _ => World::random_value(&mut self.rng, sensor),
        };
        for node in hearers {
            self.network.hear(*node, sensor, value.clone());
        }
        value
    }

    fn raised_number(&self, rule: &str) -> Option<i64> {
        let raised = self.network.raised();
        let mut own = raised.iter().filter(|one| one.starts_with(rule));
        own.next()?.rsplit('=').next()?.parse().ok()
    }

    fn check_counter(&self, episode: &Episode) {
        let is_split = episode.has_long_waits && (episode.has_cuts || episode.has_slow_links);
        if !(episode.has_kills || episode.has_moves || episode.has_clock_jumps || is_split) {
            assert_eq!(
                self.raised_number("newest"),
                Some(self.sent_count),
                "the newest reading was lost"
            );
            let is_alive = |one: &&leafward_engine::Event| &*one.conclusion.rule == "alive";
            let event = self.network.events.iter().find(is_alive);
            assert_eq!(
                event.map(conclusion_text),
                None,
                "a move has caused an event"
            );
        }
        if !episode.has_readings {
            assert!(
                self.raised_number("total") <= Some(self.sent_count),
                "a reading counted twice"
            );
        }
    }

    /// Makes each sensor send once more, since faults may have lost its readings.
    fn check_convergence(&mut self) {
        let (network, rng) = (&mut self.network, &mut self.rng);
        for node in 0..network.nodes.len() {
            for sensor in &self.removed {
                network.give(node, |own, now| own.handle_forgotten(&sensor.name, now));
            }
        }
        let (mut world, mut readings) = (self.world.clone(), Vec::new());
        for (_, sensor) in &world.sensors {
            network.read(&sensor.name, World::random_value(rng, sensor));
            readings.extend(network.readings.last().cloned());
        }
        self.sent_count += 1;
        for Device { sensor, hearers } in &mut self.devices {
            let value = match &*sensor.name {
                COUNTER => Value::Integer(self.sent_count),
                _ => World::random_value(rng, sensor),
            };
            let node = hearers.pop_first().unwrap();
            *hearers = [node].into();
            readings.push(Reading {
                sensor: sensor.name.clone(),
                time: network.now,
                value: value.clone(),
            });
            network.hear(node, sensor, value);
            world.sensors.push((node, sensor.clone()));
        }
        network.wait(seconds(40));
        let rules = [&self.random_rules[..], &self.probe_rules].concat();
        let (report, fresh) = (
            network.nodes[0].report(),
            world.replay(&rules, &[]).0.report(),
        );
        for (node, fresh) in report.nodes.iter().zip(&fresh.nodes) {
            let state = |one: &leafward_protocol::NodeReport| (one.sensor_count, one.rules.clone());
            assert_eq!(
                state(node),
                state(fresh),
                "{} differs from a fresh tree's",
                node.name
            );
        }
        let mut raised = network.raised();
        raised.retain(|conclusion| !conclusion.starts_with("total"));
        let central = central::settled(&world, &rules[..rules.len() - 1], &readings, network.now);
        assert_eq!(raised, central, "the conclusions are not the central ones");
        network.sent_down.clear();
        network.wait(seconds(40));
        assert_eq!(
            network.sent_down,
            [],
            "an idle tree still sends claims or plans"
        );
    }
}

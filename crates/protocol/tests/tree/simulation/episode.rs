//! One spell of readings, edits and faults, and the healing after it.

use std::time::Duration;

use fastrand::Rng;
use leafward_engine::Sensor;
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, Strategy};

use super::{SECRET, Simulation, WITNESS, describe_rules, describe_world};
use crate::edits::{edit_rules, edit_world};
use crate::world::{World, describe, iri, node_number, pick, seconds};

const ACTION_COUNT: usize = 40;
const DAY_US: i64 = 86_400_000_000;

/// What may happen. Most episodes leave out several kinds, so that the others meet more often.
#[derive(Clone, Copy, Debug, Default)]
pub struct Episode {
    pub has_readings: bool,
    pub has_rule_edits: bool,
    pub has_topology_edits: bool,
    /// Edits that change where rules run, but not what they conclude.
    pub has_moves: bool,
    pub has_cuts: bool,
    pub has_kills: bool,
    /// Without these, no link times out.
    pub has_long_waits: bool,
    pub has_clock_jumps: bool,
    pub has_disk_faults: bool,
    /// What came of it: a node lost what it had stored, or was removed with it.
    pub has_forgotten: bool,
    pub has_changed_parents: bool,
}

impl Episode {
    pub fn random(rng: &mut Rng) -> Episode {
        let mut one_in = |count: u8| rng.u8(..count) == 0;
        Episode {
            has_readings: true,
            has_rule_edits: one_in(3),
            has_topology_edits: one_in(3),
            has_moves: one_in(2),
            has_cuts: !one_in(3),
            has_kills: !one_in(3),
            has_long_waits: one_in(2),
            has_clock_jumps: one_in(4),
            has_disk_faults: one_in(4),
            ..Episode::default()
        }
    }

    /// Nothing in it changes what holds, so it must have no event.
    pub fn still(rng: &mut Rng) -> Episode {
        Episode {
            has_moves: rng.u8(..4) > 0,
            has_cuts: rng.bool(),
            has_kills: rng.u8(..4) > 0,
            ..Episode::default()
        }
    }

    /// Whether no conclusion can have had two nodes that speak for it, or two ways to the root.
    pub fn is_orderly(&self) -> bool {
        let has_edits = self.has_rule_edits || self.has_topology_edits || self.has_moves;
        !(self.has_forgotten || self.has_changed_parents || (has_edits && self.has_long_waits))
    }
}

impl Simulation {
    pub fn run(&mut self, mut episode: Episode) {
        self.network.tell(&format!("{episode:?}"));
        self.locate_witness();
        let started = self.network.now;
        for _ in 0..ACTION_COUNT {
            let has_time = self.network.now.since(started) < DEFAULT_LINK_TIMEOUT / 2;
            if let Some(action) = self.act(&mut episode, has_time) {
                self.network.tell(&action);
                (0..self.rng.u8(..3)).for_each(|_| self.network.deliver_some());
                self.check_throughout();
            }
        }
        self.heal(&episode);
        self.check_throughout();
        self.check_events(&episode);
        self.check_convergence();
    }

    /// Gives what it did.
    fn act(&mut self, episode: &mut Episode, has_time: bool) -> Option<String> {
        let (network, rng) = (&mut self.network, &mut self.rng);
        let node = rng.usize(..network.nodes.len());
        let verb = match rng.u8(..32) {
            0..=2 if episode.has_cuts => {
                network.set_cut(node, true);
                "cut"
            }
            3 | 4 => {
                network.set_cut(node, false);
                "mend"
            }
            5..=8 if episode.has_kills => return Some(self.kill(node, episode)),
            9..=11 => {
                network.revive(node);
                network.instruct(node);
                network.mend_disk(node);
                "revive and instruct"
            }
            12 if has_time => {
                network.delay(Duration::from_millis(rng.u64(..6000)));
                "delay"
            }
            13 if has_time => {
                network.wait(seconds(rng.u64(1..7)));
                "wait a little"
            }
            14 | 15 if episode.has_long_waits => {
                network.wait(seconds(pick(rng, &[20, 31, 70])));
                "wait long"
            }
            16 if episode.has_clock_jumps => {
                let offset_us = pick(rng, &[0, -3 * DAY_US, DAY_US, 2_000_000, -40_000_000]);
                network.set_clock(node, offset_us);
                return Some(format!("set the clock of n{node} to {offset_us:+} us"));
            }
            17 if episode.has_disk_faults => {
                network.fail_disk(node);
                "fail the disk of"
            }
            18 if episode.has_rule_edits => {
                edit_rules(rng, &mut self.rules);
                self.network.set_rules(&self.all_rules());
                return Some(format!("edit the rules to{}", describe_rules(&self.rules)));
            }
            19 | 20 if episode.has_topology_edits => return self.edit_topology(episode),
            21 | 22 if episode.has_moves => return self.move_rules(node, episode),
            _ if episode.has_readings => {
                let sensors = &self.world.sensors;
                let (home, sensor) = match rng.u8(..5) {
                    0 => sensors.iter().find(|(_, own)| &*own.name == WITNESS)?,
                    1 | 2 => sensors.iter().rfind(|(home, _)| *home == node)?,
                    _ => &sensors[rng.usize(..sensors.len())],
                }
                .clone();
                return (!network.hosts[home].is_down).then(|| self.read(&sensor));
            }
            _ => return None,
        };
        Some(format!("{verb} n{node}"))
    }

    fn read(&mut self, sensor: &Sensor) -> String {
        let value = match &*sensor.name {
            WITNESS => self.witness.next_value(),
            _ => World::random_value(&mut self.rng, sensor),
        };
        let action = describe("read", [(&*sensor.name, &value)]);
        // A node that came back from its disk may have yet to hear of a new sensor.
        if self.network.try_read(&sensor.name, value.clone()) {
            return action;
        }
        if &*sensor.name == WITNESS {
            self.witness.excuse(&value);
        }
        format!("fail to {action}")
    }

    fn kill(&mut self, node: usize, episode: &mut Episode) -> String {
        self.check_throughout();
        self.network.kill(node);
        let host = &mut self.network.hosts[node];
        let loses_disk = episode.has_disk_faults && self.rng.u8(..3) == 0;
        if loses_disk {
            host.disk.clear();
        }
        if host.disk.is_empty() || host.is_disk_stale {
            episode.has_forgotten = true;
            self.forgetful.insert(node);
            if node == 0 {
                self.told.forget();
            }
        }
        let is_back = self.rng.u8(..3) > 0;
        if is_back {
            self.network.revive(node);
        }
        format!("kill n{node}; disk lost: {loses_disk}, back at once: {is_back}")
    }

    fn forget_readings_on(&mut self, node: usize) {
        for (_, sensor) in self.world.sensors.iter().filter(|(home, _)| *home == node) {
            self.doubtful.insert(sensor.name.clone());
            self.tally.doubt(&sensor.name, &self.network.readings);
        }
    }

    fn edit_topology(&mut self, episode: &mut Episode) -> Option<String> {
        let mut world = self.world.clone();
        if self.rng.u8(..5) == 0 {
            let index = self.rng.usize(..world.sensors.len());
            let (home, sensor) = &mut world.sensors[index];
            *home = self.rng.usize(..world.parents.len());
            self.doubtful.insert(sensor.name.clone());
            world.revision += 1;
        } else {
            edit_world(&mut self.rng, &mut world);
        }
        self.apply(world, episode)
    }

    fn move_rules(&mut self, node: usize, episode: &mut Episode) -> Option<String> {
        let mut world = self.world.clone();
        world.revision += 1;
        // With a secret, a move can have a rule refused, and that clears its conclusions.
        let may_change_events = episode.has_readings;
        match self.rng.u8(..4) {
            _ if !may_change_events && !self.confidants.is_empty() => return None,
            0 if node > 0 => world.parents[node] = Some(self.rng.usize(..node)),
            1 if node > 0 => drop(world.max_rules.insert(node, self.rng.u32(..4))),
            _ => {
                let index = self.rng.usize(..self.rules.len() + self.probes.len());
                let rule = self.rules.iter_mut().chain(&mut self.probes).nth(index)?;
                rule.strategy = match rule.strategy {
                    Strategy::Central => Strategy::Complete,
                    _ => Strategy::Central,
                };
                let action = format!("make {} {:?}", rule.source.name, rule.strategy);
                self.network.set_rules(&self.all_rules());
                return Some(action);
            }
        }
        self.apply(world, episode)
    }

    /// Unless validation would refuse the edit, or it touches the sensors that the checks follow.
    fn apply(&mut self, world: World, episode: &mut Episode) -> Option<String> {
        let followed = |world: &World| {
            let sensors = world.sensors.iter().cloned();
            let followed = sensors.filter(|(_, own)| {
                own.property == iri("w") || [SECRET, WITNESS].contains(&&*own.name)
            });
            followed.collect::<Vec<_>>()
        };
        let is_confined_well = world.sensors.iter().all(|(home, sensor)| {
            let confining = sensor.confined_to.as_deref().map(node_number);
            confining.is_none_or(|confining| world.ancestry(*home).contains(&confining))
        });
        if followed(&world) != followed(&self.world) || !is_confined_well {
            return None;
        }
        let mut parents = world.parents.iter().zip(&self.world.parents);
        episode.has_changed_parents |= parents.any(|(new, old)| new != old);
        episode.has_forgotten |= world.parents.len() < self.world.parents.len();
        self.world = world;
        self.note_confidants();
        self.network.configure(&self.world);
        Some(format!("edit to {}", describe_world(&self.world)))
    }

    pub fn read_doubtful_sensors(&mut self) {
        let doubtful = std::mem::take(&mut self.doubtful);
        for (_, sensor) in self.world.sensors.clone() {
            if doubtful.contains(&sensor.name) {
                let action = self.read(&sensor);
                self.network.tell(&action);
            }
        }
    }

    fn heal(&mut self, episode: &Episode) {
        self.network.tell("heal");
        for node in 0..self.network.nodes.len() {
            self.network.set_cut(node, false);
            self.network.revive(node);
            self.network.instruct(node);
            self.network.mend_disk(node);
            self.network.set_clock(node, 0);
            for reading in std::mem::take(&mut self.network.hosts[node].lost) {
                if &*reading.sensor == WITNESS {
                    self.witness.excuse(&reading.value);
                }
                self.doubtful.insert(reading.sensor.clone());
                self.tally
                    .doubt(&reading.sensor, std::slice::from_ref(&reading));
            }
            self.network.deliver_some();
        }
        // Also those that it took before it knew of the window again.
        for node in std::mem::take(&mut self.forgetful) {
            self.forget_readings_on(node);
        }
        self.network.settle();
        if episode.has_clock_jumps && episode.has_forgotten {
            // An outdated disk brings back readings that the nodes above have under other times.
            self.tally.may_repeat = true;
            let sensors = self.world.sensors.iter();
            self.doubtful
                .extend(sensors.map(|(_, sensor)| sensor.name.clone()));
            self.network.wait(seconds(120));
        }
        self.read_doubtful_sensors();
        // Past every window, `maxAge` and `for` of a chain of rules, and the commit after them.
        self.network.wait(seconds(40));
    }
}

//! An episode: a random sequence of readings, edits and faults, followed by the repair of all faults.

use std::time::Duration;

use fastrand::Rng;
use leafward_engine::Sensor;
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, Strategy};

use super::held::{ALARMING, HELD};
use super::{ECHO, SECRET, Simulation, describe_rules, describe_world};
use crate::edits::{edit_rules, edit_world};
use crate::network::Speed;
use crate::world::{World, describe, iri, node_number, pick, seconds};

const ACTION_COUNT: usize = 40;
const DAY_US: i64 = 86_400_000_000;

/// The kinds of action that an episode may have. Most episodes leave out several kinds, so that the
/// others coincide more often, and so that more of the checks apply.
#[derive(Clone, Copy, Debug, Default)]
pub struct Episode {
    pub has_readings: bool,
    pub has_rule_edits: bool,
    pub has_topology_edits: bool,
    /// Edits that change where rules run, but not what they conclude.
    pub has_moves: bool,
    pub has_cuts: bool,
    /// Links that are slow, or are black holes.
    pub has_slow_links: bool,
    pub has_kills: bool,
    /// Waits that are long enough for a link to time out.
    pub has_long_waits: bool,
    pub has_clock_jumps: bool,
    pub has_disk_faults: bool,
    /// Set during the episode, when a node loses its state or is removed.
    pub has_lost_state: bool,
    /// Set during the episode, when a node is given another parent.
    pub has_changed_parents: bool,
    /// Set during the episode, when the topology is edited in any way.
    pub has_new_revision: bool,
    /// The topology has failover, so that events keep their order when a parent changes.
    pub has_failover: bool,
    /// Set during the episode, when a node links to another ancestor than its parent.
    pub has_failed_over: bool,
    /// Set during the episode, when a node has had no room to retain events for another parent.
    pub has_filled_queue: bool,
    /// Set during the episode, when a node goes back to an ancestor that cannot know of a takeover.
    pub has_returned_in_doubt: bool,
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
            has_slow_links: one_in(2),
            has_kills: !one_in(3),
            has_long_waits: one_in(2),
            has_clock_jumps: one_in(4),
            has_disk_faults: one_in(4),
            ..Episode::default()
        }
    }

    /// Returns an episode in which nothing changes what holds, so that it must produce no event.
    /// That rules out killing a node that has no disk.
    pub fn without_events(rng: &mut Rng, has_disks: bool) -> Episode {
        Episode {
            has_moves: rng.u8(..4) > 0,
            has_cuts: rng.bool(),
            has_slow_links: rng.bool(),
            has_kills: has_disks && rng.u8(..4) > 0,
            ..Episode::default()
        }
    }

    /// Whether the events of each conclusion must reach the root once and in order. An edit can take
    /// any group from a node that is unreachable, and no epoch covers the groups of its own sensors.
    pub fn guarantees_order(&self) -> bool {
        let has_edits = self.has_rule_edits || self.has_topology_edits || self.has_moves;
        let has_other_paths = self.has_changed_parents || self.has_failed_over;
        let has_unordered_paths = has_other_paths && (!self.has_failover || self.has_filled_queue);
        !(self.has_lost_state
            || self.has_returned_in_doubt
            || has_unordered_paths
            || (has_edits && self.gives_up_on_nodes()))
    }

    /// Whether a node may have gone on without a child.
    pub fn gives_up_on_nodes(&self) -> bool {
        self.has_long_waits || self.has_failed_over
    }
}

fn is_probe_sensor(sensor: &Sensor) -> bool {
    [iri("w"), iri(HELD)].contains(&sensor.property) || &*sensor.name == ECHO
}

impl Simulation {
    pub fn run(&mut self, mut episode: Episode) {
        self.network.log(&format!("{episode:?}"));
        self.locate_echo_rule();
        let (started, unretained_before) = (self.network.now, self.network.unretained_count);
        (episode.has_failover, self.network.has_failed_over) =
            (self.world.failover_after.is_some(), false);
        for _ in 0..ACTION_COUNT {
            let has_time = self.network.now.since(started) < DEFAULT_LINK_TIMEOUT / 2;
            if let Some(action) = self.act(&mut episode, has_time) {
                self.network.log(&action);
                (0..self.rng.u8(..3)).for_each(|_| self.network.deliver_some());
                self.check_throughout();
            }
        }
        self.repair_all(&episode);
        episode.has_failed_over = self.network.has_failed_over;
        episode.has_returned_in_doubt = std::mem::take(&mut self.network.has_returned_in_doubt);
        episode.has_filled_queue = self.network.unretained_count > unretained_before;
        self.check_throughout();
        // An edit that takes a node from under a silent one causes a takeover too.
        episode.has_failed_over |= self.epochs.take_takeover();
        self.check_events(&episode);
        self.check_convergence();
    }

    /// Takes a random action, and returns its description. Returns `None` if the episode does not
    /// allow the action. `has_time` is false once a short wait could add up to a link timeout.
    fn act(&mut self, episode: &mut Episode, has_time: bool) -> Option<String> {
        let (network, rng) = (&mut self.network, &mut self.rng);
        let node = rng.usize(..network.nodes.len());
        let verb = match rng.u8(..38) {
            0 if episode.has_cuts && episode.has_failover => {
                network.cut_off(node);
                "cut off"
            }
            1 if episode.has_cuts && episode.has_failover && node > 0 => {
                let ancestor = pick(rng, &self.world.ancestry(node)[1..]);
                network.partition(node, ancestor);
                return Some(format!("partition n{node} from n{ancestor}"));
            }
            26 | 27 if episode.has_failover && has_time => {
                network.wait(self.world.failover_after? + Duration::from_millis(rng.u64(..900)));
                "wait for a failover, and leave"
            }
            28 | 29
                if episode.has_moves
                    && episode.has_readings
                    && has_time
                    && self.world.max_load_percent.is_some() =>
            {
                return Some(self.overload(node));
            }
            0..=2 if episode.has_cuts => {
                network.set_cut(node, true);
                "cut"
            }
            3 | 4 => {
                network.rejoin(node);
                network.set_cut(node, false);
                network.set_speed(node, Speed::Unlimited);
                "repair the link of"
            }
            5..=8 if episode.has_kills => return Some(self.kill(node, episode)),
            9..=11 => {
                network.start_again(node);
                network.send_config(node);
                network.repair_disk(node);
                "start, configure and repair the disk of"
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
            18 if episode.has_rule_edits => return Some(self.edit_rules()),
            19 | 20 if episode.has_topology_edits => return self.edit_topology(episode),
            21 | 22 if episode.has_moves => return self.move_rules(node, episode),
            23..=25 if episode.has_slow_links => {
                let slow = Speed::Slow(Duration::from_millis(pick(rng, &[20, 300, 2000, 15_000])));
                let speed = pick(rng, &[slow, slow, Speed::BlackHole]);
                network.set_speed(node, speed);
                return Some(format!("make the link of n{node} {speed:?}"));
            }
            34.. if episode.has_readings => return self.read_in_bursts(episode),
            _ if episode.has_readings => {
                let sensors = &self.world.sensors;
                let (home, sensor) = match rng.u8(..5) {
                    0 => sensors.iter().find(|(_, own)| &*own.name == ECHO)?,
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

    /// Makes a node's rules costly, and reads its subtree's sensors until it should have shed some.
    fn overload(&mut self, node: usize) -> String {
        self.network.hosts[node].rule_cost =
            Duration::from_millis(pick(&mut self.rng, &[200, 2000]));
        let mut sensors = self.world.sensors.clone();
        sensors.retain(|(home, _)| self.world.ancestry(*home).contains(&node));
        for _ in 0..9 {
            sensors.retain(|(home, _)| !self.network.hosts[*home].is_down);
            for _ in 0..sensors.len().min(3) {
                let (_, sensor) = pick(&mut self.rng, &sensors);
                let action = self.read(&sensor);
                self.network.log(&action);
            }
            self.network.wait(seconds(1));
        }
        format!("end the overload of n{node}")
    }

    /// Takes two runs of readings on one node, with a fault or an edit between them. Nothing is
    /// delivered during a run, so its steps queue up as bursts.
    fn read_in_bursts(&mut self, episode: &mut Episode) -> Option<String> {
        // The checks notice a lost or repeated step best on the probe rules' sensors.
        let mut candidates = self.world.sensors.clone();
        match self.rng.u8(..5) {
            0 | 1 => candidates.retain(|(_, sensor)| &*sensor.name == ECHO),
            2 | 3 => candidates.retain(|(_, sensor)| is_probe_sensor(sensor)),
            _ => {}
        }
        let (node, sensor) = pick(&mut self.rng, &candidates);
        // Earlier faults have often closed the path to the root, and no burst would be in flight.
        if self.rng.bool() {
            self.network.log(&format!("repair the path from n{node}"));
            for on_path in self.world.ancestry(node) {
                self.network.set_cut(on_path, false);
                self.network.rejoin(on_path);
                self.network.set_speed(on_path, Speed::Unlimited);
                self.network.start_again(on_path);
                self.network.send_config(on_path);
            }
            self.network.settle();
        }
        self.read_run(node, &sensor);
        // Otherwise the burst stays in the node's queue, where the second run can extend it.
        if self.rng.u8(..4) > 0 {
            self.network.send_queued(node);
        }
        if let Some(action) = self.interrupt_burst(node, episode) {
            self.network.log(&action);
        }
        // A topology edit may have moved or removed the sensor.
        let mut sensors = self.world.sensors.iter();
        let (node, sensor) = sensors.find(|(_, one)| one.name == sensor.name)?.clone();
        self.read_run(node, &sensor);
        Some(format!("end the runs of readings on n{node}"))
    }

    /// Reads `sensor` several times, mixed with the node's other sensors.
    fn read_run(&mut self, node: usize, sensor: &Sensor) {
        if self.network.hosts[node].is_down {
            return;
        }
        let mut on_node = self.world.sensors.clone();
        on_node.retain(|(home, _)| *home == node);
        for _ in 0..self.rng.u8(3..7) {
            let action = match self.rng.u8(..4) {
                0 => {
                    let (_, other) = pick(&mut self.rng, &on_node);
                    self.read(&other)
                }
                _ => self.read(sensor),
            };
            self.network.log(&action);
        }
    }

    /// Injects a fault or an edit while `node` has a burst queued or in flight.
    fn interrupt_burst(&mut self, node: usize, episode: &mut Episode) -> Option<String> {
        match self.rng.u8(..10) {
            0 | 1 if episode.has_cuts => {
                self.network.set_cut(node, true);
                self.network.deliver_some();
                self.network.set_cut(node, false);
                Some(format!("cut and repair the link of n{node}"))
            }
            2 if episode.has_kills => Some(self.kill(node, episode)),
            3 | 4 if episode.has_kills => {
                let receiver = self.network.deliver_part_of_burst(node)?;
                Some(format!("within a burst, {}", self.kill(receiver, episode)))
            }
            5 if episode.has_rule_edits => Some(self.edit_rules()),
            6 if episode.has_topology_edits => self.edit_topology(episode),
            5..=8 if episode.has_moves => self.move_rules(node, episode),
            9 if episode.has_disk_faults => {
                self.network.fail_disk(node);
                Some(format!("fail the disk of n{node}"))
            }
            _ => None,
        }
    }

    fn edit_rules(&mut self) -> String {
        edit_rules(&mut self.rng, &mut self.random_rules);
        self.network.set_rules(&self.all_rules());
        format!(
            "edit the rules to{}",
            describe_rules(&self.all_rules()[..self.random_rules.len()])
        )
    }

    fn read(&mut self, sensor: &Sensor) -> String {
        let value = match &*sensor.name {
            ECHO => self.echo_checker.next_value(),
            _ if sensor.property == iri(HELD) => ALARMING,
            _ => World::random_value(&mut self.rng, sensor),
        };
        let action = describe("read", [(&*sensor.name, &value)]);
        // A node that was restored from its disk refuses the readings of a sensor that is newer.
        if self.network.try_read(&sensor.name, value.clone()) {
            return action;
        }
        if &*sensor.name == ECHO {
            self.echo_checker.allow_loss(&value);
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
            episode.has_lost_state = true;
            self.nodes_that_lost_state.insert(node);
            if node == 0 {
                self.log_checker.note_lost_state();
            }
        }
        let restarts_at_once = self.rng.u8(..3) > 0;
        if restarts_at_once {
            self.network.start_again(node);
        }
        format!("kill n{node}; disk lost: {loses_disk}, restarted at once: {restarts_at_once}")
    }

    fn allow_loss_of_readings_on(&mut self, node: usize) {
        for (_, sensor) in self.world.sensors.iter().filter(|(home, _)| *home == node) {
            self.sensors_to_read.insert(sensor.name.clone());
            self.window_bounds
                .allow_loss(&sensor.name, &self.network.readings);
        }
    }

    fn edit_topology(&mut self, episode: &mut Episode) -> Option<String> {
        let mut world = self.world.clone();
        if self.rng.u8(..5) == 0 {
            let index = self.rng.usize(..world.sensors.len());
            let (home, sensor) = &mut world.sensors[index];
            *home = self.rng.usize(..world.parents.len());
            self.sensors_to_read.insert(sensor.name.clone());
            world.revision += 1;
        } else {
            edit_world(&mut self.rng, &mut world);
        }
        self.apply_topology(world, episode)
    }

    fn move_rules(&mut self, node: usize, episode: &mut Episode) -> Option<String> {
        let mut world = self.world.clone();
        world.revision += 1;
        // With a confined sensor, a move can get a rule refused, which clears its conclusions.
        let may_change_events = episode.has_readings;
        match self.rng.u8(..4) {
            _ if !may_change_events && !self.nodes_allowed_secret.is_empty() => return None,
            0 if node > 0 => world.parents[node] = Some(self.rng.usize(..node)),
            1 if node > 0 => drop(world.max_rules.insert(node, self.rng.u32(..4))),
            _ => {
                let index = self
                    .rng
                    .usize(..self.random_rules.len() + self.probe_rules.len());
                let rule = self
                    .random_rules
                    .iter_mut()
                    .chain(&mut self.probe_rules)
                    .nth(index)?;
                rule.strategy = match rule.strategy {
                    Strategy::Central => Strategy::Complete,
                    _ => Strategy::Central,
                };
                let action = format!("make {} {:?}", rule.source.name, rule.strategy);
                self.network.set_rules(&self.all_rules());
                return Some(action);
            }
        }
        self.apply_topology(world, episode)
    }

    /// Skips an edit that validation would refuse, or that changes a sensor that the checks rely on.
    fn apply_topology(&mut self, world: World, episode: &mut Episode) -> Option<String> {
        let checked_sensors = |world: &World| {
            let sensors = world.sensors.iter().cloned();
            let checked = sensors.filter(|(_, own)| is_probe_sensor(own) || &*own.name == SECRET);
            checked.collect::<Vec<_>>()
        };
        let is_confinement_valid = world.sensors.iter().all(|(home, sensor)| {
            let confined_to = sensor.confined_to.as_deref().map(node_number);
            confined_to.is_none_or(|confined_to| world.ancestry(*home).contains(&confined_to))
        });
        if checked_sensors(&world) != checked_sensors(&self.world) || !is_confinement_valid {
            return None;
        }
        let mut parents = world.parents.iter().zip(&self.world.parents);
        episode.has_changed_parents |= parents.any(|(new, old)| new != old);
        episode.has_new_revision = true;
        episode.has_lost_state |= world.parents.len() < self.world.parents.len();
        self.world = world;
        self.note_nodes_allowed_secret();
        self.network.configure(&self.world);
        Some(format!("edit to {}", describe_world(&self.world)))
    }

    /// Gives each sensor a current reading that both the tree and the reference evaluation have.
    pub fn read_missing_values(&mut self) {
        let sensors_to_read = std::mem::take(&mut self.sensors_to_read);
        for (_, sensor) in self.world.sensors.clone() {
            if sensors_to_read.contains(&sensor.name) {
                let action = self.read(&sensor);
                self.network.log(&action);
            }
        }
    }

    fn repair_all(&mut self, episode: &Episode) {
        self.network.log("repair all faults");
        for node in 0..self.network.nodes.len() {
            self.network.set_cut(node, false);
            self.network.rejoin(node);
            self.network.set_speed(node, Speed::Unlimited);
            self.network.start_again(node);
            self.network.send_config(node);
            self.network.repair_disk(node);
            self.network.set_clock(node, 0);
            for reading in std::mem::take(&mut self.network.hosts[node].lost_readings) {
                if &*reading.sensor == ECHO {
                    self.echo_checker.allow_loss(&reading.value);
                }
                self.sensors_to_read.insert(reading.sensor.clone());
                self.window_bounds
                    .allow_loss(&reading.sensor, std::slice::from_ref(&reading));
            }
            self.network.deliver_some();
        }
        // This comes last, because such a node also drops readings until it has its rules again.
        for node in std::mem::take(&mut self.nodes_that_lost_state) {
            self.allow_loss_of_readings_on(node);
        }
        self.network.settle();
        self.network
            .hosts
            .iter_mut()
            .for_each(|host| host.rule_cost = Duration::ZERO);
        if self.world.max_load_percent.is_some() {
            self.network.wait(seconds(120));
        }
        if let Some(after) = self.world.failover_after {
            // A node returns to an ancestor only once that one has been linked for a while.
            self.network.wait(after * 8 + seconds(2));
        }
        if episode.has_clock_jumps && episode.has_lost_state {
            // An outdated disk restores readings that the nodes above hold with other timestamps.
            self.window_bounds.may_repeat = true;
            let sensors = self.world.sensors.iter();
            self.sensors_to_read
                .extend(sensors.map(|(_, sensor)| sensor.name.clone()));
            self.network.wait(seconds(120));
        }
        self.read_missing_values();
        // This outlasts every window, `maxAge` and `for` in a chain of rules, and the next commit.
        self.network.wait(seconds(40));
    }
}

//! Checks the guarantees of `docs/concepts/promise.md` under faults that a seed picks.
//!
//! A run has three episodes. Each episode picks the kinds of fault that it may have, mixes them with
//! readings and edits, repairs the tree, and checks what is guaranteed under those kinds of fault.
//! A third of the seeds then overload an uplink, in a tree of their own.

mod checks;
mod computed;
mod echo;
mod episode;
mod epochs;
mod healing;
mod held;
mod pace;
mod planted;
mod redelivery;
mod roaming;
mod scale;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use leafward_engine::{Delivery, RuleSource, Sensor};
use leafward_protocol::{RuleSpec, Strategy};

use checks::{LogChecker, WindowBounds};
use echo::{ECHO, EchoChecker, echo_rule};
use episode::Episode;
use epochs::EpochWatcher;
pub use planted::PlantedBug;

use crate::network::{BurstCounts, BurstFate, Network, ROUTES, Setup};
use crate::random_rule::{random_alarm, random_rule};
use crate::world::{World, node_name, pick, rule, seconds, sensor};
use crate::{chosen_seeds, for_seeds};

/// The name of a rule that counts the readings of dedicated sensors, in a window that outlasts the run.
const WINDOW_COUNT: &str = "window-count";
/// The name of the confined sensor, which some runs have.
const SECRET: &str = "secret";

struct Simulation {
    world: World,
    random_rules: Vec<RuleSpec>,
    /// Picks the settings of an alarm for the last random rule, which no other rule reads.
    alarm_seed: Option<u64>,
    /// The rules whose results the checks can predict: `WINDOW_COUNT`, `ECHO`, and those of `held` and
    /// `computed`.
    probe_rules: Vec<RuleSpec>,
    network: Network,
    log_checker: LogChecker,
    window_bounds: WindowBounds,
    echo_checker: EchoChecker,
    epochs: EpochWatcher,
    /// The nodes that have at some time been in the subtree that `SECRET` is confined to.
    nodes_allowed_secret: BTreeSet<usize>,
    /// Sensors whose current reading may have been lost, and that are read again after the episode.
    sensors_to_read: BTreeSet<Arc<str>>,
    /// The nodes that have lost stored state in this episode.
    nodes_that_lost_state: BTreeSet<usize>,
    rng: Rng,
}

/// Prints the run's history when a check fails.
impl Drop for Simulation {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.network.history.join("\n"));
        }
    }
}

fn describe_rules(rules: &[RuleSpec]) -> String {
    let line = |spec: &RuleSpec| {
        let RuleSource {
            name,
            text,
            hold_for,
            window,
            alarm,
            ..
        } = &spec.source;
        let alarm = if *alarm == Default::default() {
            String::new()
        } else {
            format!(", {alarm:?}")
        };
        let (strategy, delivery) = (spec.strategy, spec.delivery);
        format!(
            "\n  {name}, {strategy:?}, {delivery:?}, for {hold_for:?}, window {window:?}: {text}{alarm}"
        )
    };
    rules.iter().map(line).collect()
}

fn describe_world(world: &World) -> String {
    let sensors = world
        .sensors
        .iter()
        .map(|(node, sensor)| format!(" {}@n{node}", sensor.name));
    let (parents, max_rules) = (&world.parents[1..], &world.max_rules);
    let parents: Vec<_> = parents.iter().flatten().collect();
    format!(
        "failover after {:?}, parents {parents:?}, max rules {max_rules:?}, sensors{}",
        world.failover_after,
        sensors.collect::<String>()
    )
}

fn simulate(rng: &mut Rng, planted_bug: Option<PlantedBug>) -> BurstCounts {
    let mut world = World::random(rng);
    world.max_load_percent = (rng.u8(..6) == 0).then_some(70);
    run_episodes(Simulation::start(world, rng, planted_bug))
}

fn simulate_with_failover(rng: &mut Rng, planted_bug: Option<PlantedBug>) {
    let mut world = World::random(rng);
    world.failover_after = Some(seconds(pick(rng, &[1, 4, 10])));
    world.max_load_percent = rng.bool().then_some(70);
    run_episodes(Simulation::start(world, rng, planted_bug));
}

fn run_episodes(mut simulation: Simulation) -> BurstCounts {
    for _ in 0..2 {
        let episode = Episode::random(&mut simulation.rng);
        simulation.run(episode);
    }
    let episode = Episode::without_events(&mut simulation.rng, simulation.network.has_disks());
    simulation.run(episode);
    simulation.network.burst_counts
}

impl Simulation {
    fn start(mut world: World, rng: &mut Rng, planted_bug: Option<PlantedBug>) -> Self {
        let node_count = world.parents.len();
        for (name, feature) in [("w0", "a"), ("w1", "b"), ("w2", "b")] {
            world
                .sensors
                .push((rng.usize(..node_count), sensor(name, feature, "w")));
        }
        // By chance alone, few runs would have a central `viaRoot` rule over a sensor that is far
        // enough from the root for its readings to take a root link.
        let favours_root_link = rng.u8(..3) == 0;
        let deepest = (0..node_count).max_by_key(|node| world.ancestry(*node).len());
        let home = deepest.filter(|_| favours_root_link);
        let home = home.unwrap_or_else(|| rng.usize(..node_count));
        world.sensors.push((home, sensor(ECHO, "counter", ECHO)));
        if rng.u8(..4) == 0 {
            let home = rng.usize(..node_count);
            let secret = Sensor {
                confined_to: Some(node_name(pick(rng, &world.ancestry(home)))),
                ..sensor(SECRET, pick(rng, &["r0", "m0"]), "t")
            };
            world.sensors.push((home, secret));
        }
        let random_rules: Vec<_> = (0..3).map(|number| random_rule(rng, number)).collect();
        let mut window_count = rule(
            WINDOW_COUNT,
            "?f :count ?n",
            "{ SELECT ?f (COUNT(*) AS ?n) { ?o sosa:observedProperty :w ; sosa:hasFeatureOfInterest ?f } GROUP BY ?f }",
        );
        window_count.source.window = Some(seconds(365 * 86_400));
        let mut probe_rules = vec![window_count, echo_rule()];
        for (probe, random) in probe_rules.iter_mut().zip(&random_rules) {
            probe.strategy = pick(rng, &[Strategy::Complete, Strategy::Central]);
            probe.delivery = random.delivery;
        }
        if favours_root_link {
            let echo = &mut probe_rules[1];
            (echo.strategy, echo.delivery) = (Strategy::Central, Delivery::ViaRoot);
        }
        if rng.bool() {
            let homes = held::sensors().map(|sensor| (rng.usize(..node_count), sensor));
            world.sensors.extend(homes);
            let delivery = random_rules[2].delivery;
            probe_rules.extend(held::rules().map(|rule| RuleSpec { delivery, ..rule }));
        }
        if rng.u8(..3) == 0 {
            let homes = computed::sensors().map(|sensor| (rng.usize(..node_count), sensor));
            world.sensors.extend(homes);
            let has_held = probe_rules
                .iter()
                .any(|one| held::is_held(&one.source.name));
            let held_rules = computed::held_rules().into_iter().filter(|_| has_held);
            probe_rules.extend(computed::rules().into_iter().chain(held_rules));
        }
        let alarm_seed = (rng.u8(..3) > 0).then(|| rng.u64(..));
        let setup = Setup {
            has_disks: rng.u8(..4) > 0,
            queue_max_events: (rng.u8(..5) == 0).then_some(6),
            queue_max_readings: (rng.u8(..4) == 0).then_some(8),
            inline_rows: (rng.u8(..4) == 0).then(|| rng.u64(..30)),
            checks_restores: true,
            planted_bug,
            ..Setup::default()
        };
        let all_rules = [with_alarm(&random_rules, alarm_seed), probe_rules.clone()].concat();
        let mut simulation = Simulation {
            network: Network::start_with(setup, &world, &all_rules, rng),
            sensors_to_read: world
                .sensors
                .iter()
                .map(|(_, sensor)| sensor.name.clone())
                .collect(),
            world,
            random_rules,
            alarm_seed,
            probe_rules,
            echo_checker: EchoChecker::default(),
            epochs: EpochWatcher::default(),
            log_checker: LogChecker::default(),
            window_bounds: WindowBounds::default(),
            nodes_allowed_secret: BTreeSet::new(),
            nodes_that_lost_state: BTreeSet::new(),
            rng: rng.fork(),
        };
        let start = describe_world(&simulation.world) + &describe_rules(&all_rules);
        simulation.network.log(&format!(
            "start with disks: {}, queues of {:?} events and {:?} readings, workers beyond {:?} rows, {start}",
            setup.has_disks, setup.queue_max_events, setup.queue_max_readings, setup.inline_rows
        ));
        simulation.note_nodes_allowed_secret();
        simulation.read_missing_values();
        simulation
    }

    fn all_rules(&self) -> Vec<RuleSpec> {
        [
            with_alarm(&self.random_rules, self.alarm_seed),
            self.probe_rules.clone(),
        ]
        .concat()
    }
}

/// Gives the last rule the settings of an alarm. Each version of the rule gets other ones.
fn with_alarm(rules: &[RuleSpec], seed: Option<u64>) -> Vec<RuleSpec> {
    let (mut rules, number) = (rules.to_vec(), rules.len() - 1);
    if let Some(seed) = seed {
        let last = &mut rules[number];
        let rng = &mut Rng::with_seed(seed ^ last.source.version);
        last.source.alarm = random_alarm(rng, last, number);
    }
    rules
}

/// Requires every fate of a burst on both routes, both with and without saving.
fn check_burst_coverage(counts: &BurstCounts) {
    let mut too_rare = Vec::new();
    for fate in BurstFate::ALL {
        for route in ROUTES {
            let [saving, in_memory] = [true, false].map(|saves| counts.get(fate, route, saves));
            println!("bursts {fate:?} on the {route:?} link: {saving} saving, {in_memory} not");
            let least = if fate == BurstFate::Sent { 20 } else { 1 };
            if saving.min(in_memory) < least {
                too_rare.push((fate, route));
            }
        }
    }
    assert!(too_rare.is_empty(), "too few bursts for {too_rare:?}");
}

#[test]
fn the_promise_holds_for_discovered_sensors() {
    for_seeds(40, roaming::simulate);
}

#[test]
fn the_promise_holds_under_failover() {
    for_seeds(80, |rng| simulate_with_failover(rng, None));
}

#[test]
fn a_tree_heals_without_a_false_event() {
    for_seeds(80, |rng| healing::simulate(rng, None));
}

#[test]
fn the_promise_holds() {
    let burst_counts = Mutex::new(BurstCounts::default());
    for_seeds(135, |rng| {
        let counts = simulate(rng, None);
        burst_counts.lock().unwrap().merge(&counts);
        if rng.u8(..3) == 0 {
            pace::overload(rng, None);
        }
    });
    // A range that was chosen to replay one seed need not cover every case.
    if chosen_seeds().is_none() {
        check_burst_coverage(&burst_counts.into_inner().unwrap());
    }
}

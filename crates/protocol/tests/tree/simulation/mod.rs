//! The promise of `docs/concepts/promise.md`, under faults that one seed picks.
//!
//! A run has a few episodes. Each picks the kinds of fault that it will have, mixes them with
//! readings and edits, heals the tree, and checks what the promise says of those kinds.

mod checks;
mod episode;
mod planted;
mod scale;
mod witness;

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;
use leafward_engine::{RuleSource, Sensor};
use leafward_protocol::{RuleSpec, Strategy};

use checks::{Tally, Told};
use episode::Episode;
pub use planted::Planted;
use witness::{WITNESS, Witness, witness_rule};

use crate::for_seeds;
use crate::network::{Network, Setup};
use crate::random_rule::random_rule;
use crate::world::{World, node_name, pick, rule, seconds, sensor};

/// A rule whose window outlasts the run, over sensors of its own: it counts their readings.
const TALLY: &str = "tally";
const SECRET: &str = "secret";

struct Simulation {
    world: World,
    /// The random ones.
    rules: Vec<RuleSpec>,
    /// The tally and the witness.
    probes: [RuleSpec; 2],
    network: Network,
    told: Told,
    tally: Tally,
    witness: Witness,
    /// The nodes that have been in the subtree that the secret sensor is confined to.
    confidants: BTreeSet<usize>,
    /// Sensors whose current reading may have been lost.
    doubtful: BTreeSet<Arc<str>>,
    /// The nodes that have lost records in this episode.
    forgetful: BTreeSet<usize>,
    rng: Rng,
}

/// A check that fails leaves the whole story.
impl Drop for Simulation {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.network.story.join("\n"));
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
            ..
        } = &spec.source;
        let (strategy, delivery) = (spec.strategy, spec.delivery);
        format!(
            "\n  {name}, {strategy:?}, {delivery:?}, for {hold_for:?}, window {window:?}: {text}"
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
        "parents {parents:?}, max rules {max_rules:?}, sensors{}",
        sensors.collect::<String>()
    )
}

fn simulate(rng: &mut Rng, planted: Option<Planted>) {
    let mut simulation = Simulation::start(rng, planted);
    for _ in 0..2 {
        let episode = Episode::random(&mut simulation.rng);
        simulation.run(episode);
    }
    let episode = Episode::still(&mut simulation.rng);
    simulation.run(episode);
}

impl Simulation {
    fn start(rng: &mut Rng, planted: Option<Planted>) -> Self {
        let mut world = World::random(rng);
        let node_count = world.parents.len();
        for (name, feature) in [("w0", "a"), ("w1", "b"), ("w2", "b")] {
            world
                .sensors
                .push((rng.usize(..node_count), sensor(name, feature, "w")));
        }
        let counter = sensor(WITNESS, "counter", WITNESS);
        world.sensors.push((rng.usize(..node_count), counter));
        if rng.u8(..4) == 0 {
            let home = rng.usize(..node_count);
            let secret = Sensor {
                confined_to: Some(node_name(pick(rng, &world.ancestry(home)))),
                ..sensor(SECRET, pick(rng, &["r0", "m0"]), "t")
            };
            world.sensors.push((home, secret));
        }
        let rules = (0..3)
            .map(|number| random_rule(rng, number))
            .collect::<Vec<_>>();
        let mut tally_rule = rule(
            TALLY,
            "?f :tally ?n",
            "{ SELECT ?f (COUNT(*) AS ?n) { ?o sosa:observedProperty :w ; sosa:hasFeatureOfInterest ?f } GROUP BY ?f }",
        );
        tally_rule.source.window = Some(seconds(365 * 86_400));
        tally_rule.delivery = rules[0].delivery;
        let witness_rule = RuleSpec {
            strategy: pick(rng, &[Strategy::Complete, Strategy::Central]),
            delivery: rules[1].delivery,
            ..witness_rule()
        };
        let probes = [tally_rule, witness_rule];
        let setup = Setup {
            has_disks: true,
            queue_max_events: (rng.u8(..5) == 0).then_some(6),
            rehearses_restarts: true,
            planted,
            ..Setup::default()
        };
        let all_rules = [&rules[..], &probes].concat();
        let mut simulation = Simulation {
            network: Network::start_with(setup, &world, &all_rules, rng),
            doubtful: world
                .sensors
                .iter()
                .map(|(_, own)| own.name.clone())
                .collect(),
            world,
            rules,
            probes,
            witness: Witness::default(),
            told: Told::default(),
            tally: Tally::default(),
            confidants: BTreeSet::new(),
            forgetful: BTreeSet::new(),
            rng: rng.fork(),
        };
        let start = describe_world(&simulation.world) + &describe_rules(&all_rules);
        simulation.network.tell(&format!(
            "start with queues of {:?}, {start}",
            setup.queue_max_events
        ));
        simulation.note_confidants();
        simulation.read_doubtful_sensors();
        simulation
    }

    fn all_rules(&self) -> Vec<RuleSpec> {
        [&self.rules[..], &self.probes].concat()
    }
}

#[test]
fn the_promise_holds() {
    for_seeds(100, |rng| simulate(rng, None));
}

/// Each once showed a fault. A change to what the simulation draws gives them other stories.
#[test]
fn it_holds_for_seeds_that_have_failed() {
    for seed in [
        133, 135, 488, 830, 925, 977, 1531, 1587, 1927, 2709, 3118, 3716, 3753, 4945, 5749, 6766,
        11766,
    ] {
        simulate(&mut Rng::with_seed(seed), None);
    }
}

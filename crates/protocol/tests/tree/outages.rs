//! What `explain --without` predicts must be what a tree does when that node is killed.

use std::collections::BTreeSet;

use leafward_protocol::{Strategy, fates_without};

use crate::for_seeds;
use crate::network::Network;
use crate::random_rule::random_rule;
use crate::world::{World, node_number, seconds};

#[test]
fn the_predicted_fates_are_the_real_ones() {
    for_seeds(150, |rng| {
        let mut world = World::random(rng);
        world.stop_expiry();
        world.failover_after = (rng.u8(..4) > 0).then_some(seconds(4));
        let mut rules = Vec::from_iter((0..3).map(|number| random_rule(rng, number)));
        // Modules may place a rule anywhere, which the prediction says itself.
        rules.retain(|rule| rule.strategy != Strategy::Lowest);
        let (configs, lost) = (world.configs(), rng.usize(..world.parents.len()));
        let replay = world.replay(&rules, &[]).0;
        let config = configs.iter().find(|it| node_number(&it.name) == lost);
        let fates = fates_without(config.unwrap(), &configs, &replay);

        let mut network = Network::start(&world, &rules, rng);
        for (_, sensor) in &world.sensors {
            network.read(&sensor.name, World::random_value(rng, sensor));
        }
        network.settle();
        network.kill(lost);
        network.wait(seconds(100));

        let (mut predicted, mut real) = (BTreeSet::new(), BTreeSet::new());
        for fate in &fates {
            let Some(node) = fate.next_node.map(|name| node_number(name)) else {
                continue;
            };
            predicted.insert((node, fate.assignment.name(), &fate.group.key));
            for sensor in fate
                .group
                .sensors
                .iter()
                .filter(|it| world.sensors.iter().any(|(_, own)| own.name == it.name))
            {
                assert_eq!(
                    network.nodes[node].latest_reading(&sensor.name).is_none(),
                    fate.lost_sensors.contains(&&sensor.name),
                    "{} on n{node}, without n{lost}",
                    sensor.name
                );
            }
        }
        for (index, node) in network.nodes.iter().enumerate().filter(|it| it.0 != lost) {
            for running in node.engine().assignments() {
                real.extend(
                    running
                        .groups
                        .iter()
                        .map(|it| (index, running.name(), &it.key)),
                );
            }
        }
        assert_eq!(predicted, real, "without n{lost}");
    });
}

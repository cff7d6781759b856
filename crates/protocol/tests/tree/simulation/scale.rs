//! Takes one large tree through faults and an edit, and checks its conclusions and its placement.

use std::collections::BTreeSet;

use fastrand::Rng;
use leafward_engine::{EventKind, Value};

use crate::network::{Network, Setup};
use crate::world::{World, placement, rule, seconds, sensor};

/// `LEAFWARD_NODES` sets another size for the tree.
#[test]
fn a_large_tree_converges() {
    let node_count: usize =
        std::env::var("LEAFWARD_NODES").map_or(40, |count| count.parse().unwrap());
    let rng = &mut Rng::with_seed(1);
    let fan_out = (node_count as f64).cbrt().ceil() as usize;
    let parents: Vec<usize> = (1..node_count).map(|node| (node - 1) / fan_out).collect();
    // Each node has a thermometer, in a room that it shares with its siblings.
    let sensors =
        (1..node_count).map(|node| (node, sensor(&format!("s{node}"), &format!("m{node}"), "t")));
    let context: String = (1..node_count)
        .map(|node| format!(":m{node} :in :r{} .\n", parents[node - 1]))
        .collect();
    let mut world = World::new(&parents, sensors.collect(), &context);
    let rules = [
        rule("hot", "?m a :Hot", "?m :t ?t FILTER(?t > 5)"),
        rule(
            "warm",
            "?r a :Warm",
            "{ SELECT ?r (AVG(?t) AS ?mean) { ?m :in ?r ; :t ?t } GROUP BY ?r } FILTER(?mean > 4.5)",
        ),
    ];
    let setup = Setup {
        has_disks: true,
        timer_slack: seconds(1),
        ..Setup::default()
    };
    let mut network = Network::start_with(setup, &world, &rules, rng);
    let mut values = vec![0.0; node_count];
    let mut read_all = |network: &mut Network, rng: &mut Rng| {
        for (node, value) in values.iter_mut().enumerate().skip(1) {
            *value = f64::from(rng.u8(..10));
            network.read(&format!("s{node}"), Value::Double(*value));
        }
        network.deliver_some();
    };
    read_all(&mut network, rng);

    let cut_nodes: Vec<usize> = (0..node_count.div_ceil(100) + 3)
        .map(|_| rng.usize(1..node_count))
        .collect();
    for node in &cut_nodes {
        network.set_cut(*node, true);
    }
    for node in [0, 1]
        .into_iter()
        .chain(cut_nodes.iter().map(|node| node - 1))
    {
        network.kill(node);
        network.start_again(node);
    }
    read_all(&mut network, rng);
    network.wait(seconds(40));
    cut_nodes
        .iter()
        .for_each(|node| network.set_cut(*node, false));
    network.wait(seconds(10));
    (world.parents[node_count - 1], world.revision) = (Some(1), 2);
    network.configure(&world);
    network.wait(seconds(10));

    let hot = (1..node_count)
        .filter(|node| values[*node] > 5.0)
        .map(|node| format!("hot m=:m{node}"));
    let is_warm = |room: &[f64]| room.iter().sum::<f64>() / room.len() as f64 > 4.5;
    let rooms = values[1..].chunks(fan_out).enumerate();
    let warm = rooms
        .filter(|(_, room)| is_warm(room))
        .map(|(room, _)| format!("warm r=:r{room}"));
    let expected: BTreeSet<String> = hot.chain(warm).collect();
    assert_eq!(network.raised(), expected);
    let (report, fresh) = (
        network.nodes[0].report(),
        world.replay(&rules, &[]).0.report(),
    );
    assert_eq!(placement(&report), placement(&fresh));
    let raises = network
        .events
        .iter()
        .filter(|event| event.kind == EventKind::Raised);
    assert_eq!(2 * raises.count(), network.events.len() + expected.len());
    println!(
        "{node_count} nodes, {} events, {} raised in the end",
        network.events.len(),
        expected.len()
    );
}

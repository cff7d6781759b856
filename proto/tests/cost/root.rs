//! What a large tree costs its root.

use std::time::Duration;

use leafward_proto::v1alpha1 as wire;
use prost::Message;

use crate::size_from;
use crate::tree::{Cost, Tree, configs, rule};

/// This many readings are taken one at a time, and each causes an event.
const EVENT_COUNT: usize = 20;

struct Costs {
    phases: Vec<(String, Cost)>,
    held_bytes: i64,
    stored_bytes: usize,
    config_bytes: usize,
    report_bytes: usize,
}

fn measure(node_count: usize, depth: u8) -> Costs {
    let fan_out = (node_count as f64).powf(1.0 / f64::from(depth)).ceil() as usize;
    let last = node_count - 1;
    let mean = "{ SELECT ?f (AVG(?t) AS ?mean) { ?r :on ?f ; :temperature ?t } GROUP BY ?f }";
    let rules = [
        rule("loud", "?r a :Loud", "?r :noise ?n FILTER(?n > 80)"),
        rule("warm", "?f a :Warm", &format!("{mean} FILTER(?mean > 25)")),
        rule(
            "waste",
            "?r a :Waste",
            "?r :light ?l ; :power ?p FILTER(?p > ?l)",
        ),
    ];
    let (mut tree, mut phases) = (Tree::new(node_count, fan_out, 1), Vec::new());
    let mut phase = |name: &str, action: &dyn Fn(&mut Tree)| {
        tree.now = tree.now + Duration::from_secs(1);
        action(&mut tree);
        tree.settle();
        phases.push((name.to_owned(), std::mem::take(&mut tree.cost)));
        assert!(tree.members[0].node.report().is_settled, "after: {name}");
    };
    phase("all start, with two rules", &|tree| {
        tree.set_rules(&rules[..2])
    });
    phase("a tenth raise at once", &|tree| {
        for node in 1..node_count {
            tree.read(node, "temperature", 20.0);
            tree.read(node, "noise", if node % 10 == 0 { 90.0 } else { 40.0 });
        }
    });
    phase(&format!("{EVENT_COUNT} events, one by one"), &|tree| {
        for count in 0..EVENT_COUNT {
            tree.now = tree.now + Duration::from_millis(1);
            tree.read(last, "noise", [90.0, 40.0][count % 2]);
            tree.settle();
        }
        assert!(tree.cost.event_count >= EVENT_COUNT - 1);
    });
    phase("a leaf reconnects", &|tree| tree.reconnect(last));
    phase("a rule is added", &|tree| tree.set_rules(&rules));
    phase("the topology is edited", &|tree| {
        for (node, config) in configs(node_count, fan_out, 2).into_iter().enumerate() {
            tree.give_input(node, |member, now| member.node.handle_config(config, now));
        }
    });
    phase("the root restarts", &Tree::restart_root);

    // The context is shared, and is freed with the last node that holds it.
    tree.members.truncate(1);
    let root = tree.members.remove(0);
    let report = root.node.report();
    assert!(report.nodes[1..].iter().all(|node| node.rules.len() >= 2));
    let report_bytes = wire::Report::from(&report).encoded_len();
    drop(report);
    Costs {
        phases,
        stored_bytes: root.stored_bytes(),
        config_bytes: root.node.config().context.documents()[0].len(),
        report_bytes,
        held_bytes: -allocation_counter::measure(|| drop(root.node)).bytes_current,
    }
}

fn print(costs: &Costs) {
    let kb = |bytes: usize| bytes as f64 / 1e3;
    println!(
        "{:28} {:>10} {:>10} {:>10} {:>9}",
        "", "kB in", "kB out", "kB written", "ms"
    );
    for (name, cost) in &costs.phases {
        println!(
            "{name:28} {:10.1} {:10.1} {:10.1} {:9.2}",
            kb(cost.received_bytes),
            kb(cost.sent_bytes),
            kb(cost.written_bytes),
            cost.time.as_secs_f64() * 1e3
        );
    }
    println!(
        "It holds {:.0} kB in memory and {:.0} kB on disk. The context has {:.0} kB, and the report {:.0} kB.\n",
        kb(costs.held_bytes as usize),
        kb(costs.stored_bytes),
        kb(costs.config_bytes),
        kb(costs.report_bytes)
    );
}

/// `LEAFWARD_NODES` sets another size for the tree.
#[test]
fn its_cost_grows_no_faster_than_the_tree() {
    let node_count = size_from("LEAFWARD_NODES", 160);
    for (depth, shape) in [(3, "three levels below it"), (1, "all its children")] {
        let (small, large) = (measure(node_count / 4, depth), measure(node_count, depth));
        println!("The root of {node_count} nodes, {shape}:");
        print(&large);
        let metrics = |cost: &Cost| {
            let bytes = cost.received_bytes + cost.sent_bytes + cost.written_bytes;
            [
                ("bytes", bytes as u64),
                ("allocations", cost.allocation_count),
            ]
        };
        // The larger tree has four times the nodes, so a quadratic cost would be 16 times as high.
        for ((name, small), (_, large)) in small.phases.iter().zip(&large.phases) {
            for ((unit, small), (_, large)) in metrics(small).into_iter().zip(metrics(large)) {
                assert!(large <= 6 * small, "{name}: from {small} to {large} {unit}");
            }
        }
        for ((name, small), (_, large)) in small.phases.iter().zip(&large.phases).skip(2).take(2) {
            let (small, large) = (small.allocation_count, large.allocation_count);
            assert!(
                large <= small + small / 4,
                "{name}: from {small} to {large} allocations"
            );
        }
        assert!(large.held_bytes <= 6 * small.held_bytes);
    }
}

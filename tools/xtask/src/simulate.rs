//! `cargo xtask simulate`: runs the protocol's tests at sizes that are too slow for `cargo test`.

use std::ops::Range;

use anyhow::{Context, ensure};

const DEFAULT_SEEDS: Range<u64> = 0..1000;

#[derive(clap::Args)]
pub struct Args {
    /// Simulate random trees, rules and faults for this many seeds, or for FIRST..END [default: 1000, if no other test is chosen]
    #[arg(long, value_parser = parse_seeds)]
    seeds: Option<Range<u64>>,
    /// Likewise, with sensors that are discovered, move and disappear
    #[arg(long, value_name = "SEEDS", value_parser = parse_seeds)]
    discovery_seeds: Option<Range<u64>>,
    /// Take one tree of this size through cuts, kills and an edit
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(40..))]
    nodes: Option<u32>,
    /// Print what a tree of this size costs its root
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(160..))]
    root_cost: Option<u32>,
    /// Check that memory stays flat over this many readings, while rules are added and deleted
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(48_000..))]
    readings: Option<u64>,
    /// The cargo profile; `dev` reuses what `cargo test` has compiled, and runs about ten times slower
    #[arg(long, default_value = "release")]
    profile: String,
}

/// A test whose size is set by an environment variable.
struct Test {
    package: &'static str,
    target: &'static str,
    name: &'static str,
    variable: &'static str,
}

const SEEDS: Test = Test {
    package: "leafward-protocol",
    target: "tree",
    name: "simulation::the_promise_holds",
    variable: "LEAFWARD_SEEDS",
};
const DISCOVERY_SEEDS: Test = Test {
    name: "simulation::the_promise_holds_for_discovered_sensors",
    ..SEEDS
};
const FAILOVER_SEEDS: Test = Test {
    name: "simulation::the_promise_holds_under_failover",
    ..SEEDS
};
const HEALING_SEEDS: Test = Test {
    name: "simulation::a_tree_heals_without_a_false_event",
    ..SEEDS
};
const NODES: Test = Test {
    name: "simulation::scale::a_large_tree_converges",
    variable: "LEAFWARD_NODES",
    ..SEEDS
};
const ROOT_COST: Test = Test {
    package: "leafward-proto",
    target: "cost",
    name: "root::its_cost_grows_no_faster_than_the_tree",
    variable: "LEAFWARD_NODES",
};
const READINGS: Test = Test {
    name: "memory::it_stays_flat_while_rules_come_and_go",
    variable: "LEAFWARD_READINGS",
    ..ROOT_COST
};

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let (first, end) = text.split_once("..").unwrap_or(("0", text));
    match (first.parse(), end.parse()) {
        (Ok(first), Ok(end)) if first < end => Ok(first..end),
        _ => Err("give a number above 0, or FIRST..END with FIRST below END".to_owned()),
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let has_other = args.nodes.or(args.root_cost).is_some()
        || args.readings.is_some()
        || args.discovery_seeds.is_some();
    let seeds = args.seeds.clone().or((!has_other).then_some(DEFAULT_SEEDS));
    let seeds = seeds.map(|seeds| format!("{seeds:?}"));
    let sizes = [
        (SEEDS, seeds.clone()),
        (FAILOVER_SEEDS, seeds.clone()),
        (HEALING_SEEDS, seeds),
        (
            DISCOVERY_SEEDS,
            args.discovery_seeds
                .as_ref()
                .map(|seeds| format!("{seeds:?}")),
        ),
        (NODES, args.nodes.map(|count| count.to_string())),
        (ROOT_COST, args.root_cost.map(|count| count.to_string())),
        (READINGS, args.readings.map(|count| count.to_string())),
    ];
    for (test, size) in sizes {
        let Some(size) = size else { continue };
        eprintln!("{}, with {}={size}", test.name, test.variable);
        let status = crate::cargo::command("test")
            .args(["--profile", &args.profile, "--package", test.package])
            .args(["--test", test.target, "--", "--exact", test.name])
            .arg("--show-output")
            .env(test.variable, size)
            .status()
            .context("cannot run cargo")?;
        ensure!(status.success(), "{} failed", test.name);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_a_count_or_a_range_and_never_none() {
        assert_eq!(parse_seeds("30"), Ok(0..30));
        assert_eq!(parse_seeds("7..8"), Ok(7..8));
        for text in ["0", "8..8", "9..8", "..8", "many"] {
            assert!(parse_seeds(text).is_err(), "{text}");
        }
    }

    /// `cargo test` succeeds when its filter matches no test, so a renamed test would go unnoticed.
    #[test]
    fn each_test_exists() {
        for test in [
            SEEDS,
            FAILOVER_SEEDS,
            HEALING_SEEDS,
            DISCOVERY_SEEDS,
            NODES,
            ROOT_COST,
            READINGS,
        ] {
            let (module, function) = test.name.rsplit_once("::").unwrap();
            let folder = match test.package {
                "leafward-proto" => "proto",
                _ => "crates/protocol",
            };
            let (root, module) = (env!("CARGO_MANIFEST_DIR"), module.replace("::", "/"));
            let stem = format!("{root}/../../{folder}/tests/{}/{module}", test.target);
            let source = std::fs::read_to_string(format!("{stem}.rs"))
                .or_else(|_| std::fs::read_to_string(format!("{stem}/mod.rs")));
            assert!(source.unwrap().contains(&format!("fn {function}()")));
        }
    }
}

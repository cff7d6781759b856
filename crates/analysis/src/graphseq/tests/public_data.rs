//! Tests on published graphs and traces, in the folder that `LEAFWARD_PUBLIC_DATA` names.

use std::path::PathBuf;

use super::*;
use crate::traces::open;

fn data(path: &str) -> PathBuf {
    let folder = std::env::var_os("LEAFWARD_PUBLIC_DATA").expect("LEAFWARD_PUBLIC_DATA");
    PathBuf::from(folder).join(path)
}

/// Reads the LAD format: the number of nodes, and then each node's degree and neighbours.
fn read_lad(path: &str) -> Configuration {
    let text = std::fs::read_to_string(data("subgraph").join(path)).unwrap();
    let mut words = text.split_whitespace();
    let mut graph = Configuration::default();
    for node in 0..words.next().unwrap().parse::<usize>().unwrap() {
        let (node, mut has_loop) = (node.to_string(), false);
        let degree = words.next().unwrap().parse().unwrap();
        for neighbour in words.by_ref().take(degree) {
            has_loop |= neighbour == node;
            let link = link(&node, neighbour, "linked");
            graph.links.extend((neighbour != node).then_some(link));
        }
        let attributes = [("loop".to_owned(), [has_loop.to_string()].into())];
        graph.nodes.insert(node, attributes.into());
    }
    graph
}

fn as_pattern(graph: &Configuration, is_induced: bool) -> Pattern {
    let mut pattern = Pattern {
        nodes: graph.nodes.keys().cloned().collect(),
        links: graph.links.iter().cloned().collect(),
        ..Pattern::default()
    };
    for (node, attributes) in &graph.nodes {
        let has_loop = attributes["loop"].first().unwrap();
        if is_induced || has_loop == "true" {
            let wanted = [("loop".to_owned(), has_loop.clone())];
            pattern.attributes.insert(node.clone(), wanted.into());
        }
        for other in graph.nodes.keys().filter(|&other| other > node) {
            if !is_induced && !graph.links.contains(&link(node, other, "linked")) {
                pattern.links.push(link(node, other, "any"));
            }
        }
    }
    pattern
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn subgraph_counts_equal_those_of_other_solvers() {
    let table = std::fs::read_to_string(data("subgraph/counts.tsv")).unwrap();
    assert!(table.lines().count() > 20);
    for row in table.lines().skip(1) {
        let fields: Vec<&str> = row.split('\t').collect();
        let spec = Spec {
            patterns: vec![as_pattern(&read_lad(fields[0]), fields[2] == "induced")],
            ..Spec::default()
        };
        let matches = search(&spec, &json_lines(&[read_lad(fields[1])]));
        assert_eq!(matches.len().to_string(), fields[3], "{row}");
    }
}

fn search_file(spec: &Spec, path: &str) -> (Vec<Match>, Summary) {
    let search = Search::new(spec).unwrap();
    let traces = search.read([open(&data(path)).unwrap()]).unwrap();
    let mut matches = Vec::new();
    let summary = search.run(&traces, &Options::default(), |found| {
        matches.push(found);
        ControlFlow::Continue(())
    });
    (matches, summary)
}

#[track_caller]
fn check_twins(spec: &Spec, paths: [&str; 2]) {
    // Comparing the text form compares times only to the microsecond.
    let shown = |found: &Match| {
        (
            found.to_string(),
            found.index.clone(),
            found.messages.clone(),
        )
    };
    let lines = |path| Vec::from_iter(search_file(spec, path).0.iter().map(shown));
    let [one, other] = paths.map(lines);
    assert!(!one.is_empty());
    assert_eq!(one, other);
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn twin_files_give_the_same_matches() {
    let mut approach = spec(&["a b", "a b a-b:near", "a b a-b:safe"]);
    approach.ranges = [("safe".to_owned(), 60.0), ("near".to_owned(), 150.0)].into();
    for step_seconds in [None, Some(1.0), Some(0.7)] {
        approach.step_seconds = step_seconds;
        let twins = [
            "mobility/bonnmotion-rwp_10.movements.gz",
            "mobility/bonnmotion-rwp_10.ns_movements",
        ];
        check_twins(&approach, twins);
    }
    // These two files contain only one node.
    approach.patterns = vec![pattern("a")];
    let twins = [
        "mobility/pons-scenario1.one",
        "mobility/pons-scenario1.ns_movements",
    ];
    check_twins(&approach, twins);

    let call = spec(&["a b", "a b a-b:linked a>b:authenticate", "a b"]);
    let twins = [
        "traces/authenticate_error_jaeger.json",
        "traces/authenticate_error_otlp.json",
    ];
    check_twins(&call, twins);
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn a_collectors_file_gives_its_services() {
    let (matches, summary) = search_file(&spec(&["a"]), "traces/otel-demo-collector.jsonl");
    assert_eq!((matches.len(), summary.warnings), (8, Vec::new()));
}

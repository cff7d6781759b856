//! Compares building a model from a 53 MB file with only parsing that file.

use std::collections::HashSet;
use std::hint::black_box;
use std::path::Path;

use leafward_analysis::temporal::{Graph, Language, Spec};
use oxrdf::Term;
use oxrdfio::{RdfFormat, RdfParser};

use crate::{answers, building, timed};

const FILE_BYTES: usize = 53_000_000;
const ROUND_COUNT: usize = 5;
const RATIO_MAX: f64 = 1.5;

pub fn compare(folder: &Path) -> bool {
    println!("| syntax | MB | triples | states | parser, s | to a model, s | ratio |");
    println!("|---|---|---|---|---|---|---|");
    let formats = [RdfFormat::RdfXml, RdfFormat::NTriples, RdfFormat::Turtle];
    let ratios = formats.map(|format| ratio(format, &folder.join("building")));
    ratios.iter().all(|&ratio| ratio <= RATIO_MAX)
}

fn ratio(format: RdfFormat, path: &Path) -> f64 {
    let bytes = building::of_size(format, FILE_BYTES);
    std::fs::write(path, &bytes).expect("the folder takes it");
    let quads = || RdfParser::from_format(format).for_slice(&bytes).flatten();
    let nodes: HashSet<Term> = quads()
        .flat_map(|it| [it.subject.into(), it.object])
        .collect();
    let state_count = nodes.len();
    drop(nodes);

    let (mut parser_seconds, mut model_seconds) = (f64::MAX, f64::MAX);
    let mut triple_count = 0;
    for _ in 0..ROUND_COUNT {
        let (count, seconds) = timed(|| {
            let bytes = std::fs::read(path).expect("it was just written");
            let quads = RdfParser::from_format(format).for_slice(&bytes);
            quads.flat_map(black_box).count()
        });
        (triple_count, parser_seconds) = (count, parser_seconds.min(seconds));
        let ((_graph, outcome), seconds) = timed(|| {
            let graph = Graph::read(&[path]).expect("it is valid");
            // Any formula makes the checker build the model and elect its root.
            let (_, outcome) = answers(&graph, &Spec::new(Language::Ctl, "false"));
            (graph, outcome)
        });
        model_seconds = model_seconds.min(seconds);
        assert_eq!(
            (outcome.transition_count, outcome.state_count),
            (triple_count, state_count)
        );
    }
    let (megabytes, ratio) = (bytes.len() as f64 / 1e6, model_seconds / parser_seconds);
    println!(
        "| {} | {megabytes:.0} | {triple_count} | {state_count} | {parser_seconds:.2} | {model_seconds:.2} | {ratio:.2} |",
        format.name()
    );
    ratio
}

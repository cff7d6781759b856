//! Tests on public files with known answers, in the folder that `LEAFWARD_PUBLIC_DATA` names.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::*;
use crate::temporal::budget::Budget;
use crate::temporal::logic::Formulas;
use crate::temporal::ltl::is_satisfiable;
use crate::temporal::syntax::parse;

/// This limit is far below the default, to keep a debug build quick.
const STEPS_MAX: u64 = 100_000_000;
/// The model of all sequences has a state for each set of atoms, and a transition for each pair of
/// states, so only formulas with few atoms are checked on it.
const MODELLED_ATOMS_MAX: usize = 4;

fn public(path: &str) -> PathBuf {
    let folder =
        std::env::var_os("LEAFWARD_PUBLIC_DATA").expect("LEAFWARD_PUBLIC_DATA names the folder");
    PathBuf::from(folder).join(path)
}

/// Returns each formula's name, whether it is satisfiable, its text with a class for each atom, and
/// those classes.
fn formulas() -> Vec<(String, bool, String, Vec<String>)> {
    let table = std::fs::read_to_string(public("ltl/sat-benchmarks.tsv")).unwrap();
    let row = |line: &str| {
        let cells: Vec<&str> = line.split('\t').collect();
        let spaced = cells[4].replace('(', " ( ").replace(')', " ) ");
        let mut atoms = BTreeSet::new();
        let word = |word: &str| {
            if word.len() == 1 && "XFGUWR".contains(word) || !word.starts_with(char::is_alphabetic)
            {
                return word.to_owned();
            }
            atoms.insert(format!(":{word}"));
            format!("is :{word}")
        };
        let text = Vec::from_iter(spaced.split_whitespace().map(word)).join(" ");
        (
            cells[0].to_owned(),
            cells[1] == "SAT",
            text,
            Vec::from_iter(atoms),
        )
    };
    table.lines().skip(1).map(row).collect()
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn public_ltl_formulas_get_their_verdicts() {
    let mut decided_count = 0;
    for (name, expected, text, atoms) in formulas() {
        let formula = parse(&text, Language::Ltl).unwrap();
        let number = |span: &Range<usize>| {
            atoms
                .iter()
                .position(|it| *it == text[span.clone()])
                .unwrap()
        };
        let terms = Vec::from_iter(formula.mentions.iter().map(|it| number(&it.span) as u32));
        let mut formulas = Formulas::default();
        let id = formulas.lower(&formula.body, &terms, None);
        match is_satisfiable(&formulas, id, &Budget::new(STEPS_MAX)) {
            Ok(verdict) => {
                assert_eq!(verdict, expected, "{name}");
                decided_count += 1;
            }
            Err(stop) => println!("{name}: {stop}"),
        }
    }
    assert!(decided_count >= 289, "{decided_count}");
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn public_ltl_formulas_get_their_verdicts_on_a_model_of_all_sequences() {
    let mut decided_count = 0;
    for (name, expected, text, atoms) in formulas() {
        if atoms.len() > MODELLED_ATOMS_MAX {
            continue;
        }
        let states = 0..1 << atoms.len();
        let all = Vec::from_iter(states.clone().map(|state| format!(":s{state}"))).join(", ");
        let mut model = String::new();
        for state in states {
            model += &format!(":s{state} :next {all} .\n");
            let held = atoms.iter().enumerate().filter(|it| state >> it.0 & 1 == 1);
            model.extend(held.map(|it| format!(":s{state} a {} .\n", it.1)));
        }
        let mut spec = Spec::new(Language::Ltl, format!("X !({text})"));
        (spec.follow, spec.steps_max) = (vec![":next".to_owned()], STEPS_MAX / 50);
        if let Some(holds) = ask_spec(&turtle(&model), &spec).outcome.holds {
            assert_eq!(holds, !expected, "{name}");
            decided_count += 1;
        }
    }
    assert!(decided_count >= 198, "{decided_count}");
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn public_rdf_xml_has_its_states_and_source_components() {
    let graph = Graph::read(&[public("rdf/dcat3.rdf")]).unwrap();
    let outcome = ask(&graph, Language::Ctl, "EX ?source").outcome;
    assert_eq!(
        (
            graph.triple_count(),
            outcome.state_count,
            outcome.answer_count
        ),
        (1695, 1098, 38)
    );
    assert_eq!(
        ask(&graph, Language::Ctl, "EF dcat:Dataset").outcome.holds,
        Some(true)
    );
}

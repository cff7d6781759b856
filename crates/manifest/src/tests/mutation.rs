//! Damaged manifests end in objects or in faults that have a place, and never in a panic.

use super::*;

const SAMPLE: &str = include_str!("../../fixtures/v1alpha1/manifests.yaml");
const SPLINTERS: [&str; 32] = [
    "[",
    "]",
    "{",
    "}",
    ": ",
    ", ",
    "- ",
    "\n",
    "\n---\n",
    "\t",
    "\"",
    "'",
    "\\",
    "&a ",
    "*a",
    "<<: ",
    "? ",
    "|\n",
    "!!binary ",
    "#",
    "é",
    "\u{feff}",
    "\0",
    "\\ud83d",
    "(",
    "?x",
    "!",
    "..",
    "-",
    "%",
    "\r",
    "<",
];
const VALUES: [&str; 20] = [
    "0",
    "-1",
    "1e308",
    "-1e308",
    ".nan",
    ".inf",
    "9223372036854775807",
    "99999999999999999999d",
    "1e-320",
    "null",
    "true",
    "y",
    "''",
    "[]",
    "{}",
    "[[]]",
    "cloud",
    "hall",
    "0s",
    "é",
];

fn mutate(text: &mut String, random: &mut fastrand::Rng) {
    let start = text.floor_char_boundary(random.usize(..=text.len()));
    let end = text.floor_char_boundary(start + random.usize(..40));
    match random.u8(..8) {
        0 => text.replace_range(start..end, ""),
        1 => {
            let piece = text[start..end].to_owned();
            text.insert_str(
                text.floor_char_boundary(random.usize(..=text.len())),
                &piece,
            );
        }
        2 | 3 => text.insert_str(start, SPLINTERS[random.usize(..SPLINTERS.len())]),
        // Another value in a field's place keeps the YAML sound, and so gets as far as validation.
        _ => {
            let Some(start) = text[start..].find(": ").map(|colon| start + colon + 2) else {
                return;
            };
            let start = start + usize::from(text[start..].starts_with('['));
            let length = text[start..].find([',', '}', ']', '\n']).unwrap_or(0);
            text.replace_range(start..start + length, VALUES[random.usize(..VALUES.len())]);
        }
    }
}

/// `LEAFWARD_SEEDS=0..100000` runs more.
#[test]
fn seeded_damage_gives_objects_or_placed_faults() {
    let range = std::env::var("LEAFWARD_SEEDS").unwrap_or("0..200".to_owned());
    let (first, last) = range.split_once("..").unwrap();
    let mut outcomes = [0, 0];
    for seed in first.parse().unwrap()..last.parse::<u64>().unwrap() {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut text = SAMPLE.to_owned();
        (0..random.usize(1..=3)).for_each(|_| mutate(&mut text, &mut random));
        let loaded = std::panic::catch_unwind(|| load_bytes(text.as_bytes()))
            .unwrap_or_else(|_| panic!("seed {seed}:\n{text}"));
        let is_refused = loaded.diagnostics.iter().any(Diagnostic::is_error);
        let is_empty = loaded.systems.is_empty() && loaded.analyses.is_empty();
        assert_eq!(is_refused, is_empty, "seed {seed}");
        for found in &loaded.diagnostics {
            assert!(found.line.is_some(), "seed {seed}: {found}");
            let is_plain = |c: char| c == '\n' || !c.is_control();
            assert!(
                found.to_string().chars().all(is_plain),
                "seed {seed}: {found:?}"
            );
        }
        outcomes[usize::from(is_refused)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 0), "{outcomes:?}");
}

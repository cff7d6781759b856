//! Tests the recipes in `examples/cookbook`, and the page that lists them. `incremental.rs` checks
//! that their rules are incremental.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::analysis::Run;

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/cookbook")
}

fn recipes() -> BTreeSet<String> {
    let names = fs::read_dir(folder()).unwrap();
    let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names = BTreeSet::from_iter(names);
    assert!(!names.is_empty());
    names
}

#[test]
fn each_recipe_passes_its_tests_and_gives_no_warning() {
    for recipe in recipes() {
        Run::new(&folder(), &["test", "-f", &recipe], "").ends(0, "passed");
        let check = Run::new(&folder(), &["check", "-f", &recipe], "").ends(0, "");
        assert!(!check.stderr.contains("warning:"), "{}", check.stderr);
    }
}

#[test]
fn the_page_links_to_every_recipe_and_to_no_other() {
    let page = include_str!("../../../docs/guides/cookbook.md");
    let links = page.split("](../../examples/cookbook/").skip(1);
    let listed = links.map(|rest| rest.split_once(')').unwrap().0.to_owned());
    assert_eq!(BTreeSet::from_iter(listed), recipes());
}

//! Tests the commands and the pages that `leafward --help` mentions.

use std::path::Path;

use crate::analysis::Run;

#[test]
fn its_first_steps_run_and_its_pages_exist() {
    let clone = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let help = Run::new(&clone, &["--help"], "").ends(0, "").stdout;
    let steps = Vec::from_iter(help.lines().filter_map(|it| it.strip_prefix("  leafward ")));
    let pages = Vec::from_iter(help.split_whitespace().filter(|it| it.ends_with(".md")));
    assert!(!steps.is_empty() && !pages.is_empty(), "{help}");
    for step in steps {
        Run::new(&clone, &Vec::from_iter(step.split(' ')), "").ends(0, "");
    }
    for page in pages {
        assert!(clone.join(page).is_file(), "{page}");
    }
}

//! Tests that the paths and the order of crates in `docs/architecture.md` match the code.

use std::fs;
use std::path::Path;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const MAP: &str = include_str!("../../../docs/architecture.md");

fn paths(text: &str) -> impl Iterator<Item = &str> {
    let quoted = text.split('`').skip(1).step_by(2);
    quoted.filter(|word| word.contains('/') && !word.contains(' '))
}

#[test]
fn every_path_in_the_map_exists() {
    let (found, missing): (Vec<_>, Vec<_>) =
        paths(MAP).partition(|path| Path::new(ROOT).join(path).exists());
    assert!(!found.is_empty() && missing.is_empty(), "{missing:?}");
}

#[test]
fn each_crate_is_in_the_map_below_those_that_it_imports() {
    let first_cells = MAP.lines().filter_map(|line| line.split('|').nth(1));
    let folders: Vec<_> = first_cells.flat_map(paths).collect();
    let place = |name: &str| {
        let found = folders
            .iter()
            .position(|folder| Path::new(folder).ends_with(name));
        found.unwrap_or_else(|| panic!("the map lacks {name}/"))
    };
    let mut import_count = 0;
    let entries = ["", "crates", "tools"].map(|parent| fs::read_dir(Path::new(ROOT).join(parent)));
    for entry in entries
        .into_iter()
        .flat_map(Result::unwrap)
        .map(Result::unwrap)
    {
        let Ok(manifest) = fs::read_to_string(entry.path().join("Cargo.toml")) else {
            continue;
        };
        let name = entry.file_name().into_string().unwrap();
        let own_place = place(&name);
        let imports = manifest
            .lines()
            .filter_map(|line| line.strip_prefix("leafward-")?.split(['.', ' ']).next());
        for import in imports {
            assert!(place(import) < own_place, "{name} imports {import}");
            import_count += 1;
        }
    }
    assert!(import_count > 0);
}

//! Calling cargo from within `cargo xtask`.

use std::env;
use std::path::Path;
use std::process::Command;

/// A subcommand on this workspace, wherever it is called from.
pub fn command(subcommand: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` describes xtask's own package in these. Build scripts that watch them, such as
    // ring's, would run again, and all that depends on them would be compiled again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../Cargo.toml");
    cargo.arg(subcommand).arg("--manifest-path").arg(manifest);
    cargo
}

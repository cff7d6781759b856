//! Calls cargo from within `cargo xtask`.

use std::env;
use std::path::Path;
use std::process::Command;

/// Returns the root folder of this workspace.
pub fn workspace_root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// Returns a cargo subcommand for this workspace, whatever the current directory is.
pub fn command(subcommand: &str) -> Command {
    command_in(workspace_root(), subcommand)
}

/// Returns a cargo subcommand for the workspace in the folder `workspace`.
pub fn command_in(workspace: &Path, subcommand: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` sets these variables for xtask's own package. If they were inherited, build
    // scripts that watch them, such as ring's, would run again and cause a rebuild.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    let manifest = workspace.join("Cargo.toml");
    cargo.arg(subcommand).arg("--manifest-path").arg(manifest);
    cargo
}

//! Builds a released commit, and runs the tests in `cli/tests/cli/upgrade.rs` against it.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, ensure};

use crate::cargo;

#[derive(clap::Args)]
pub struct Args {
    /// The release to upgrade from. The clone must have its commit
    #[arg(default_value = "f9e0e1a")]
    release: String,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let binary = build(&args.release)?;
    let mut test = cargo::command("test");
    test.args([
        "--package",
        "leafward",
        "--test",
        "cli",
        "--",
        "--ignored",
        "upgrade::",
    ]);
    ensure!(
        test.env("LEAFWARD_RELEASED_BIN", binary)
            .status()?
            .success(),
        "a test has failed"
    );
    Ok(())
}

/// Returns the path of the release's binary. The release has a build folder of its own, because
/// cargo would take its packages for ours, which have the same names and versions.
fn build(release: &str) -> anyhow::Result<PathBuf> {
    let root = cargo::workspace_root();
    let git = |arguments: &[&str]| -> anyhow::Result<Vec<u8>> {
        let mut git = Command::new("git");
        let output = git
            .current_dir(root)
            .args(arguments)
            .output()
            .context("cannot run git")?;
        let cause = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "git cannot read the release {release}: {}",
            cause.trim()
        );
        Ok(output.stdout)
    };
    let commit = String::from_utf8(git(&[
        "rev-parse",
        "--verify",
        &format!("{release}^{{commit}}"),
    ])?)?;
    let target = env::var_os("CARGO_TARGET_DIR").map_or(root.join("target"), PathBuf::from);
    let folder = std::path::absolute(target)?
        .join("releases")
        .join(commit.trim());
    fs::create_dir_all(&folder)?;
    tar::Archive::new(&git(&["archive", commit.trim()])?[..]).unpack(&folder)?;

    let mut build = cargo::command_in(&folder, "build");
    build.args(["--locked", "--package", "leafward", "--target-dir"]);
    ensure!(
        build.arg(folder.join("target")).status()?.success(),
        "the release does not build"
    );
    Ok(folder.join("target/debug/leafward"))
}

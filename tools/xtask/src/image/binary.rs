//! Builds `leafward` as a static Linux binary.

use std::env;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, ensure};

use super::Arch;

pub fn build(arch: Arch, profile: &str) -> anyhow::Result<PathBuf> {
    let mut cargo = crate::cargo::command("rustc");
    cargo.args([
        "--package",
        "leafward",
        "--bin",
        "leafward",
        "--profile",
        profile,
    ]);
    cargo.arg("--message-format=json-render-diagnostics");
    // Passing the host as `--target` would compile every dependency again, into another folder.
    if (env::consts::OS, env::consts::ARCH) != ("linux", arch.rust_name()) {
        let target = format!("{}-unknown-linux-gnu", arch.rust_name());
        cargo.arg(format!("--target={target}"));
        // By default, cargo would link with the host's `cc`.
        let linker = format!("CARGO_TARGET_{target}_LINKER")
            .to_uppercase()
            .replace('-', "_");
        if env::var_os(&linker).is_none() {
            cargo.env(linker, format!("{}-linux-gnu-gcc", arch.rust_name()));
        }
    }
    // These flags apply only to the final crate, so the libraries of an ordinary build are reused.
    cargo.args([
        "--",
        "-C",
        "target-feature=+crt-static",
        "-C",
        "strip=symbols",
    ]);

    let output = cargo
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(
        output.status.success(),
        "the build for {} failed; {}",
        arch.oci_name(),
        hint(arch)
    );
    let path = String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| Some(message["executable"].as_str()?.to_owned()))
        .context("cargo named no executable")?;
    Ok(path.into())
}

fn hint(arch: Arch) -> String {
    let name = arch.rust_name();
    if (env::consts::OS, env::consts::ARCH) == ("linux", name) {
        return "it needs a C compiler and a static C library (on Debian, gcc and libc6-dev)"
            .into();
    }
    format!(
        "it needs `rustup target add {name}-unknown-linux-gnu` and {name}-linux-gnu-gcc \
         (on Debian, gcc-{}-linux-gnu and libc6-dev-{}-cross); the Containerfile needs neither",
        name.replace('_', "-"),
        arch.oci_name()
    )
}

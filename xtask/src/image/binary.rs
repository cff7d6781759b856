//! Builds `leafward` as a static Linux binary.

use std::env;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use super::Arch;

pub fn build(arch: Arch, profile: &str) -> anyhow::Result<Vec<u8>> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` describes xtask's own package in these. Build scripts that watch them, such as
    // ring's, would run again, and all that depends on them would be compiled again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo.args([
        "rustc",
        "--package",
        "leafward",
        "--bin",
        "leafward",
        "--profile",
        profile,
    ]);
    cargo
        .arg("--manifest-path")
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../Cargo.toml"));
    cargo.arg("--message-format=json-render-diagnostics");
    // Naming the host as a target would compile every dependency again, into another folder.
    if (env::consts::OS, env::consts::ARCH) != ("linux", arch.rust_name()) {
        cargo.arg(format!("--target={}-unknown-linux-gnu", arch.rust_name()));
    }
    // These reach the final link alone, so the libraries of an ordinary build are reused.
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
    ensure!(output.status.success(), "the build failed");
    let path = String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| Some(message["executable"].as_str()?.to_owned()))
        .context("cargo named no executable")?;
    let binary = fs::read(&path).with_context(|| format!("cannot read {path}"))?;
    ensure!(
        needs_loader(&binary) == Some(false),
        "{path} is not a static 64-bit Linux program; if another build has just replaced it, run this again"
    );
    Ok(binary)
}

/// Whether the ELF file names a dynamic loader, which the image lacks. `None` if it is not ELF64.
fn needs_loader(elf: &[u8]) -> Option<bool> {
    const PT_INTERP: usize = 3;
    let number = |offset: usize, width: usize| {
        let bytes = elf.get(offset..)?.get(..width)?;
        Some(
            bytes
                .iter()
                .rev()
                .fold(0, |sum, byte| sum << 8 | usize::from(*byte)),
        )
    };
    if !elf.starts_with(b"\x7fELF\x02\x01") {
        return None;
    }
    let (table, entry_bytes, count) = (number(0x20, 8)?, number(0x36, 2)?, number(0x38, 2)?);
    (0..count).try_fold(false, |found, index| {
        Some(found || number(table.checked_add(index * entry_bytes)?, 4)? == PT_INTERP)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(segment_kinds: &[u8], expected: Option<bool>) {
        let mut elf = vec![0; 64];
        elf[..6].copy_from_slice(b"\x7fELF\x02\x01");
        (elf[0x20], elf[0x36], elf[0x38]) = (64, 56, 2);
        for kind in segment_kinds {
            elf.push(*kind);
            elf.extend([0; 55]);
        }
        assert_eq!(needs_loader(&elf), expected);
    }

    #[test]
    fn tells_static_from_dynamic() {
        check(&[1, 2], Some(false));
        check(&[6, 3], Some(true));
        check(&[1], None);
        assert_eq!(needs_loader(b"#!/bin/sh"), None);
    }
}

//! `cargo xtask image`: one static binary in an otherwise empty image.

mod binary;
mod oci;

use std::fs;
use std::path::PathBuf;

use anyhow::Context;

#[derive(clap::Args)]
pub struct Args {
    /// The processor that the image is for
    #[arg(long, value_enum, default_value = "amd64")]
    arch: Arch,
    /// Where to write the archive
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The name that the image gets when the archive is imported
    #[arg(long, value_name = "REPOSITORY:TAG", default_value = concat!("localhost/leafward:", env!("CARGO_PKG_VERSION")))]
    tag: oci::Reference,
    /// The cargo profile; `dev` reuses what `cargo build` has compiled
    #[arg(long, default_value = "release")]
    profile: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Arch {
    Amd64,
}

impl Arch {
    fn oci_name(self) -> &'static str {
        match self {
            Arch::Amd64 => "amd64",
        }
    }

    fn rust_name(self) -> &'static str {
        match self {
            Arch::Amd64 => "x86_64",
        }
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let out = args.out.display();
    // Before the build, so that a mistyped path does not cost its minutes.
    if let Some(folder) = args.out.parent() {
        fs::create_dir_all(folder).with_context(|| format!("cannot make the folder of {out}"))?;
    }
    anyhow::ensure!(!args.out.is_dir(), "--out {out} is a folder; name a file");
    let binary = binary::build(args.arch, &args.profile)?;
    // Compressing an unoptimised binary takes longer than the test that it is built for.
    let is_compressed = args.profile != "dev";
    let archive = oci::archive(&binary, args.arch, &args.tag, is_compressed)?;
    fs::write(&args.out, &archive).with_context(|| format!("cannot write {out}"))?;
    let size_mb = archive.len() as f64 / 1e6;
    eprintln!(
        "Wrote {} for {} to {out} ({size_mb:.1} MB).",
        args.tag,
        args.arch.oci_name()
    );
    Ok(())
}

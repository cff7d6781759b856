//! Implements `cargo xtask image`, which packs one static binary into an otherwise empty image.

mod binary;
mod elf;
mod oci;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, ensure};

use elf::Program;

/// The largest compressed layer that a release may have for one architecture.
const RELEASE_MAX_BYTES: usize = 20_000_000;

#[derive(clap::Args)]
pub struct Args {
    /// The processors that the image is for
    #[arg(long, value_enum, value_delimiter = ',', default_value = "amd64")]
    arch: Vec<Arch>,
    /// Build nothing, and pack this static binary; give one for each processor
    #[arg(long, value_name = "FILE", conflicts_with = "arch")]
    binary: Vec<PathBuf>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
enum Arch {
    Amd64,
    Arm64,
}

impl Arch {
    fn oci_name(self) -> &'static str {
        match self {
            Arch::Amd64 => "amd64",
            Arch::Arm64 => "arm64",
        }
    }

    fn rust_name(self) -> &'static str {
        match self {
            Arch::Amd64 => "x86_64",
            Arch::Arm64 => "aarch64",
        }
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let out = args.out.display();
    // The path is checked first, so that a mistake in it does not waste a build.
    if let Some(folder) = args.out.parent() {
        fs::create_dir_all(folder).with_context(|| format!("cannot make the folder of {out}"))?;
    }
    ensure!(!args.out.is_dir(), "--out {out} is a folder; name a file");
    let programs = programs(args)?;
    // Compressing an unoptimised binary takes longer than the test that it is built for.
    let is_compressed = args.profile != "dev";
    let archive = oci::archive(&programs, &args.tag, is_compressed)?;
    fs::write(&args.out, &archive.bytes).with_context(|| format!("cannot write {out}"))?;
    let sizes = programs.iter().zip(&archive.layer_sizes_bytes);
    let sizes: Vec<_> = sizes
        .map(|(program, bytes)| {
            format!("{} {:.1} MB", program.arch.oci_name(), *bytes as f64 / 1e6)
        })
        .collect();
    eprintln!("Wrote {} to {out} ({}).", args.tag, sizes.join(", "));
    ensure!(
        args.profile != "release"
            || archive
                .layer_sizes_bytes
                .iter()
                .all(|bytes| *bytes <= RELEASE_MAX_BYTES),
        "a release may take {} MB for each architecture",
        RELEASE_MAX_BYTES / 1_000_000
    );
    Ok(())
}

fn programs(args: &Args) -> anyhow::Result<Vec<Program>> {
    let mut programs: Vec<Program> = Vec::new();
    if args.binary.is_empty() {
        for arch in BTreeSet::from_iter(&args.arch) {
            let program = Program::read(&binary::build(*arch, &args.profile)?);
            programs.push(
                program.context("if another build has just replaced the binary, run this again")?,
            );
        }
    }
    for path in &args.binary {
        let program = Program::read(path)?;
        ensure!(
            programs.iter().all(|other| other.arch != program.arch),
            "{} is the second binary for {}",
            path.display(),
            program.arch.oci_name()
        );
        programs.push(program);
    }
    Ok(programs)
}

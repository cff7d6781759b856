//! Checks that an ELF program can start in an empty image, on any host of its architecture.

use std::fs;
use std::path::Path;

use anyhow::{Context, anyhow};

use super::Arch;

const PT_LOAD: u64 = 1;
const PT_INTERP: u64 = 3;
const NOT_ELF: &str = "it is not a Linux program for amd64 or arm64";

pub struct Program {
    pub arch: Arch,
    pub bytes: Vec<u8>,
}

impl Program {
    pub fn read(path: &Path) -> anyhow::Result<Program> {
        let name = path.display();
        let bytes = fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let arch = inspect(&bytes).map_err(|cause| anyhow!("cannot pack {name}: {cause}"))?;
        Ok(Program { arch, bytes })
    }
}

fn inspect(elf: &[u8]) -> Result<Arch, &'static str> {
    let number = |offset: u64, width: usize| {
        let rest = usize::try_from(offset).ok().and_then(|at| elf.get(at..));
        let bytes = rest.and_then(|rest| rest.get(..width)).ok_or(NOT_ELF)?;
        Ok::<_, &str>(
            bytes
                .iter()
                .rev()
                .fold(0, |sum, byte| sum << 8 | u64::from(*byte)),
        )
    };
    // An arm64 kernel has pages of 4, 16 (Raspberry Pi 5) or 64 KiB.
    let (arch, page_max_bytes) = match (elf.starts_with(b"\x7fELF\x02\x01"), number(0x12, 2)?) {
        (true, 62) => (Arch::Amd64, 4 << 10),
        (true, 183) => (Arch::Arm64, 64 << 10),
        _ => return Err(NOT_ELF),
    };
    let (table, entry_bytes) = (number(0x20, 8)?, number(0x36, 2)?);
    for index in 0..number(0x38, 2)? {
        let entry = table.saturating_add(index * entry_bytes);
        match number(entry, 4)? {
            PT_INTERP => return Err("it is not static, and the image has no loader"),
            PT_LOAD => {
                let shift = number(entry + 16, 8)?.wrapping_sub(number(entry + 8, 8)?);
                if number(entry + 48, 8)? < page_max_bytes || shift % page_max_bytes != 0 {
                    return Err("it assumes small pages; link it with -z max-page-size=65536");
                }
            }
            _ => {}
        }
    }
    Ok(arch)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each segment is given as its type, address and alignment. Its file offset is zero.
    #[track_caller]
    fn check(machine: u8, segments: &[[u64; 3]], expected: Result<Arch, &str>) {
        let mut elf = vec![0; 64];
        elf[..6].copy_from_slice(b"\x7fELF\x02\x01");
        (elf[0x12], elf[0x20], elf[0x36], elf[0x38]) = (machine, 64, 56, 2);
        for &[kind, address, alignment] in segments {
            elf.extend(
                [kind, 0, address, 0, 0, 0, alignment]
                    .map(u64::to_le_bytes)
                    .concat(),
            );
        }
        match (inspect(&elf), expected) {
            (Err(cause), Err(part)) => assert!(cause.contains(part), "{cause}"),
            (outcome, expected) => assert_eq!(outcome, expected),
        }
    }

    #[test]
    fn only_a_whole_static_program_is_packed() {
        let load = [PT_LOAD, 0, 4096];
        check(62, &[load, load], Ok(Arch::Amd64));
        check(62, &[load, [PT_INTERP, 0, 1]], Err("not static"));
        check(62, &[load], Err(NOT_ELF));
        check(40, &[load, load], Err(NOT_ELF));
        assert_eq!(inspect(b"#!/bin/sh"), Err(NOT_ELF));
    }

    #[test]
    fn an_arm64_program_must_load_with_pages_of_16_and_64_kib() {
        let load = [PT_LOAD, 0, 64 << 10];
        check(183, &[load, [PT_LOAD, 64 << 10, 64 << 10]], Ok(Arch::Arm64));
        for small in [4 << 10, 16 << 10] {
            check(183, &[load, [PT_LOAD, 0, small]], Err("small pages"));
            check(183, &[load, [PT_LOAD, small, 64 << 10]], Err("small pages"));
        }
    }
}

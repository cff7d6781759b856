//! Compresses files with gzip, and splits them into parts that each fit a ConfigMap.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::write::GzEncoder;
use leafward_operator::control::PackedFile;
use leafward_operator::results::PART_MAX_BYTES;

const PART_BYTES: u64 = PART_MAX_BYTES as u64;
/// An upper bound on what the encoder buffers, plus gzip's trailer.
const SLACK_BYTES: u64 = 200_000;

pub fn packed_path(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.gz"))
}

/// Compresses the files in order. Whole lines are dropped from the end of a file that does not fit
/// in `parts_max`.
pub fn pack(folder: &Path, names: &[&str], mut parts_max: usize) -> io::Result<Vec<PackedFile>> {
    let mut packed = Vec::new();
    for (index, name) in names.iter().enumerate() {
        let later_count = names.len() - index - 1;
        let room_bytes = parts_max.saturating_sub(later_count) as u64 * PART_BYTES;
        let target = packed_path(folder, name);
        let is_cut = compress(&folder.join(name), &target, room_bytes)?;
        let part_count = target.metadata()?.len().div_ceil(PART_BYTES) as usize;
        parts_max = parts_max.saturating_sub(part_count);
        packed.push(PackedFile {
            name: (*name).to_owned(),
            part_count,
            is_cut,
        });
    }
    Ok(packed)
}

/// Returns whether lines had to be dropped.
fn compress(source: &Path, target: &Path, room_bytes: u64) -> io::Result<bool> {
    let mut lines = BufReader::new(File::open(source)?);
    let mut encoder = GzEncoder::new(Counted(File::create(target)?, 0), Compression::new(3));
    let mut line = Vec::new();
    while lines.read_until(b'\n', &mut line)? > 0 {
        // In the worst case a line does not compress at all.
        if encoder.get_ref().1 + line.len() as u64 + SLACK_BYTES > room_bytes {
            break;
        }
        encoder.write_all(&line)?;
        line.clear();
    }
    encoder.finish()?;
    Ok(!line.is_empty())
}

/// A file, and the number of bytes written to it.
struct Counted(File, u64);

impl Write for Counted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|count| self.1 += *count as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn read_part(path: &Path, part: usize) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    file.seek(start_of(part))?;
    file.take(PART_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn write_part(path: &Path, part: usize, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    file.seek(start_of(part))?;
    file.write_all(bytes)
}

fn start_of(part: usize) -> SeekFrom {
    SeekFrom::Start(PART_BYTES.saturating_mul(part as u64))
}

#[cfg(test)]
mod tests {
    use flate2::read::GzDecoder;

    use super::*;

    /// Lines that hardly compress, and take 1.2 MB in gzip.
    fn noise() -> Vec<u8> {
        let mut state = 7_u64;
        let mut next = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
            (state >> 56) as u8
        };
        (0..1_200_000).map(|_| next()).collect()
    }

    /// Packs `text`, copies it part by part, and unpacks it.
    fn round_trip(text: &[u8], parts_max: usize) -> (PackedFile, Vec<u8>) {
        let folder = tempfile::tempdir().unwrap();
        let (folder, copy) = (folder.path(), folder.path().join("copy"));
        std::fs::write(folder.join("report"), "").unwrap();
        std::fs::write(folder.join("trace"), text).unwrap();
        let packed = pack(folder, &["trace", "report"], parts_max).unwrap();
        assert!(packed[0].part_count + packed[1].part_count <= parts_max && !packed[1].is_cut);
        for part in (0..packed[0].part_count).rev() {
            write_part(
                &copy,
                part,
                &read_part(&packed_path(folder, "trace"), part).unwrap(),
            )
            .unwrap();
        }
        let mut found = Vec::new();
        GzDecoder::new(File::open(copy).unwrap())
            .read_to_end(&mut found)
            .unwrap();
        (packed[0].clone(), found)
    }

    #[test]
    fn a_file_comes_back_whole_or_says_that_it_lacks_its_last_lines() {
        let text = noise();
        let (packed, found) = round_trip(&text, 3);
        assert!(packed.part_count == 2 && !packed.is_cut && found == text);
        let (packed, found) = round_trip(&text, 2);
        assert!(packed.is_cut && found.len() > 700_000);
        assert!(text.starts_with(&found) && found.ends_with(b"\n"));
    }
}

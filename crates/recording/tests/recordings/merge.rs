//! Tests that the merged stream equals the in-memory sort, and what happens when a file changes
//! while it is being read.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use fastrand::Rng;
use leafward_recording::{Options, Reader, Warnings};

use crate::{gzip, outcome, sensors};

fn random_file(rng: &mut Rng) -> Vec<u8> {
    let row_count = *rng.choice(&[1, 5, 40, 100]).unwrap();
    let mut seconds = 1_773_914_400 + rng.u64(..100);
    let mut times: Vec<u64> = (0..row_count)
        .map(|_| {
            seconds += rng.u64(..2);
            seconds
        })
        .collect();
    match rng.u8(..6) {
        0 => times.reverse(),
        1 => rng.shuffle(&mut times),
        2 => times[row_count - 1] -= 50,
        _ => {}
    }
    let layout = rng.usize(..4);
    let mut text = ["time,sensor,value\n", "time;temp;hum\n", "", ""][layout].to_owned();
    for time in times {
        let key = rng
            .choice(["temp", "temp", "hum", "people", "peeple"])
            .unwrap();
        let value = rng.choice(["1", "2", "3", "4", "", "NA", "x"]).unwrap();
        text += &match layout {
            0 => format!("{time},{key},{value}\n"),
            1 => format!("{time};{value};{},5\n", rng.u8(..)),
            2 => format!("{{\"time\":{time},\"{key}\":\"{value}\"}}\n"),
            _ => format!("[{{\"t\":{time},\"n\":\"{key}\",\"v\":\"{value}\"}}]\n"),
        };
    }
    match rng.u8(..4) {
        0 => gzip(text.as_bytes()),
        _ => text.into_bytes(),
    }
}

#[test]
fn random_files_stream_as_they_sort() {
    let mut read_count = 0;
    for seed in 0..50 {
        let mut rng = Rng::with_seed(seed);
        let contents: Vec<_> = (0..rng.usize(1..5))
            .map(|_| random_file(&mut rng))
            .collect();
        let files = ["a", "b", "c", "d"]
            .into_iter()
            .zip(contents.iter().map(Vec::as_slice));
        // `outcome` asserts that the stream and the in-memory sort agree.
        let found = outcome(&files.collect::<Vec<_>>(), Options::default());
        read_count += usize::from(!found.starts_with("error"));
    }
    assert!((30..50).contains(&read_count), "{read_count}");
}

fn rows(seconds: impl Iterator<Item = u32>) -> String {
    let rows = seconds.map(|second| format!("{},21.5\n", 1_773_914_400 + second));
    format!("time,temp\n{}", rows.collect::<String>())
}

/// Applies `change` to a file once reading has begun. Returns the number of readings, or the error.
fn count_after(change: impl FnOnce(&Path)) -> Result<usize, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, rows(0..5000)).unwrap();
    let reader = Reader::new(&sensors(), Options::default());
    let mut change = Some(change);
    let on_progress = |_| change.take().into_iter().for_each(|make| make(file.path()));
    let readings = reader.read_all(&[file.path().into()], &mut Warnings::default(), on_progress);
    assert!(change.is_none());
    readings
        .map(|all| all.len())
        .map_err(|error| error.to_string())
}

#[test]
fn rows_appended_meanwhile_are_left_out() {
    let append = |path: &Path| {
        let mut file = File::options().append(true).open(path).unwrap();
        file.write_all(b"1773900000,1\n").unwrap();
    };
    assert_eq!(count_after(append), Ok(5000));
}

#[test]
fn a_file_that_is_cut_meanwhile_is_an_error() {
    let error = count_after(|path| fs::write(path, rows(0..10)).unwrap()).unwrap_err();
    assert!(error.ends_with("cut short while it was read"), "{error}");
}

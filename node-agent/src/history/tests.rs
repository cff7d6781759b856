use std::fs;
use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey};
use leafward_inspection::PastEvent;

use super::*;

fn now() -> Time {
    time_of(std::time::SystemTime::now())
}

fn raise(number: u32, time: Time) -> Event {
    Event::raising(Arc::new(Conclusion {
        key: ConclusionKey(number.into()),
        rule: format!("r{number}").into(),
        version: 1,
        node: "hall".into(),
        since: time,
        is_raised: true,
        values: Vec::new(),
        triples: Vec::new(),
        annotations: None,
        status: None,
    }))
}

/// Returns the rules of the events, and the warnings.
fn read(log: &Log, limit: usize) -> (Vec<String>, String) {
    let (since, until) = (Time::MIN, Time::MAX);
    let mut search = Search::new(HistoryQuery {
        since,
        until,
        rule: None,
        node: None,
        event: None,
        severity: None,
        limit,
    });
    search.read_segments(&log.segments().unwrap());
    let (lines, warnings) = search.finish();
    let rule = |line: &RawValue| serde_json::from_str::<PastEvent>(line.get()).unwrap().rule;
    (
        lines.iter().map(|line| rule(line)).collect(),
        warnings.join("\n"),
    )
}

#[test]
fn only_a_restart_without_an_orderly_stop_leaves_a_gap() {
    let (folder, time) = (tempfile::tempdir().unwrap(), now());
    let start = || Log::new(folder.path(), HistoryLimits::default());
    start()
        .append(&[raise(1, time)], Some(Mark::Stopped), time)
        .unwrap();
    let mut second = start();
    second.append(&[], None, time).unwrap();
    assert_eq!(read(&second, 9), (vec!["r1".into()], String::new()));

    let mut third = start();
    third
        .append(&[raise(1, time), raise(2, time)], None, time)
        .unwrap();
    let (rules, warnings) = read(&third, 9);
    assert_eq!(rules, ["r1", "r2"]);
    assert!(
        warnings.ends_with("without having stopped in order"),
        "{warnings}"
    );
    assert_eq!(read(&third, 1).0, ["r2"]);
    assert!(read(&third, 1).1.contains("only the newest 1"));
}

#[test]
fn a_torn_line_costs_only_itself() {
    let (folder, time) = (tempfile::tempdir().unwrap(), now());
    let mut log = Log::new(folder.path(), HistoryLimits::default());
    log.append(&[raise(1, time), raise(2, time)], None, time)
        .unwrap();
    let path = &log.segments().unwrap()[0].path;
    let bytes = fs::read(path).unwrap();
    fs::write(path, &bytes[..bytes.len() - 9]).unwrap();
    log.append(&[raise(3, time)], None, time).unwrap();
    let (rules, warnings) = read(&log, 9);
    assert_eq!(rules, ["r1", "r3"]);
    assert!(
        warnings.starts_with("1 lines of the history are damaged"),
        "{warnings}"
    );
}

#[test]
fn the_log_keeps_within_its_size_and_its_age() {
    let (folder, time) = (tempfile::tempdir().unwrap(), now());
    let limits = HistoryLimits {
        max_age: Duration::from_secs(86_400),
        max_bytes: 64 << 10,
    };
    let mut log = Log::new(folder.path(), limits);
    let events = Vec::from_iter((0..1000).map(|number| raise(number, time)));
    log.append(&events, None, time).unwrap();
    let sizes = log
        .segments()
        .unwrap()
        .into_iter()
        .map(|it| it.path.metadata().unwrap().len());
    assert!((48 << 10..=limits.max_bytes).contains(&sizes.sum()));
    let (rules, warnings) = read(&log, 1000);
    assert!(rules.len() < 500 && rules.last().unwrap() == "r999");
    assert!(warnings.ends_with("within its size"), "{warnings}");

    let later = time + 2 * limits.max_age;
    log.append(&[raise(1000, later)], None, later).unwrap();
    assert_eq!(read(&log, 1000), (vec!["r1000".into()], String::new()));
}

#[test]
fn a_failed_write_is_marked_by_the_next() {
    let (folder, time) = (tempfile::tempdir().unwrap(), now());
    let state = folder.path().join("gone");
    let mut log = Log::new(&state, HistoryLimits::default());
    assert!(
        log.append(&[raise(1, time), raise(2, time)], None, time)
            .is_err()
    );
    fs::create_dir(&state).unwrap();
    log.append(&[raise(3, time)], None, time).unwrap();
    let (rules, warnings) = read(&log, 9);
    assert!(
        rules == ["r3"] && warnings.contains("2 events since"),
        "{warnings}"
    );
}

#[test]
fn format_1_opens_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/frozen");
    let (rules, warnings) = read(&Log::new(&fixtures, HistoryLimits::default()), 9);
    assert_eq!(rules, [&["shaking"; 2][..], &["cold-chain"; 3]].concat());
    assert!(
        warnings.lines().count() == 1 && warnings.ends_with("stopped in order"),
        "{warnings}"
    );
}

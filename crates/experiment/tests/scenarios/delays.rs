//! Tests that the measured delays match the emulated links, clocks and slow nodes.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use leafward_trace::names::{attribute, span};
use leafward_trace::{Delay, Span};

use crate::fixture::{PLANT, Results, flips, number, rule, run, run_with};

const LINKS: &str = "links: [{node: hall, latency: 100ms}, {node: press, latency: 20ms}, {node: office, latency: 50ms}]";
const SHAKES: &str = "workload: [{sensor: shake, every: 40ms, uniform: [0, 10]}]";
/// How much an event's transfer time may exceed its links' latency. Each of the three emulated
/// links can add a timer tick and the processing time of a debug build. The tolerance is below the
/// fastest link's 20 ms, so a link that is counted twice is still detected.
const TOLERANCE_MS: f64 = 8.0;
/// The most times that a Scenario is run. A busy machine can delay every event of a run but cannot
/// make one early, so only a run that is too slow is repeated.
const ATTEMPTS_MAX: usize = 4;
/// The number of consecutive waits for a core that are allowed for while an event crosses three
/// links.
const WAKEUPS_PER_EVENT: f64 = 40.0;
/// Waits for a core up to this length are normal on an idle machine, and do not widen the
/// tolerance.
const USUAL_STALL_MS: f64 = 0.5;

/// Runs a Scenario, and also returns how long a thread had to wait for a core on average.
fn timing_stalls(run: impl FnOnce() -> Results + Send) -> (Results, f64) {
    thread::scope(|scope| {
        let (running, start) = (scope.spawn(run), Instant::now());
        let mut squares = 0.0;
        while !running.is_finished() {
            let before = Instant::now();
            thread::sleep(Duration::from_millis(1));
            squares += (before.elapsed().as_secs_f64() - 0.001).powi(2);
        }
        let stall_ms = 1000.0 * squares / start.elapsed().as_secs_f64();
        (running.join().unwrap(), stall_ms)
    })
}

/// Returns how much of an event's delay a busy machine may have caused.
fn stalled_ms(stall_ms: f64) -> f64 {
    WAKEUPS_PER_EVENT * (stall_ms - USUAL_STALL_MS).max(0.0)
}

/// Runs a variant, and checks that the shortest transfer time of its events matches `links_ms`, the
/// total latency of the links on their path.
#[track_caller]
fn run_with_transfer(variant: &str, links_ms: f64, fields: &str) -> Results {
    let mut misses = Vec::new();
    while misses.len() < ATTEMPTS_MAX {
        let fields = format!("duration: 800ms, compare: [{variant}], {SHAKES}, {LINKS}, {fields}");
        let (results, stall_ms) = timing_stalls(|| run(&fields));
        let (result, rows) = (results.only(), results.rows());
        assert_eq!((result.lost, result.events), (0, rows.len() as u64));
        assert!(rows.len() > 5);
        let tolerance_ms = TOLERANCE_MS + stalled_ms(stall_ms);
        check_parts_add_up(&results, tolerance_ms);
        let transfers = rows.iter().map(|row| number(row, "transfer_ms"));
        let excess_ms = transfers.fold(f64::MAX, f64::min) - links_ms;
        assert!(
            excess_ms > -result.clock_uncertainty_ms - 0.1,
            "{variant} is {excess_ms} ms off, which is more than it states: {result:?}"
        );
        if excess_ms.abs() < tolerance_ms {
            return results;
        }
        misses.push((excess_ms, tolerance_ms));
    }
    panic!(
        "{variant} is off its links' {links_ms} ms by these, each with its tolerance: {misses:?}"
    );
}

/// Checks each event's delay against its spans. Each part of the delay must equal the sum of that
/// part over the spans, and the total must match the time from the first span to the last.
#[track_caller]
fn check_parts_add_up(results: &Results, tolerance_ms: f64) {
    let spans = results.spans();
    let by_id: HashMap<u64, &Span> = spans.iter().map(|span| (span.span_id, span)).collect();
    let deliveries: HashMap<_, _> = spans
        .iter()
        .filter(|found| found.name == span::DELIVERY)
        .map(|found| (found.text(attribute::EVENT_ID).unwrap(), found))
        .collect();
    for row in results.rows() {
        let delivery = deliveries[&*row["id"]];
        let chain = std::iter::successors(Some(delivery), |span| Some(by_id[&span.parent_id?]));
        let chain: Vec<&Span> = chain.collect();
        let origin = chain[chain.len() - 1];
        assert_eq!(origin.name, span::READING);
        let sums = Delay::of_chain(chain.iter().copied());
        let columns = ["transfer_ms", "reasoning_ms", "idle_ms"].map(|column| number(&row, column));
        for (column_ms, sum_ns) in
            columns
                .iter()
                .zip([sums.transfer_ns, sums.reasoning_ns, sums.idle_ns])
        {
            assert!(
                (column_ms - sum_ns as f64 / 1e6).abs() < 0.01,
                "{row:?} {sums:?}"
            );
        }
        let delay_ms = number(&row, "delay_ms");
        assert!((columns.iter().sum::<f64>() - delay_ms).abs() < 1e-5 && columns[1] > 0.0);
        let elapsed_ms = (delivery.end_ns - origin.start_ns) as f64 / 1e6;
        let doubt_ms = 2.0 * results.only().clock_uncertainty_ms;
        assert!(
            (elapsed_ms - delay_ms).abs() < doubt_ms + tolerance_ms,
            "{elapsed_ms} ms: {row:?}"
        );
    }
}

#[test]
fn transfer_is_that_of_every_link_on_the_path() {
    let by_root = 20.0 + 100.0 + 100.0;
    for (variant, links_ms, maker) in [
        ("CIR", by_root, "cloud"),
        ("CDR", by_root, "cloud"),
        ("CIP", by_root, "press"),
        ("CDP", by_root, "press"),
        ("ADP", 20.0, "press"),
    ] {
        let results = run_with_transfer(variant, links_ms, "applicationAt: hall");
        let result = results.only();
        assert_eq!(Vec::from_iter(result.by_node.keys()), [maker]);
        assert_eq!(result.by_rule["shaking"].samples, result.events);
    }
}

#[test]
fn a_clock_that_is_300_ms_off_changes_no_delay() {
    for (variant, clock) in [
        ("CIR", "{node: press, skew: 300ms}"),
        ("ADP", "{node: press, skew: 300ms}"),
        ("CIP", "{node: hall, skew: -300ms}"),
        ("CDR", "{node: cloud, skew: 300ms}"),
    ] {
        let fields = format!("applicationAt: office, clocks: [{clock}]");
        run_with_transfer(variant, 20.0 + 100.0 + 50.0, &fields);
    }
}

#[test]
fn a_timers_event_is_measured_from_when_it_was_due() {
    let held = rule(
        "held",
        "CONSTRUCT { ?m a f:Worn } WHERE { ?m f:vibration ?v }",
        "for: 1s",
    );
    let results = run_with(
        &format!("{PLANT}{held}"),
        "duration: 2500ms, workload: [{recording: r.csv}]",
        &[("r.csv", &flips([0]))],
    );
    let spans = results.spans();
    let timer = spans
        .iter()
        .find(|found| found.name == span::TIMER)
        .unwrap();
    let reading = spans
        .iter()
        .find(|found| found.name == span::READING)
        .unwrap();
    assert!(timer.start_ns - reading.start_ns > 900_000_000);
    let rows = results.rows();
    let row = rows.iter().find(|row| row["rule"] == "held").unwrap();
    assert!(number(row, "start_s") > 0.9, "{row:?}");
    assert_eq!(results.only().lost, 0);
}

#[test]
fn a_thin_link_takes_as_long_as_its_bytes_need() {
    let results = run(
        "duration: 500ms, compare: [CIR], links: [{node: hall, bandwidth: 32kbit}],
         workload: [{sensor: shake, every: 5ms, uniform: [0, 10]}]",
    );
    let result = results.only();
    let needed_ms = result.uplink_bytes as f64 * 8.0 / 32.0;
    assert!(needed_ms > 700.0 && result.lost == 0, "{result:?}");
    assert!(
        result.delay_ms.unwrap().max > (needed_ms - 500.0) / 2.0,
        "{result:?}"
    );
}

/// The timers of a slow node are late by up to 2 ms. If that added up over these 200 steps, the last
/// would be done some 200 ms after its time.
#[test]
fn a_slow_nodes_steps_are_reasoning_and_the_wait_for_them_is_idle() {
    let (results, stall_ms) = timing_stalls(|| {
        run_with(
            PLANT,
            "duration: 2s, compare: [ADP], workload: [{recording: r.csv}], nodes: [{node: press, stepTime: 5ms}]",
            &[("r.csv", &flips(0..200))],
        )
    });
    let rows = results.rows();
    assert_eq!((rows.len(), results.only().lost), (200, 0));
    assert!(
        rows.iter().all(|row| number(row, "reasoning_ms") == 5.0),
        "{rows:?}"
    );
    let arrival_ms = |row| 1000.0 * number(row, "start_s") + number(row, "delay_ms");
    let excess_ms = arrival_ms(&rows[199]) - 1000.0;
    assert!(
        (-1.0..50.0 + stalled_ms(stall_ms)).contains(&excess_ms),
        "{excess_ms} {stall_ms}"
    );
    assert!(number(&rows[199], "idle_ms") > 700.0 - stalled_ms(stall_ms));
    check_parts_add_up(&results, TOLERANCE_MS + stalled_ms(stall_ms));

    let press = results.row_of("nodes.csv", "press");
    assert_eq!(number(&press, "steps"), 200.0);
    assert!(
        (number(&press, "busy_share") - 0.5).abs() < 0.001,
        "{press:?}"
    );
    assert!(number(&press, "queue_max") > 100.0, "{press:?}");
}

/// Most of these readings are not traced, so they reach the hall in bursts.
#[test]
fn an_overloaded_node_takes_every_step_of_its_child_and_keeps_its_link() {
    let results = run(
        "duration: 500ms, compare: [CIR], workload: [{sensor: shake, every: 1ms, uniform: [0, 5.5]}],
         links: [{node: press, bandwidth: 200kbit}], nodes: [{node: hall, stepTime: 4ms, messageTime: 1ms, cores: 2}]",
    );
    let result = results.only();
    assert_eq!(
        (result.lost, result.missed, result.spurious),
        (0, Some(0), Some(0)),
        "{result:?}"
    );
    for row in results.rows() {
        assert!(number(&row, "reasoning_ms") >= 6.0, "{row:?}");
    }
    assert!(result.delay_ms.unwrap().max > 800.0, "{result:?}");
    let links = results
        .spans()
        .into_iter()
        .filter(|found| found.name == span::LINK);
    assert_eq!(links.count(), 3);
}

#[test]
fn a_slowdown_multiplies_the_costs_while_it_lasts() {
    let results = run_with(
        PLANT,
        "duration: 4500ms, compare: [ADP], workload: [{recording: r.csv}], nodes: [{node: press, stepTime: 2ms}],
         events: [{at: 1s, slow: press, by: 10, for: 2s}]",
        &[("r.csv", &flips([0, 2000, 4000]))],
    );
    let times = results
        .rows()
        .into_iter()
        .map(|row| number(&row, "reasoning_ms"));
    assert_eq!(Vec::from_iter(times), [2.0, 20.0, 2.0]);
}

#[test]
fn a_lossy_link_delays_some_events_by_a_timeout_and_keeps_their_order() {
    let results = run_with(
        PLANT,
        "duration: 2s, compare: [ADP], workload: [{recording: r.csv}], links: [{node: hall, latency: 5ms, loss: 10%}]",
        &[("r.csv", &flips((0..100).map(|index| index * 20)))],
    );
    let rows = results.rows();
    assert_eq!((rows.len(), results.only().lost), (100, 0));
    assert!(
        rows.chunks(2)
            .all(|two| two[0]["event"] == "raised" && two[1]["event"] == "cleared")
    );
    assert!(rows.iter().any(|row| number(row, "transfer_ms") >= 215.0));
}

#[test]
fn both_clocks_give_the_same_medians_where_links_and_slow_nodes_dominate() {
    let fields = format!(
        "duration: 2s, compare: [CIR, CIP, ADP], {LINKS}, applicationAt: office,
         workload: [{{sensor: shake, every: 50ms, arrivals: poisson, uniform: [0, 10]}}],
         nodes: [{{select: '*', stepTime: 10ms, ruleTime: 20ms, factTime: 1ms, messageTime: 2ms}}]"
    );
    let simulated = run(&format!("clock: virtual, {fields}"));
    let mut misses = Vec::new();
    while misses.len() < ATTEMPTS_MAX {
        let (real, stall_ms) = timing_stalls(|| run(&fields));
        let pairs = simulated
            .summary
            .variants
            .iter()
            .zip(&real.summary.variants);
        let medians = Vec::from_iter(pairs.map(|(simulated, real)| {
            assert_eq!(simulated.events, real.events);
            [simulated, real].map(|result| result.delay_ms.unwrap().p50)
        }));
        println!("The virtual and the real medians in ms: {medians:?}");
        let agree = |[simulated, real]: &[f64; 2]| {
            (real - simulated).abs() < 0.1 * simulated + stalled_ms(stall_ms)
        };
        if medians.iter().all(agree) {
            return;
        }
        misses.push((medians, stall_ms));
    }
    panic!("the medians differ, with these stalls: {misses:?}");
}

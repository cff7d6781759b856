use std::fs;

use leafward_api::REPORT_FILE;
use serde_json::json;

use crate::fixture::{PLANT, Results, run, run_with};
use leafward_browser::Browser;

const SECTIONS: [&str; 9] = [
    "figures",
    "distributions",
    "breakdown",
    "load",
    "over-time",
    "settling",
    "slowest",
    "tree",
    "about",
];

#[test]
fn users_text_stays_text() {
    let hostile = "<script>alert(1)</script>";
    let results = run_with(
        PLANT,
        "duration: 100ms, workload: [{recording: r.csv}]",
        &[(
            "r.csv",
            &format!("time,shake,{hostile}\n2026-03-09T00:00:00Z,9,1\n"),
        )],
    );
    let page = fs::read_to_string(results.path(REPORT_FILE)).unwrap();
    assert!(page.contains("&lt;script&gt;alert(1)") && !page.contains("<script"));
}

#[test]
fn a_run_without_events_has_a_report_that_says_so() {
    let results = run(
        "duration: 100ms, expect: {p50: 1s}, workload: [{sensor: shake, every: 10ms, uniform: [0, 1]}]",
    );
    let page = fs::read_to_string(results.path(REPORT_FILE)).unwrap();
    assert!(page.contains("default: p50 should be at most 1 s, but there are no samples"));
    assert!(page.contains("<b>press</b>") && !page.contains("NaN"));
}

#[track_caller]
fn check_in_browser(browser: &mut Browser, results: &Results, node_count: usize) {
    let variant_count = results.summary.variants.len();
    for width_px in [1280, 360] {
        browser.open(&results.path(REPORT_FILE), width_px);
        let page = browser.call("Page.getLayoutMetrics", json!({}));
        assert_eq!(
            page["cssContentSize"]["width"], width_px,
            "it scrolls sideways"
        );
        for id in SECTIONS {
            let section = browser.rectangles(&format!("section#{id}"));
            assert!(section[0].bottom - section[0].top > 80.0, "{id} is empty");
        }
        let charts = browser.rectangles("figure svg");
        assert_eq!(charts.len(), 4);
        assert!(
            charts.iter().all(|chart| chart.right - chart.left > 250.0),
            "{charts:?}"
        );
        let shown = if width_px < 720 { "narrow" } else { "wide" };
        let cells = browser.rectangles(&format!("#figures .{shown} td"));
        assert_eq!(cells.len(), 12 * variant_count);
        let mut cells = cells.into_iter().chain(browser.rectangles("#settling td"));
        assert!(cells.all(|cell| cell.right < f64::from(width_px)));
        let nodes = browser.rectangles("#tree > .scroll .node");
        assert_eq!(nodes.len(), node_count);
        assert!(!browser.rectangles("#tree > .scroll .rule").is_empty());
        let labels = browser.rectangles("figure svg text");
        for (name, all) in [("nodes", nodes), ("labels", labels)] {
            for (index, one) in all.iter().enumerate() {
                assert!(
                    one.left >= 0.0 && one.right <= f64::from(width_px),
                    "{name}: {one:?}"
                );
                assert!(
                    !all[..index].iter().any(|other| other.overlaps(one)),
                    "{name} overlap at {width_px} px: {one:?}"
                );
            }
        }
        let legs = browser.rectangles("#slowest > .waterfall i");
        assert!(legs.len() >= 3 && legs.is_sorted_by(|a, b| a.left <= b.left && a.top < b.top));

        // Chromium logs each request that the page's content security policy blocks, so the log
        // must be empty too.
        let of = |method: &'static str| {
            browser
                .events
                .iter()
                .filter(move |event| event["method"] == method)
        };
        let urls = of("Network.requestWillBeSent")
            .flat_map(|event| event["params"]["request"]["url"].as_str());
        let urls: Vec<_> = urls.filter(|url| !url.starts_with("data:")).collect();
        assert_eq!(urls.len(), 1, "{urls:?}");
        assert_eq!(of("Log.entryAdded").next(), None);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_report_fits_wide_and_narrow_screens_in_chromium() {
    let fields = "duration: 2s, links: [{node: hall, latency: 5ms}], events: [{at: 500ms, cut: hall, for: 1s}],
        workload: [{property: 'f:vibration', every: 100ms, uniform: [0, 10]}]";
    let mut nodes = String::new();
    for index in 0..18 {
        let parent = ["hall", "office", "press"][index % 3];
        nodes += &format!(
            "    - {{name: machine-{index}, parent: {parent}, sensors: [{{name: s{index}, feature: 'f:m{index}', property: 'f:vibration'}}]}}\n"
        );
    }
    let large = PLANT.replacen("---", &format!("{nodes}---"), 1);
    let large = run_with(&large, fields, &[]);
    let compared = run(&format!("{fields}, compare: [CIR, CDR, CIP, CDP, ADP]"));
    let mut browser = Browser::start();
    check_in_browser(&mut browser, &compared, 4);
    check_in_browser(&mut browser, &large, 22);
}

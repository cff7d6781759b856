//! Tests the console against agent processes. The ignored tests drive it in Chromium.

use std::io::Write;
use std::net::TcpStream;

use leafward_browser::Browser;
use rustix::process::Signal;
use serde_json::json;

use crate::chain::{free_address, wait_until};
use crate::store::{CLOUD, FREEZER, MARKUP, Store};

const VIEWS: [&str; 7] = [
    "",
    "alarms",
    "rules",
    "rules/warm",
    "why/warm",
    "sensors",
    "history",
];

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let (store, address) = (Store::start(), free_address(1));
    let _console = store.console(&address);
    for (headers, status) in [
        (
            format!("Host: {address}\r\nOrigin: http://{address}"),
            "200",
        ),
        ("Host: other.test".into(), "403"),
        (
            format!("Host: {address}\r\nOrigin: http://other.test"),
            "403",
        ),
        (format!("Host: {address}\r\nOrigin: null"), "403"),
    ] {
        for path in ["/", "/live?/alarms"] {
            let mut stream = TcpStream::connect(&address).unwrap();
            write!(stream, "GET {path} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
            let mut start = [0; 12];
            std::io::Read::read_exact(&mut stream, &mut start).unwrap();
            assert_eq!(&start[9..], status.as_bytes(), "{path} {headers}");
        }
    }
}

#[track_caller]
fn wait_for(browser: &mut Browser, condition: &str) {
    println!("waiting for {condition}");
    wait_until(|| browser.evaluate(&format!("!!({condition})")) == true);
}

fn has(selector: &str) -> String {
    format!("document.querySelector('{selector}')")
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_follows_alarms_gateways_and_its_server_without_a_reload() {
    let (mut store, address) = (Store::start(), free_address(1));
    let (console, browser) = (store.console(&address), &mut Browser::start());
    browser.visit(&format!("http://{address}/"), 1440);
    browser.evaluate("window.isFirstLoad = true");
    let (alarm, cut) = (has(".alarms li"), has("li.cut[data-key=freezer]"));
    wait_for(
        browser,
        &format!("{} && !{alarm} && !{cut}", has("[data-node=freezer] .chip")),
    );
    store.send("heat", 6.5);
    wait_for(
        browser,
        &format!("{alarm} && {}", has("[data-node=freezer].warning")),
    );
    store.send("heat", 1.5);
    wait_for(browser, &format!("!{alarm}"));

    store.agents[FREEZER] = None;
    wait_for(browser, &cut);
    store.start_agent(FREEZER);
    wait_for(browser, &format!("!{cut}"));

    store.agents[CLOUD] = None;
    wait_for(
        browser,
        &format!("{} && {}", has("main.old"), has("#notices .failed")),
    );
    store.start_agent(CLOUD);
    wait_for(browser, &format!("!{}", has("main.old")));

    // A stopped server keeps its connections open, as one without power does.
    let offline = has("#offline:not([hidden])");
    console.signal(Signal::STOP);
    wait_for(browser, &offline);
    console.signal(Signal::CONT);
    wait_for(browser, &format!("!{offline}"));
    drop(console);
    wait_for(browser, &offline);
    store.send("heat", 7.5);
    let _console = store.console(&address);
    wait_for(
        browser,
        &format!("!{offline} && {alarm} && window.isFirstLoad"),
    );
}

#[test]
#[ignore = "needs Chromium"]
fn a_filter_survives_a_reload() {
    let (store, address) = (Store::start(), free_address(1));
    let (_console, browser) = (store.console(&address), &mut Browser::start());
    browser.visit(&format!("http://{address}/sensors"), 360);
    let count_is = |count| format!("document.querySelectorAll('.sensors li').length == {count}");
    wait_for(browser, &count_is(4));
    browser.evaluate(&format!("{}.focus()", has("[name=q]")));
    browser.call("Input.insertText", json!({"text": "door"}));
    wait_for(
        browser,
        &format!("{} && document.activeElement.name == 'q'", count_is(1)),
    );
    let url = browser.evaluate("location.href");
    browser.visit(url.as_str().unwrap(), 360);
    wait_for(
        browser,
        &format!("{} && {}.value == 'door'", count_is(1), has("[name=q]")),
    );
}

#[test]
#[ignore = "needs Chromium"]
fn every_view_keeps_markup_as_text_fits_a_phone_and_asks_no_other_host() {
    let (store, address) = (Store::start(), free_address(1));
    let (_console, browser) = (store.console(&address), &mut Browser::start());
    store.send("heat", 6.5);
    store.send("note", MARKUP);
    for view in VIEWS {
        browser.visit(&format!("http://{address}/{view}"), 360);
        let text = if view == "rules" { "thawing" } else { MARKUP };
        wait_for(
            browser,
            &format!("document.body.textContent.includes({})", json!(text)),
        );
        let faults = "[!!document.querySelector('img, #injected'), document.documentElement.scrollWidth > innerWidth]";
        assert_eq!(browser.evaluate(faults), json!([false, false]), "{view}");
        let mut requests = browser
            .events
            .iter()
            .filter_map(|event| event["params"]["request"]["url"].as_str());
        let own = format!("http://{address}/");
        assert_eq!(
            requests.find(|url| !url.starts_with(&own) && !url.starts_with("data:")),
            None
        );
    }
}

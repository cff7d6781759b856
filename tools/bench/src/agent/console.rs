//! Measures the console: how soon it shows an event and a large tree, and what it costs the agents.

use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use leafward_browser::Browser;
use serde_json::{Value, json};

use super::load::throughput;
use super::process::{WAIT_TIMEOUT, free_port, manifests, threshold};
use super::{RATE_UNIT, chain};
use crate::measure::{Process, median, medians};
use crate::row::{Row, Target};

/// A difference of 5% needs more rounds than the other benchmarks do.
const THROUGHPUT_ROUND_COUNT: usize = 21;
/// A console stops asking this long after its last page has closed.
const CLOSING_TIME: Duration = Duration::from_secs(12);

/// Gives the milliseconds from sending each of 40 readings until the page has changed.
const EVENT_DELAYS: &str = "(async () => {
    const delays = [];
    for (let round = 0; round < 40; round++) {
        await new Promise(done => setTimeout(done, 150 + 17 * round));
        const [isHot, start] = [round % 2 == 0, performance.now()];
        fetch('/v1/readings', {method: 'POST', body: JSON.stringify({sensor: 't', value: isHot ? 40 : 20})});
        while (!!document.querySelector('.alarms li') != isHot) await new Promise(requestAnimationFrame);
        delays.push(performance.now() - start);
    }
    return delays;
})()";

pub async fn console(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut rows = vec![event_delay(binary)?];
    rows.extend(first_views(binary)?);
    rows.push(cost(binary).await?);
    Ok(rows)
}

fn request(port: u16, path: &str) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
    Ok(stream)
}

/// Starts a command that listens, and waits until its answer to `path` has `mark`.
fn serve(command: &mut Command, path: &str, mark: &str) -> anyhow::Result<(Process, u16)> {
    let (port, deadline) = (free_port()?, Instant::now() + WAIT_TIMEOUT);
    command
        .args(["--listen", &port.to_string()])
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut process = Process::start(command)?;
    while !request(port, path)
        .and_then(io::read_to_string)
        .is_ok_and(|text| text.contains(mark))
    {
        ensure!(
            Instant::now() < deadline && process.0.try_wait()?.is_none(),
            "{command:?} is not ready"
        );
        std::thread::sleep(Duration::from_millis(200));
    }
    Ok((process, port))
}

fn run(binary: &Path, manifests: &str) -> anyhow::Result<(Process, u16, tempfile::NamedTempFile)> {
    let file = tempfile::NamedTempFile::with_suffix(".yaml")?;
    std::fs::write(&file, manifests)?;
    let mut command = Command::new(binary);
    let (process, port) = serve(
        command.args(["run", "-f"]).arg(file.path()),
        "/v1/status",
        r#""settled":true"#,
    )?;
    Ok((process, port, file))
}

fn event_delay(binary: &Path) -> anyhow::Result<Row> {
    let (_tree, port, _file) = run(binary, &threshold(&["root", "relay", "leaf"], None))?;
    let mut browser = Browser::start();
    browser.visit(&format!("http://127.0.0.1:{port}/"), 1440);
    let delays: Vec<f64> = serde_json::from_value(browser.evaluate(EVENT_DELAYS))?;
    let slowest = delays.into_iter().fold(0.0, f64::max);
    Ok(Row::amount(
        "From a reading to its event in the console, the slowest of 40",
        slowest,
        "ms",
        Target::AtMost(200.0),
    ))
}

/// Returns a tree of 1,000 nodes, ten below each, with ten sensors on each and one rule.
fn large_tree() -> String {
    let node = |index: usize| {
        let sensor = |number| json!({"name": format!("t{index}-{number}"), "feature": format!("f:room{index}-{number}"), "property": "f:temperature"});
        let mut node =
            json!({"name": format!("n{index}"), "sensors": Value::from_iter((0..10).map(sensor))});
        if index > 0 {
            node["parent"] = format!("n{}", (index - 1) / 10).into();
        }
        node
    };
    let rule = json!({"topology": "hot", "construct": "CONSTRUCT { ?room a f:Hot } WHERE { ?room f:temperature ?t FILTER(?t > 30) }"});
    manifests(&Vec::from_iter((0..1000).map(node)), rule)
}

fn first_views(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let (_tree, port, _file) = run(binary, &large_tree())?;
    let mut browser = Browser::start();
    let mut rows = Vec::new();
    for (name, path, selector) in [
        ("tree", "/", "[data-node=n11]"),
        ("sensors", "/sensors", ".sensors li"),
    ] {
        let shown = format!(
            "(async () => {{ do await new Promise(requestAnimationFrame); while (!document.querySelector('{selector}')); return performance.now() }})()"
        );
        let mut times = Vec::new();
        for _ in 0..3 {
            browser.visit("about:blank", 1440);
            std::thread::sleep(CLOSING_TIME);
            browser.visit(&format!("http://127.0.0.1:{port}{path}"), 1440);
            times.push(
                browser
                    .evaluate(&shown)
                    .as_f64()
                    .context("the page gave no time")?,
            );
        }
        let work = format!("The first view of the {name}, with 1,000 nodes and 10,000 sensors");
        rows.push(Row::amount(
            &work,
            median(times),
            "ms",
            Target::AtMost(1000.0),
        ));
    }
    Ok(rows)
}

/// Reads the page's stream without a browser, which would be on another machine.
async fn cost(binary: &Path) -> anyhow::Result<Row> {
    let mut rounds = Vec::new();
    for _ in 0..THROUGHPUT_ROUND_COUNT {
        let [root, leaf] = chain(binary, ["root", "leaf"]).await?;
        let mut command = Command::new(binary);
        let (console, port) = serve(
            command.args(["ui", "--url", &format!("http://127.0.0.1:{}", root.port)]),
            "/",
            "data-node",
        )?;
        let mut page = request(port, "/live?/")?;
        std::thread::spawn(move || io::copy(&mut page, &mut io::sink()));
        // Each round begins at another point between two of the console's questions.
        let pause = Duration::from_millis(fastrand::u64(0..1000));
        tokio::time::sleep(pause).await;
        let with = throughput(&leaf, &root).await?;
        drop((console, root, leaf));
        let [root, leaf] = chain(binary, ["root", "leaf"]).await?;
        tokio::time::sleep(pause).await;
        rounds.push([with, throughput(&leaf, &root).await?]);
    }
    Ok(Row::ratio(
        "A hop's throughput with an open console, beside none",
        medians(&rounds),
        RATE_UNIT,
        Target::AtLeast(0.95),
    ))
}

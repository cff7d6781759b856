//! Drives a real Chromium through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --hide-scrollbars --remote-debugging-pipe";

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    /// The DevTools events received since the last call of `open`, oldest first.
    pub events: Vec<Value>,
    _profile: TempDir,
}

#[derive(Debug)]
pub struct Rectangle {
    pub left: f64,
    pub top: f64,
    pub right: f64,
    pub bottom: f64,
}

impl Rectangle {
    pub fn overlaps(&self, other: &Rectangle) -> bool {
        self.left < other.right
            && other.left < self.right
            && self.top < other.bottom
            && other.top < self.bottom
    }
}

impl Browser {
    /// Starts the program that `LEAFWARD_CHROMIUM` names, or `chromium` by default.
    pub fn start() -> Browser {
        let profile = tempfile::tempdir().unwrap();
        let is_root = profile.path().metadata().unwrap().uid() == 0;
        // Chromium expects the pipe on file descriptors 3 and 4. A shell redirects them, because
        // doing so from Rust needs unsafe code.
        let mut child = Command::new("sh")
            .args([
                "-c",
                r#"exec "${LEAFWARD_CHROMIUM:-chromium}" "$@" 3<&0 4>&1 >/dev/null"#,
                "sh",
            ])
            .args(FLAGS.split_whitespace())
            .args(is_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut browser = Browser {
            answers: BufReader::new(child.stdout.take().unwrap()),
            child,
            session: Value::Null,
            events: Vec::new(),
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let wanted = json!({"targetId": target["targetId"], "flatten": true});
        browser.session = browser.call("Target.attachToTarget", wanted)["sessionId"].take();
        for domain in ["Page", "Network", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    fn receive(&mut self) -> Value {
        let mut message = Vec::new();
        self.answers.read_until(0, &mut message).unwrap();
        assert_eq!(
            message.pop(),
            Some(0),
            "Chromium has ended; is it installed?"
        );
        serde_json::from_slice(&message).unwrap()
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": params});
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        write!(self.child.stdin.as_ref().unwrap(), "{request}\0").unwrap();
        loop {
            let mut message = self.receive();
            if message["id"] == 1 {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn open(&mut self, page: &Path, width_px: u32) {
        self.visit(&format!("file://{}", page.display()), width_px);
    }

    /// Returns the value of a JavaScript expression, after awaiting it if it is a promise.
    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request =
            json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut answer = self.call("Runtime.evaluate", request);
        assert!(
            answer["exceptionDetails"].is_null(),
            "{expression}: {answer}"
        );
        answer["result"]["value"].take()
    }

    /// Returns once the page has loaded.
    pub fn visit(&mut self, url: &str, width_px: u32) {
        let screen =
            json!({"width": width_px, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.events.clear();
        self.call("Page.navigate", json!({"url": url}));
        let since_request = |events: &[Value]| {
            let mut methods = events.iter().map(|event| &event["method"]);
            methods.any(|method| method == "Page.frameNavigated")
                && methods.any(|method| method == "Page.loadEventFired")
        };
        while !since_request(&self.events) {
            let event = self.receive();
            self.events.push(event);
        }
    }

    /// Returns the border box of each element that matches `selector`. Every such element must be
    /// rendered, because a hidden element has no box.
    pub fn rectangles(&mut self, selector: &str) -> Vec<Rectangle> {
        let root = self.call("DOM.getDocument", json!({}))["root"]["nodeId"].take();
        let found = self.call(
            "DOM.querySelectorAll",
            json!({"nodeId": root, "selector": selector}),
        );
        let nodes = found["nodeIds"].as_array().unwrap().iter();
        let rectangles = nodes.map(|node| {
            let corners =
                self.call("DOM.getBoxModel", json!({"nodeId": node}))["model"]["border"].take();
            let [left, top, right, bottom] =
                [0, 1, 4, 5].map(|index| corners[index].as_f64().unwrap());
            Rectangle {
                left,
                top,
                right,
                bottom,
            }
        });
        rectangles.collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Closing the pipe makes Chromium exit together with its child processes.
        drop(self.child.stdin.take());
        drop(self.child.wait());
    }
}

//! Tests that neither an unfinished write nor a bad edit of the manifests ends an alarm, under
//! `leafward agent` and `leafward run` alike.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Process, first_event, get, post, subscribe};

const TOPOLOGY: &str = "apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: store}
spec:
  prefixes: {f: 'urn:f:'}
  nodes: [{name: room, sensors: [{name: heat, feature: 'f:room', property: 'f:heat'}]}]
";
const RULE: &str = "---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: store
  construct: CONSTRUCT { ?x a f:Warm } WHERE { ?x f:heat ?t FILTER(?t > 5) }
";

/// A command that follows the folder `manifests`, whose rule is raised.
struct Site {
    folder: TempDir,
    command: &'static str,
    process: Process,
    address: String,
}

/// Runs the test under both commands at once, because it mostly waits.
fn under_both(files: &[(&str, &str)], test: fn(Site)) {
    std::thread::scope(|scope| {
        for command in ["agent --name room", "run"] {
            scope.spawn(move || test(Site::new(command, files)));
        }
    });
}

fn start(folder: &TempDir, command: &str) -> (Process, String) {
    let arguments = format!("{command} -f manifests --state state --listen 0");
    let process = Process::start(folder.path(), &arguments);
    let address = process.note_after("http://").replace("/v1/readings", "");
    (process, address)
}

impl Site {
    fn new(command: &'static str, files: &[(&str, &str)]) -> Site {
        let folder = TempDir::new().unwrap();
        fs::create_dir(folder.path().join("manifests")).unwrap();
        for (name, text) in files {
            fs::write(folder.path().join("manifests").join(name), text).unwrap();
        }
        let (process, address) = start(&folder, command);
        post(&address, r#"{"sensor": "heat", "value": 9}"#);
        Site {
            folder,
            command,
            process,
            address,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("manifests").join(name)
    }

    fn restart(self, meanwhile: impl FnOnce()) -> Site {
        self.process.terminate();
        assert_eq!(self.process.finish().0, Some(0));
        meanwhile();
        let (process, address) = start(&self.folder, self.command);
        Site {
            process,
            address,
            ..self
        }
    }

    /// An alarm that was cleared and raised again has another id.
    fn alarm_id(&self) -> Value {
        first_event(&self.address).parse::<Value>().unwrap()["id"].take()
    }

    #[track_caller]
    fn await_text(&self, path: &str, text: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let answer = get(&self.address, path);
            if answer.contains(text) {
                return;
            }
            assert!(Instant::now() < deadline, "no {text:?} in {answer}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    #[track_caller]
    fn await_metric(&self, value: u8) {
        let labels = r#"{agent="room",topology="store"}"#;
        self.await_text(
            "/metrics",
            &format!("leafward_manifests_failing{labels} {value}"),
        );
    }
}

#[test]
fn a_copy_that_stalls_removes_nothing_however_long_it_takes() {
    under_both(&[("all.yaml", &format!("{TOPOLOGY}{RULE}"))], |site| {
        let id = site.alarm_id();
        let mut file = File::create(site.path("all.yaml")).unwrap();
        file.write_all(TOPOLOGY.as_bytes()).unwrap();
        site.await_text("/v1/status", "has not closed it");
        // The file is then too old for its age alone to raise a doubt.
        let site = site.restart(|| ());
        site.await_text("/v1/status", "has not closed it");
        file.write_all(RULE.as_bytes()).unwrap();
        drop(file);
        site.await_metric(0);
        assert_eq!(site.alarm_id(), id);
    });
}

#[test]
fn a_file_of_a_folder_removes_its_rule_only_by_staying_away() {
    under_both(
        &[("topology.yaml", TOPOLOGY), ("rule.yaml", RULE)],
        |site| {
            let (id, rule) = (site.alarm_id(), site.path("rule.yaml"));
            fs::remove_file(&rule).unwrap();
            site.process.note_after("have lost rule warm");
            fs::write(&rule, "").unwrap();
            site.await_text("/v1/status", "rule.yaml is empty");
            let site = site.restart(|| ());
            site.await_text("/v1/status", "rule.yaml is empty");
            fs::write(&rule, RULE).unwrap();
            site.await_metric(0);
            assert_eq!(site.alarm_id(), id);

            let mut events = subscribe(&site.address, "/v1/events");
            fs::remove_file(&rule).unwrap();
            assert!(events.next().unwrap().contains(r#""cleared""#));
        },
    );
}

#[test]
fn the_last_valid_manifests_outlive_a_restart() {
    under_both(
        &[("topology.yaml", TOPOLOGY), ("rule.yaml", RULE)],
        |mut site| {
            let rule = site.path("rule.yaml");
            fs::write(&rule, RULE.replace("> 5", "> 7")).unwrap();
            site.process.note_after("is applied");
            let id = site.alarm_id();
            let sink =
                "  sinks: [{webhook: {url: 'http://127.0.0.1:1/', secretRef: {name: absent}}}]\n";
            for (text, cause) in [
                (RULE.replace('>', ">>"), "rule.yaml:7 in Rule/warm"),
                (format!("{RULE}{sink}"), "the Secret `absent`"),
            ] {
                fs::write(&rule, text).unwrap();
                site.await_text("/v1/status", cause);
                site = site.restart(|| ());
                site.process.note_after("The edit is not applied");
                site.await_text("/v1/status", cause);
                site.await_metric(1);
                assert_eq!(site.alarm_id(), id);
            }
            let folder = site.path("");
            let site = site.restart(|| fs::remove_dir_all(folder).unwrap());
            site.await_text("/v1/status", "cannot read it");

            // Only the edited rule, and not the first one, is cleared by this value.
            let mut events = subscribe(&site.address, "/v1/events");
            post(&site.address, r#"{"sensor": "heat", "value": 6}"#);
            let event: Value = events.next().unwrap().parse().unwrap();
            assert!(
                event["event"] == "cleared" && event["version"] == 2,
                "{event}"
            );
        },
    );
}

#[test]
fn a_removal_that_was_made_long_before_a_start_applies_at_the_start() {
    under_both(&[("all.yaml", &format!("{TOPOLOGY}{RULE}"))], |site| {
        let (file, folder) = (site.path("all.yaml"), site.path(""));
        let site = site.restart(|| {
            fs::write(&file, TOPOLOGY).unwrap();
            let earlier = SystemTime::now() - Duration::from_secs(3600);
            for path in [file, folder] {
                File::open(path).unwrap().set_modified(earlier).unwrap();
            }
        });
        let saved = fs::read_to_string(site.folder.path().join("state/manifests-1.saved"));
        assert!(!saved.unwrap().contains("warm"));
    });
}

#[test]
fn a_removal_applies_while_a_program_keeps_copying_the_same_file() {
    under_both(
        &[("topology.yaml", TOPOLOGY), ("rule.yaml", RULE)],
        |site| {
            let mut events = subscribe(&site.address, "/v1/events?raised=true");
            assert!(events.next().unwrap().contains(r#""raised""#));
            fs::remove_file(site.path("rule.yaml")).unwrap();
            let next_event = std::thread::spawn(move || events.next());
            while !next_event.is_finished() {
                fs::write(site.path("draft"), TOPOLOGY).unwrap();
                fs::rename(site.path("draft"), site.path("topology.yaml")).unwrap();
                std::thread::sleep(Duration::from_secs(1));
            }
            assert!(next_event.join().unwrap().unwrap().contains(r#""cleared""#));
        },
    );
}

#[test]
fn the_saved_copy_is_not_read_as_a_manifest() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("all.yaml"), format!("{TOPOLOGY}{RULE}")).unwrap();
    let run = Process::start(folder.path(), "run -f . --state . --listen 0");
    run.gateway_address();
    assert!(folder.path().join("manifests-1.saved").exists());
    let files = leafward_manifest::Inputs::new(vec![folder.path().into()]).read();
    assert_eq!(files.texts().count(), 1);
}

#[test]
fn a_context_file_is_followed_and_saved_like_a_manifest() {
    let manifest = format!("{TOPOLOGY}  contextFrom: [{{file: site.ttl}}]\n{RULE}");
    let manifest = manifest.replace("FILTER(?t > 5)", "; f:limit ?l FILTER(?t > ?l)");
    let files = [
        ("all.yaml", &*manifest),
        ("site.ttl", "f:room f:limit 10 ."),
    ];
    under_both(&files, |site| {
        let path = site.path("site.ttl");
        fs::write(&path, "f:room f:limit 5 .").unwrap();
        let id = site.alarm_id();
        let site = site.restart(|| fs::write(&path, "f:room f:limit").unwrap());
        site.await_text("/v1/status", "site.ttl:1");
        assert_eq!(site.alarm_id(), id);
    });
}

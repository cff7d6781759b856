//! Tests agents that save their state. Dropping an agent simulates a crash, because a dropped agent
//! writes nothing more.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use futures::StreamExt;
use leafward_client::Upstream;
use leafward_engine::{Delivery, Time};
use leafward_node_agent::{Agent, Options};
use leafward_protocol::{NodeConfig, Report, RuleSpec, Subject};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::fixture::*;
use crate::hook::{Behaviour, Hook};
use crate::proxy::{Proxy, ProxyMode};
use crate::requests::request;

const RAISED: &str = "raised hot";
const CLEARED: &str = "cleared hot";

async fn start_in(folder: &Path, name: &str) -> Agent {
    let options = Options {
        state: Some(folder.into()),
        ..Options::default()
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    Agent::start_with_options(name, listener, options).unwrap()
}

/// Returns a configuration in which the leaf is the only node, and has the hub's sensor as well as
/// its own.
pub fn lone_config() -> NodeConfig {
    NodeConfig {
        parent: None,
        root: "leaf".into(),
        sensors: vec![sensor("temperature", "hall"), sensor("limit", "hall")],
        ..config("leaf")
    }
}

async fn lone(folder: &Path, rules: &[RuleSpec]) -> Agent {
    let agent = start_in(folder, "leaf").await;
    agent
        .configure(lone_config(), &Upstream::default())
        .unwrap();
    client(&agent).set_rules(rules).await.unwrap();
    agent
}

fn hot_to(hook: &Hook) -> RuleSpec {
    RuleSpec {
        sinks: vec![hook.sink()],
        delivery: Delivery::Direct,
        ..hot()
    }
}

async fn metric(agent: &Agent, name: &str) -> f64 {
    let page = request(agent, "GET /metrics", "").await.1;
    let mut lines = page.as_str().unwrap().lines();
    let line = lines.find(|line| line.starts_with(&format!("leafward_{name}{{")));
    line.unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

/// Waits until the agent reports a failure of its disk, and returns the message.
async fn disk_trouble(agent: &Agent, is_ongoing: bool) -> String {
    let cause = |report: &Report| {
        let mut troubles = report.nodes[0].troubles.iter();
        let found =
            troubles.find(|one| one.subject == Subject::Disk && one.is_ongoing == is_ongoing);
        found.map(|trouble| trouble.last_cause.clone())
    };
    let report = soon(agent.report_when(|report| cause(report).is_some())).await;
    assert_eq!(
        metric(agent, "disk_failing").await,
        f64::from(u8::from(is_ongoing))
    );
    cause(&report).unwrap()
}

#[tokio::test]
async fn a_leaf_that_restarts_alone_runs_its_rules_and_later_hands_over_every_event_once() {
    let (folder, mut hook) = (TempDir::new().unwrap(), Hook::start(Behaviour::Fails).await);
    let (cloud, hub) = (start("cloud", None).await, start("hub", None).await);
    let (leaf, proxy) = (
        start_in(folder.path(), "leaf").await,
        Proxy::to(hub.address()).await,
    );
    cloud
        .configure(config("cloud"), &Upstream::default())
        .unwrap();
    hub.configure(config("hub"), &below(&cloud.url())).unwrap();
    leaf.configure(config("leaf"), &below(&proxy.url)).unwrap();
    cloud.set_rules(vec![hot_to(&hook)]).unwrap();
    settled(&cloud, 1).await;
    let mut events = Events::of(&cloud).await;
    proxy.set(ProxyMode::Cut);
    send(&leaf, "temperature", &[35.0, 20.0, 35.0]).await;
    drop(leaf);

    let leaf = start_in(folder.path(), "leaf").await;
    send(&leaf, "temperature", &[36.0, 20.0]).await;
    assert_eq!(
        leaf.stop().await,
        8,
        "four events, each for the sink and the parent"
    );

    let leaf = start_in(folder.path(), "leaf").await;
    hook.set(Behaviour::Accepts);
    hook.check(&[RAISED, CLEARED, RAISED, CLEARED]).await;
    proxy.set(ProxyMode::Open);
    send(&leaf, "temperature", &[35.0]).await;
    hook.check(&[RAISED]).await;
    let (raised, cleared) = ("raised hot on leaf", "cleared hot on leaf");
    events
        .check(&[raised, cleared, raised, cleared, raised])
        .await;
    assert_eq!(leaf.stop().await, 0);

    let leaf = start_in(folder.path(), "leaf").await;
    send(&leaf, "temperature", &[20.0]).await;
    hook.check(&[CLEARED]).await;
    events.check(&[cleared]).await;
}

#[tokio::test]
async fn a_for_keeps_its_start_and_a_current_reading_is_back() {
    let (folder, mut slow) = (
        TempDir::new().unwrap(),
        rule("slow", "?room <urn:limit> ?any"),
    );
    slow.source.hold_for = Duration::from_secs(2);
    let agent = lone(folder.path(), &[slow, hot(), over()]).await;
    send(&agent, "limit", &[40.0]).await;
    let begun_by = Time::from(jiff::Timestamp::now());
    // This reading causes an event, and committing the event also saves all earlier state.
    send(&agent, "temperature", &[35.0]).await;
    drop(agent);

    let agent = start_in(folder.path(), "leaf").await;
    let mut events = client(&agent).watch_events(true).await.unwrap();
    let mut next = async || soon(events.next()).await.unwrap().unwrap();
    let mut two = [next().await, next().await];
    two.sort_by_key(|event| event.conclusion.rule.clone());
    assert_eq!(
        two.each_ref().map(|event| &*event.conclusion.rule),
        ["hot", "slow"]
    );
    assert!(two[1].time <= begun_by + Duration::from_secs(2));
    send(&agent, "temperature", &[45.0]).await;
    assert_eq!(&*next().await.conclusion.rule, "over");
}

#[tokio::test]
async fn readings_that_made_no_event_are_saved_and_then_nothing_is_written() {
    let pattern = "{ SELECT ?room (COUNT(*) AS ?count) { ?o <http://www.w3.org/ns/sosa/hasFeatureOfInterest> ?room } \
        GROUP BY ?room } FILTER(?count = 4)";
    let (folder, mut fourth) = (TempDir::new().unwrap(), rule("fourth", pattern));
    fourth.source.window = Some(Duration::from_secs(3600));
    let agent = lone(folder.path(), &[fourth]).await;
    let earlier_count = metric(&agent, "disk_commits_total").await;
    send(&agent, "temperature", &[1.0, 2.0, 3.0]).await;
    let file = || fs::read(folder.path().join("state-1.redb")).unwrap();
    let quiet = async {
        loop {
            let before = (metric(&agent, "disk_commits_total").await, file());
            sleep(Duration::from_millis(5500)).await;
            if before.0 > earlier_count
                && before == (metric(&agent, "disk_commits_total").await, file())
            {
                break;
            }
        }
    };
    soon(quiet).await;
    drop(agent);

    let agent = start_in(folder.path(), "leaf").await;
    send(&agent, "temperature", &[4.0]).await;
    Events::of(&agent)
        .await
        .check(&["raised fourth on leaf"])
        .await;
}

/// Raises and clears `hot` `pair_count` times, with one request whose readings are a second apart
/// and begin at the Unix time `start`.
async fn flap(agent: &Agent, start: usize, pair_count: usize) {
    let rows = (0..2 * pair_count).map(|row| format!("{},{}\n", start + row, [35, 20][row % 2]));
    let body = format!("time,temperature\n{}", String::from_iter(rows));
    assert_eq!(request(agent, "POST /v1/readings", &body).await.0, 200);
}

/// Checks that events from before, during and after a failure of the disk all survive a later
/// crash.
async fn check_outage(folder: &Path, spoil: impl FnOnce(), mend: impl FnOnce(), words: &str) {
    let mut hook = Hook::start(Behaviour::Fails).await;
    let agent = lone(folder, &[hot_to(&hook)]).await;
    let (mut events, pair_count) = (Events::of(&agent).await, 300);
    flap(&agent, 1_600_000_000, 1).await;
    spoil();
    flap(&agent, 1_600_001_000, pair_count - 2).await;
    let pair = ["raised hot on leaf", "cleared hot on leaf"];
    events.check(&pair.repeat(pair_count - 1)).await;
    let cause = disk_trouble(&agent, true).await;
    assert!(
        cause.contains(words) && cause.ends_with("the rules run from memory"),
        "{cause}"
    );
    mend();
    disk_trouble(&agent, false).await;
    send(&agent, "temperature", &[35.0]).await;
    drop(agent);

    let agent = start_in(folder, "leaf").await;
    hook.set(Behaviour::Accepts);
    send(&agent, "temperature", &[20.0]).await;
    hook.check(&[RAISED, CLEARED].repeat(pair_count)).await;
}

#[tokio::test]
async fn rules_go_on_while_the_folder_is_gone_and_all_is_saved_once_it_is_back() {
    let parent = TempDir::new().unwrap();
    let folder = parent.path().join("state");
    let spoil = || fs::remove_dir_all(&folder).unwrap();
    check_outage(
        &folder,
        spoil,
        || fs::create_dir(&folder).unwrap(),
        "No such file",
    )
    .await;
}

/// A real file system of 4 MiB, which a test can fill.
struct SmallDisk(TempDir);

impl SmallDisk {
    fn mount() -> Self {
        let disk = SmallDisk(TempDir::new().unwrap());
        disk.mount_with(&["-t", "tmpfs", "-o", "size=4m", "tmpfs"]);
        disk
    }

    fn mount_with(&self, arguments: &[&str]) {
        let status = Command::new("mount")
            .args(arguments)
            .arg(self.0.path())
            .status();
        assert!(status.unwrap().success(), "mount needs root");
    }

    fn fill(&self) {
        fs::write(self.0.path().join("filler"), vec![1; 4 << 20]).unwrap_err();
    }

    fn make_room(&self) {
        fs::remove_file(self.0.path().join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        drop(
            Command::new("umount")
                .arg("--lazy")
                .arg(self.0.path())
                .status(),
        );
    }
}

#[tokio::test]
#[ignore = "needs root, to mount a tmpfs"]
async fn rules_go_on_while_the_disk_is_full_and_all_is_saved_once_there_is_room() {
    let disk = SmallDisk::mount();
    check_outage(
        disk.0.path(),
        || disk.fill(),
        || disk.make_room(),
        "No space left",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs root, to mount a tmpfs"]
async fn a_disk_that_a_sinks_queue_has_filled_is_used_again_once_the_sink_is_back() {
    let (disk, mut hook) = (SmallDisk::mount(), Hook::start(Behaviour::Fails).await);
    let agent = lone(disk.0.path(), &[hot_to(&hook)]).await;
    for start in (1_600_000_000..).step_by(1000).take(20) {
        flap(&agent, start, 500).await;
    }
    disk_trouble(&agent, true).await;
    disk.fill();
    hook.set(Behaviour::Accepts);
    hook.check(&[RAISED, CLEARED].repeat(10_000)).await;
    disk_trouble(&agent, false).await;
}

#[tokio::test]
#[ignore = "needs root, to mount a tmpfs"]
async fn an_agent_starts_from_a_disk_that_has_become_read_only() {
    let disk = SmallDisk::mount();
    let agent = lone(disk.0.path(), &[hot()]).await;
    send(&agent, "temperature", &[35.0]).await;
    agent.stop().await;
    disk.mount_with(&["-o", "remount,ro"]);
    let agent = start_in(disk.0.path(), "leaf").await;
    let mut events = Events::of(&agent).await;
    send(&agent, "temperature", &[20.0]).await;
    events
        .check(&["raised hot on leaf", "cleared hot on leaf"])
        .await;
    assert!(disk_trouble(&agent, true).await.contains("Read-only"));
    disk.mount_with(&["-o", "remount,rw"]);
    disk_trouble(&agent, false).await;
}

//! Tests agents that run with `--state` and are killed or stopped. Set `LEAFWARD_KILLS=200` for a
//! longer run.

use std::collections::HashSet;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::chain::{Chain, DELIVERIES, Setup, free_address, plant, wait_until};
use crate::process::{BINARY, Process, post};
use crate::sinks::webhook;

fn next_call(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let mut call = None;
    wait_until(|| {
        call = listener.accept().ok();
        call.is_some()
    });
    call.unwrap().0
}

#[test]
fn agents_killed_at_random_lose_no_event_and_raise_none_twice() {
    let kill_count = std::env::var("LEAFWARD_KILLS").map_or(12, |count| count.parse().unwrap());
    let mut chain = Chain::start([BINARY; 3], "complete");
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..kill_count {
        // A count of 0 lets some kills hit an agent that is still starting.
        chain.wait_for_readings([0, 10, 20, 40][random.usize(..4)]);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        let index = [0, 1, 2, 2][random.usize(..4)];
        let setup = if random.bool() {
            Setup::Manifests
        } else {
            Setup::SavedState
        };
        chain.restart(index, BINARY, setup);
    }
    chain.check_events();
}

#[test]
fn a_stopping_agent_notes_how_many_events_still_wait() {
    // This sink accepts connections, but never responds.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let folder = plant(&silent.local_addr().unwrap().to_string(), "complete");
    let run = Process::start(folder.path(), "run -f plant.yaml --state state");
    let address = run.gateway_address();
    assert!(post(&address, r#"{"sensor": "s0", "value": 1}"#).contains(" 200 "));
    // An agent calls a sink only after saving the event, so these calls show that the events are on
    // disk.
    let _calls = DELIVERIES.map(|_| next_call(&silent));
    drop(run);

    let mut command = Command::new(BINARY);
    command.envs([
        ("LEAFWARD_STATE", "state/cloud"),
        ("LEAFWARD_STOP_NOTE", "note"),
    ]);
    let agent = Process::start_as(command, folder.path(), "agent --name cloud --listen 0");
    agent.note_after("listens on");
    agent.terminate();
    assert_eq!(agent.finish().0, Some(0));
    let note = fs::read_to_string(folder.path().join("note")).unwrap();
    assert_eq!(note, r#"{"undeliveredEvents":2}"#);
}

#[test]
fn a_restarted_run_prints_the_events_that_waited_below_its_root() {
    let (sink, _events) = webhook();
    let folder = plant(&sink, "complete");
    let send = |process: &Process, marker: &str, value: u8| {
        let address = process.note_after(marker).replace("/v1/readings", "");
        let reading = json!({"sensor": "s0", "value": value}).to_string();
        assert!(post(&address, &reading).contains(" 200 "));
    };
    let start_run = || Process::start(folder.path(), "run -f plant.yaml --state state -o json");
    let run = start_run();
    send(&run, "POST readings to http://", 1);
    run.terminate();
    assert_eq!(run.finish().0, Some(0));

    let leaf = Process::start(
        folder.path(),
        "agent --name leaf --state state/leaf --listen 0",
    );
    send(&leaf, "listens on http://", 2);
    drop(leaf);

    let run = start_run();
    let kinds = (0..3 * DELIVERIES.len()).map(|_| {
        let event: Value = run.next_line().parse().unwrap();
        (event["event"] == "raised", event["values"]["n"].as_u64())
    });
    let expected = [(true, Some(1)), (false, Some(1)), (true, Some(2))];
    assert_eq!(HashSet::<_>::from_iter(kinds), HashSet::from(expected));
}

#[test]
#[ignore = "needs root, to give one process its own /etc/hosts"]
fn a_child_looks_up_its_parent_again_at_each_try() {
    let folder = plant(&webhook().0, "complete");
    let root = free_address(1);
    let (host, port) = root.split_once(':').unwrap();
    let old_host = free_address(2).split_once(':').unwrap().0.to_owned();
    let old = TcpListener::bind(format!("{old_host}:{port}")).unwrap();
    let name_as =
        |host: &str| fs::write(folder.path().join("hosts"), format!("{host} cloud.test\n"));
    name_as(&old_host).unwrap();
    let _cloud = Process::start(
        folder.path(),
        &format!("agent -f plant.yaml --name cloud --listen {root}"),
    );
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-c",
        r#"mount --bind hosts /etc/hosts && exec "$0" "$@""#,
        BINARY,
    ]);
    let arguments =
        format!("agent -f plant.yaml --name hub --listen 0 --parent http://cloud.test:{port}");
    let hub = Process::start_as(command, folder.path(), &arguments);
    hub.note_after("listens on");
    drop(next_call(&old));
    name_as(host).unwrap();
    hub.note_after("linked to the parent");
}

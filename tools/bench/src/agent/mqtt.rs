//! Measures one threshold rule over JSON messages from a real Mosquitto broker, against
//! `mosquitto_sub` printing the same messages.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::process::{Agent, LIMIT, free_port, temperature, threshold};
use crate::measure::{Process, ROUND_COUNT, drop_from_cache, medians, micros_each};
use crate::row::{Row, Target};

const MIB: f64 = 1_048_576.0;
const MESSAGES_PER_MILLISECOND: usize = 20;
const MESSAGE_COUNT: usize = 60_000;
const MESSAGES_PER_EVENT: usize = 100;
/// The time allowed for the broker to listen, a client to subscribe, or the last message to arrive.
const GRACE_PERIOD: Duration = Duration::from_millis(500);
/// An MQTT 3.1.1 CONNECT packet with a clean session, no keep-alive and no client id.
const CONNECT: &[u8] = b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0";

/// Starts Mosquitto, and returns it with its port.
pub fn start_broker(folder: &Path) -> anyhow::Result<(Process, u16)> {
    let (config, port) = (folder.join("mosquitto.conf"), free_port()?);
    let settings = format!("listener {port} 127.0.0.1\nallow_anonymous true\n");
    fs::write(&config, settings)?;
    let mut command = Command::new("mosquitto");
    let broker = Process::start(command.arg("-c").arg(config).stderr(Stdio::null()))?;
    sleep(GRACE_PERIOD);
    Ok((broker, port))
}

pub fn connect(port: u16) -> anyhow::Result<TcpStream> {
    let mut stream = TcpStream::connect(("127.0.0.1", port))?;
    stream.set_nodelay(true)?;
    stream.write_all(CONNECT)?;
    stream.read_exact(&mut [0; 4])?;
    Ok(stream)
}

/// Encodes a message of under 128 bytes, with QoS 0.
pub fn packet(topic: &str, payload: &str) -> anyhow::Result<Vec<u8>> {
    let length = i8::try_from(2 + topic.len() + payload.len())? as u8;
    let header = [0x30, length, 0, topic.len() as u8];
    Ok([&header, topic.as_bytes(), payload.as_bytes()].concat())
}

/// Publishes `MESSAGE_COUNT` messages at QoS 0, at a steady rate.
fn publish(port: u16) -> anyhow::Result<()> {
    let mut stream = connect(port)?;
    let started = Instant::now();
    for (millis, first) in (0..).zip((0..MESSAGE_COUNT).step_by(MESSAGES_PER_MILLISECOND)) {
        let mut packets = Vec::new();
        for number in first..first + MESSAGES_PER_MILLISECOND {
            let value = temperature(number, MESSAGES_PER_EVENT);
            let body = format!(
                "{{\"battery\":97,\"humidity\":48.5,\"linkquality\":120,\"temperature\":{value}}}"
            );
            packets.extend(packet("hall", &body)?);
        }
        sleep(Duration::from_millis(millis).saturating_sub(started.elapsed()));
        stream.write_all(&packets)?;
    }
    sleep(GRACE_PERIOD);
    Ok(())
}

async fn cost_micros(subscriber: &Process, port: u16) -> anyhow::Result<f64> {
    tokio::time::sleep(GRACE_PERIOD).await;
    let before = subscriber.cpu_time()?;
    tokio::task::spawn_blocking(move || publish(port)).await??;
    Ok(micros_each(subscriber.cpu_time()? - before, MESSAGE_COUNT))
}

fn crossing_count(printed: &str) -> anyhow::Result<usize> {
    let (mut was_hot, mut count) = (false, 0);
    for line in printed.lines() {
        let message: serde_json::Value = serde_json::from_str(line)?;
        let is_hot = message["temperature"].as_f64().context("no temperature")? > LIMIT;
        count += usize::from(std::mem::replace(&mut was_hot, is_hot) != is_hot);
    }
    Ok(count)
}

pub async fn mqtt(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let folder = tempfile::tempdir()?;
    let (_broker, port) = start_broker(folder.path())?;
    let printed = folder.path().join("printed");
    let manifests = threshold(&["gateway"], Some(&format!("mqtt://127.0.0.1:{port}")));
    let (mut rounds, mut resident_bytes, mut own_bytes) = (Vec::new(), 0.0_f64, 0.0_f64);
    drop_from_cache(binary)?;
    for _ in 0..ROUND_COUNT {
        let mut command = Command::new("mosquitto_sub");
        command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-t", "hall"]);
        let peer = Process::start(command.stdout(File::create(&printed)?))?;
        let theirs = cost_micros(&peer, port).await?;
        drop(peer);
        let printed = fs::read_to_string(&printed)?;
        ensure!(
            printed.lines().count() == MESSAGE_COUNT,
            "mosquitto_sub has missed messages"
        );

        let agent = Agent::start(binary, &manifests, "gateway", |command| command)?
            .settled()
            .await?;
        let mut events = agent.watch().await?;
        let (ours, ()) = tokio::try_join!(
            cost_micros(&agent.process, port),
            events.take(crossing_count(&printed)?)
        )?;
        resident_bytes = resident_bytes.max(agent.process.memory_bytes("VmRSS")?);
        own_bytes = own_bytes.max(agent.process.memory_bytes("RssAnon")?);
        rounds.push([ours, theirs]);
    }
    let work = "CPU for an MQTT message, beside mosquitto_sub";
    Ok(vec![
        Row::ratio(work, medians(&rounds), "µs", Target::AtMost(1.0)),
        Row::amount(
            "Resident memory meanwhile",
            resident_bytes / MIB,
            "MiB",
            Target::AtMost(15.0),
        ),
        Row::amount(
            "Of that, what is not pages of the program's files",
            own_bytes / MIB,
            "MiB",
            Target::None,
        ),
    ])
}

//! Feeds a node from a broker that sends again whatever was not acknowledged, through lost
//! connections and kills. A rule counts the readings, which shows one that is invented or lost.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{EventKind, Value};
use leafward_protocol::{MESSAGES_SAVED_WITHIN, MessageId, Strategy, Ticket};

use super::PlantedBug;
use crate::for_seeds;
use crate::network::{Network, Setup};
use crate::world::{World, rule, seconds, sensor};

const DOOR: &str = "door";
const IN_FLIGHT_MAX_MESSAGES: usize = 5;
const ACTION_COUNT: usize = 300;

enum ToNode {
    /// A message, and its DUP flag. The digest is also the payload.
    Message(MessageId, bool),
    PingResponse,
}

enum ToBroker {
    Ack(u16),
    Ping,
}

/// The packets on their way. All are lost with the connection.
#[derive(Default)]
struct Connection {
    to_node: VecDeque<ToNode>,
    /// A packet leaves the node only once the events before its ticket are on disk.
    to_broker: VecDeque<(Ticket, ToBroker)>,
    awaits_ping_response: bool,
}

#[derive(Default)]
struct Broker {
    queued_payloads: VecDeque<u64>,
    unacknowledged: Vec<MessageId>,
    /// Whether a message gets the lowest packet id that is free. Otherwise the ids count up.
    reuses_ids: bool,
    last_id: u16,
}

impl Broker {
    fn send_queued(&mut self, connection: &mut Connection) {
        while self.unacknowledged.len() < IN_FLIGHT_MAX_MESSAGES
            && let Some(digest) = self.queued_payloads.pop_front()
        {
            let first_id = if self.reuses_ids { 1 } else { self.last_id + 1 };
            let is_free = |id: &u16| self.unacknowledged.iter().all(|one| one.packet_id != *id);
            let packet_id = (first_id..u16::MAX).find(is_free).unwrap();
            let message = MessageId { packet_id, digest };
            self.last_id = packet_id;
            self.unacknowledged.push(message);
            connection
                .to_node
                .push_back(ToNode::Message(message, false));
        }
    }
}

struct Run {
    network: Network,
    /// The node that has the door.
    node: usize,
    /// Whether the rule runs on that node, and not on the root.
    is_local: bool,
    broker: Broker,
    connection: Option<Connection>,
    published_count: usize,
}

impl Run {
    fn start(rng: &mut Rng, planted_bug: Option<PlantedBug>) -> Run {
        let mut world = World::random(rng);
        let node = rng.usize(..world.parents.len());
        world.sensors = vec![(node, sensor(DOOR, DOOR, DOOR))];
        world.max_rules.clear();
        let pattern = "{ SELECT (COUNT(*) AS ?n) { ?o sosa:observedProperty :door } }";
        let mut count = rule("count", ":door :count ?n", pattern);
        count.source.window = Some(seconds(86_400));
        if rng.u8(..3) == 0 {
            count.strategy = Strategy::Central;
        }
        let setup = Setup {
            has_disks: true,
            planted_bug,
            ..Setup::default()
        };
        let network = Network::start_with(setup, &world, &[count], rng);
        let is_local = network.nodes[node].running_rules().count() == 1;
        Run {
            network,
            node,
            is_local,
            broker: Broker {
                reuses_ids: rng.u8(..4) == 0,
                ..Broker::default()
            },
            connection: None,
            published_count: 0,
        }
    }

    fn connect(&mut self) {
        let (now, host) = (self.network.now, &mut self.network.hosts[self.node]);
        host.redeliveries.handle_connected(true, now);
        let again = self.broker.unacknowledged.iter();
        self.connection = Some(Connection {
            to_node: again.map(|one| ToNode::Message(*one, true)).collect(),
            ..Connection::default()
        });
    }

    /// Does what the agent's MQTT source does with the next packet.
    fn work_on_node(&mut self) {
        let (now, node, network) = (self.network.now, self.node, &mut self.network);
        let Some(connection) = &mut self.connection else {
            return;
        };
        self.broker.send_queued(connection);
        let redeliveries = &mut network.hosts[node].redeliveries;
        let answer = match connection.to_node.pop_front() {
            Some(ToNode::Message(message, has_dup_flag)) => {
                if redeliveries.handle_message(message, has_dup_flag, now) {
                    network.read(DOOR, Value::Double(message.digest as f64));
                }
                ToBroker::Ack(message.packet_id)
            }
            Some(ToNode::PingResponse) => {
                connection.awaits_ping_response = false;
                return redeliveries.handle_ping_answered(now);
            }
            None if redeliveries.wants_ping(now) && !connection.awaits_ping_response => {
                connection.awaits_ping_response = true;
                redeliveries.handle_ping_sent();
                ToBroker::Ping
            }
            None => return,
        };
        connection
            .to_broker
            .push_back((network.nodes[node].ticket(), answer));
    }

    fn work_on_broker(&mut self) {
        let Some(connection) = &mut self.connection else {
            return;
        };
        let is_saved =
            |(ticket, _): &mut (Ticket, _)| self.network.nodes[self.node].has_saved(*ticket);
        match connection.to_broker.pop_front_if(is_saved) {
            Some((_, ToBroker::Ack(id))) => {
                self.broker.unacknowledged.retain(|one| one.packet_id != id)
            }
            Some((_, ToBroker::Ping)) => connection.to_node.push_back(ToNode::PingResponse),
            None => {}
        }
    }

    fn act(&mut self, rng: &mut Rng) {
        match rng.u8(..40) {
            0..=5 => {
                // With two payloads, most messages are genuine repeats of a recent one.
                self.broker.queued_payloads.push_back(rng.u64(..2));
                self.published_count += 1;
            }
            6..=19 => self.work_on_node(),
            20..=27 => self.work_on_broker(),
            28..=30 => self.network.deliver_some(),
            31 => self.network.delay(Duration::from_millis(rng.u64(..15_000))),
            32 => self.connection = None,
            33 | 34 => {
                if !self.is_local {
                    // A reading goes up before its commit, so the promise starts only after this.
                    self.network.wait(MESSAGES_SAVED_WITHIN);
                }
                self.connection = None;
                self.network.restart(self.node);
            }
            _ if self.connection.is_none() => self.connect(),
            _ => {}
        }
    }

    fn finish(&mut self) {
        self.connect();
        while !self.broker.queued_payloads.is_empty() || !self.broker.unacknowledged.is_empty() {
            self.work_on_node();
            self.network.settle();
            self.work_on_broker();
        }
        self.network.wait(seconds(40));
    }

    fn check(&self) {
        let raises = self
            .network
            .events
            .iter()
            .filter(|event| event.kind == EventKind::Raised);
        let counts = raises.map(|event| match event.conclusion.value("n") {
            Some(Value::Integer(count)) => *count as usize,
            other => panic!("the count is {other:?}"),
        });
        let (counted, published) = (counts.max().unwrap(), self.published_count);
        assert!(
            counted <= published,
            "a redelivery invented readings: {counted} of {published}"
        );
        // A reading that causes no event on its node is acknowledged before its commit. And a reused
        // id can make a new message look like a redelivery.
        if self.is_local && !self.broker.reuses_ids {
            assert!(
                counted == published,
                "messages were lost: {counted} of {published}"
            );
        }
    }
}

pub fn simulate(rng: &mut Rng, planted_bug: Option<PlantedBug>) {
    let mut run = Run::start(rng, planted_bug);
    (0..ACTION_COUNT).for_each(|_| run.act(rng));
    run.finish();
    run.check();
}

#[test]
fn each_message_from_a_broker_counts_once() {
    for_seeds(60, |rng| simulate(rng, None));
}

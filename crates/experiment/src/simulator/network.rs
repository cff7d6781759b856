//! The simulated links, and the connections that cross them.
//!
//! Hosts are known by their index, and a link by that of the host at its lower end.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Event;
use leafward_manifest::scenario::Link as LinkSettings;
use leafward_protocol::{DownFrame, Route, TraceContext, UpFrame, UplinkQuality};
use rustc_hash::FxHashMap;

use super::nanoseconds;
use crate::loss::retransmission_delay;
use crate::outcome::LinkUsage;

/// How much may queue on a slow path, beyond the bytes in flight. It stands for the sender's socket
/// buffer: when it is full, messages wait in the node.
const BUFFER_BYTES: u64 = 64 << 10;
const WINDOW_MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

/// What a host dials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Node(Route),
    Application,
}

impl Peer {
    pub const ALL: [Peer; 3] = [
        Peer::Node(Route::Parent),
        Peer::Node(Route::Root),
        Peer::Application,
    ];
}

/// The two ends of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub dialler: usize,
    pub peer: Peer,
    /// For the application, this is the host beside which it stands.
    pub listener: usize,
}

/// What one gRPC message holds. Only `Down` goes from the listener to the dialler.
pub enum Payload {
    Up(Vec<UpFrame>),
    Down(Vec<DownFrame>),
    Deliveries(Vec<(Event, TraceContext)>),
}

pub struct Packet {
    pub connection: ConnectionId,
    pub payload: Payload,
    pub size_bytes: u64,
    /// How many of its messages have readings or events.
    pub message_count: u64,
    pub sent_ns: i64,
}

pub struct Arrival {
    pub packet: Packet,
    pub ends: Ends,
    /// The sender had stopped for lack of room, and may go on.
    pub frees_sender: bool,
}

#[derive(Default)]
struct Link {
    latency: Duration,
    jitter: Duration,
    bits_per_second: Option<u64>,
    loss: f64,
    /// Outages may overlap.
    cut_count: u32,
    /// When the last message has been transmitted, upwards and downwards.
    busy_until_ns: [i64; 2],
    usage: LinkUsage,
}

/// One direction of one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Hop {
    link: usize,
    is_downwards: bool,
}

/// One direction of a connection.
struct Flow {
    /// Each hop, with the time at which the flow's last message leaves it. No message overtakes.
    hops: Vec<(Hop, i64)>,
    window_left_bytes: i64,
    random: fastrand::Rng,
}

struct Connection {
    ends: Ends,
    /// From the dialler, and back.
    flows: [Flow; 2],
}

pub struct Network {
    links: Vec<Link>,
    parents: Vec<Option<usize>>,
    connections: BTreeMap<ConnectionId, Connection>,
    connection_count: u64,
    /// When each packet reaches its next hop. Its serial number breaks ties.
    agenda: BinaryHeap<Reverse<(i64, u64)>>,
    /// By serial number: the packet, and how many hops it has crossed.
    packets: FxHashMap<u64, (Packet, usize)>,
    serial: u64,
    /// What the links of the root's children have carried upwards.
    root_bytes: u64,
}

impl Network {
    /// Takes each host's name, and the settings of its uplink if it has any.
    pub fn new<'a>(hosts: impl Iterator<Item = (&'a Arc<str>, Option<&'a LinkSettings>)>) -> Self {
        let link = |(name, settings): (&Arc<str>, Option<&LinkSettings>)| Link {
            latency: settings.map_or(Duration::ZERO, |link| link.latency),
            jitter: settings.map_or(Duration::ZERO, |link| link.jitter),
            bits_per_second: settings.and_then(|link| link.bandwidth_bits_per_second),
            loss: settings.map_or(0.0, |link| link.loss),
            usage: LinkUsage {
                node: name.clone(),
                ..LinkUsage::default()
            },
            ..Link::default()
        };
        let links: Vec<_> = hosts.map(link).collect();
        Network {
            parents: vec![None; links.len()],
            links,
            connections: BTreeMap::new(),
            connection_count: 0,
            agenda: BinaryHeap::new(),
            packets: FxHashMap::default(),
            serial: 0,
            root_bytes: 0,
        }
    }

    pub fn parent(&self, host: usize) -> Option<usize> {
        self.parents[host]
    }

    pub fn set_parent(&mut self, host: usize, parent: Option<usize>) {
        self.parents[host] = parent;
    }

    pub fn cut(&mut self, link: usize) {
        self.links[link].cut_count += 1;
        // The messages that had booked the link are lost with the cut.
        self.links[link].busy_until_ns = [0; 2];
    }

    pub fn repair(&mut self, link: usize) {
        self.links[link].cut_count -= 1;
    }

    pub fn is_cut(&self, link: usize) -> bool {
        self.links[link].cut_count > 0
    }

    /// Returns the hops from one host to another, which turn at their lowest common ancestor.
    fn path(&self, from: usize, to: usize) -> Vec<Hop> {
        let ancestry = |host| {
            Vec::from_iter(std::iter::successors(Some(host), |host| {
                self.parents[*host]
            }))
        };
        let (mut up, mut down) = (ancestry(from), ancestry(to));
        while up.last().is_some_and(|host| down.last() == Some(host)) {
            up.pop();
            down.pop();
        }
        let up = up.into_iter().map(|link| Hop {
            link,
            is_downwards: false,
        });
        let down = down.into_iter().rev().map(|link| Hop {
            link,
            is_downwards: true,
        });
        up.chain(down).collect()
    }

    pub fn is_cut_between(&self, from: usize, to: usize) -> bool {
        self.path(from, to).iter().any(|hop| self.is_cut(hop.link))
    }

    /// A real agent has to measure this. A simulated one is told.
    pub fn quality(&self, ends: Ends) -> UplinkQuality {
        let path = self.path(ends.dialler, ends.listener);
        let links = || path.iter().map(|hop| &self.links[hop.link]);
        let least_rate = links().filter_map(|link| link.bits_per_second).min();
        UplinkQuality {
            delay: Some(links().map(|link| link.latency).sum()),
            bits_per_second: least_rate.map(|rate| rate as f64),
        }
    }

    pub fn ends(&self, id: ConnectionId) -> Option<Ends> {
        Some(self.connections.get(&id)?.ends)
    }

    /// Opens a connection, unless its path is cut. `seed` decides its jitter and its losses.
    pub fn connect(&mut self, ends: Ends, seed: u64) -> Option<ConnectionId> {
        let forth = self.path(ends.dialler, ends.listener);
        if forth.iter().any(|hop| self.is_cut(hop.link)) {
            return None;
        }
        let links = || forth.iter().map(|hop| &self.links[hop.link]);
        let length: Duration = links().map(|link| link.latency + link.jitter).sum();
        let in_flight_bytes = |rate| (rate as f64 / 8.0 * length.as_secs_f64()) as u64;
        let least_rate = links().filter_map(|link| link.bits_per_second).min();
        let window_bytes = least_rate
            .map_or(u64::MAX, in_flight_bytes)
            .saturating_add(BUFFER_BYTES);
        let flow = |hops: Vec<Hop>, seed| Flow {
            hops: hops.into_iter().map(|hop| (hop, 0)).collect(),
            window_left_bytes: window_bytes.min(WINDOW_MAX_BYTES) as i64,
            random: fastrand::Rng::with_seed(seed),
        };
        let flows = [
            flow(forth, seed),
            flow(self.path(ends.listener, ends.dialler), !seed),
        ];
        self.connection_count += 1;
        let id = ConnectionId(self.connection_count);
        self.connections.insert(id, Connection { ends, flows });
        Some(id)
    }

    /// Closes a connection, which loses its packets. Returns its ends if it was open.
    pub fn close(&mut self, id: ConnectionId) -> Option<Ends> {
        Some(self.connections.remove(&id)?.ends)
    }

    /// Returns the connections of which `host` is an end. The application outlives its host.
    pub fn connections_of(&self, host: usize) -> Vec<ConnectionId> {
        self.select(|Connection { ends, .. }| {
            ends.dialler == host || (ends.listener == host && ends.peer != Peer::Application)
        })
    }

    pub fn connections_over(&self, link: usize) -> Vec<ConnectionId> {
        self.select(|one| one.flows[0].hops.iter().any(|(hop, _)| hop.link == link))
    }

    fn select(&self, is_wanted: impl Fn(&Connection) -> bool) -> Vec<ConnectionId> {
        let wanted = self.connections.iter().filter(|(_, one)| is_wanted(one));
        wanted.map(|(id, _)| *id).collect()
    }

    /// Whether the connection is open, and takes another packet from its dialler or its listener.
    pub fn has_room(&self, id: ConnectionId, is_reply: bool) -> bool {
        let connection = self.connections.get(&id);
        connection.is_some_and(|one| one.flows[usize::from(is_reply)].window_left_bytes > 0)
    }

    /// The packets of one flow must be sent in order of time.
    pub fn send(&mut self, packet: Packet) {
        if let Some(flow) = flow_of(&mut self.connections, &packet) {
            flow.window_left_bytes -= packet.size_bytes as i64;
            self.schedule(packet.sent_ns, packet, 0);
        }
    }

    fn schedule(&mut self, at_ns: i64, packet: Packet, hop_count: usize) {
        self.serial += 1;
        self.agenda.push(Reverse((at_ns, self.serial)));
        self.packets.insert(self.serial, (packet, hop_count));
    }

    /// Returns when [`advance`](Self::advance) has something to do.
    pub fn next_ns(&self) -> Option<i64> {
        self.agenda.peek().map(|Reverse((at_ns, _))| *at_ns)
    }

    /// Takes the earliest packet over its next hop. Returns it if it has none left.
    pub fn advance(&mut self) -> Option<Arrival> {
        let Reverse((now_ns, serial)) = self.agenda.pop()?;
        let (packet, hop_count) = self.packets.remove(&serial)?;
        let flow = flow_of(&mut self.connections, &packet)?;
        let Some((hop, exit_ns)) = flow.hops.get_mut(hop_count) else {
            let frees_sender = flow.window_left_bytes <= 0;
            flow.window_left_bytes += packet.size_bytes as i64;
            let ends = self.connections.get(&packet.connection)?.ends;
            return Some(Arrival {
                packet,
                ends,
                frees_sender,
            });
        };
        let link = &mut self.links[hop.link];
        *exit_ns = link
            .carry(&packet, hop.is_downwards, now_ns, &mut flow.random)
            .max(*exit_ns);
        let parent = self.parents[hop.link];
        if !hop.is_downwards && parent.is_some_and(|parent| self.parents[parent].is_none()) {
            self.root_bytes += packet.size_bytes;
        }
        let exit_ns = *exit_ns;
        self.schedule(exit_ns, packet, hop_count + 1);
        None
    }

    pub fn root_bytes(&self) -> u64 {
        self.root_bytes
    }

    pub fn reset_usage(&mut self) {
        self.root_bytes = 0;
        for Link { usage, .. } in &mut self.links {
            *usage = LinkUsage {
                node: usage.node.clone(),
                ..LinkUsage::default()
            };
        }
    }

    pub fn usage(&self) -> Vec<LinkUsage> {
        let links = self.links.iter().zip(&self.parents);
        links
            .filter(|(_, parent)| parent.is_some())
            .map(|(link, _)| link.usage.clone())
            .collect()
    }
}

fn flow_of<'a>(
    connections: &'a mut BTreeMap<ConnectionId, Connection>,
    packet: &Packet,
) -> Option<&'a mut Flow> {
    let is_reply = matches!(packet.payload, Payload::Down(_));
    Some(&mut connections.get_mut(&packet.connection)?.flows[usize::from(is_reply)])
}

impl Link {
    /// Transmits a packet, first come, first served. Returns when it reaches the far end.
    fn carry(
        &mut self,
        packet: &Packet,
        is_downwards: bool,
        now_ns: i64,
        random: &mut fastrand::Rng,
    ) -> i64 {
        let usage = &mut self.usage;
        let (bytes, messages) = if is_downwards {
            (&mut usage.down_bytes, &mut usage.down_messages)
        } else {
            (&mut usage.up_bytes, &mut usage.up_messages)
        };
        *bytes += packet.size_bytes;
        *messages += packet.message_count;
        let length_ns = |rate| u128::from(packet.size_bytes) * 8_000_000_000 / u128::from(rate);
        let busy_until_ns = &mut self.busy_until_ns[usize::from(is_downwards)];
        *busy_until_ns =
            now_ns.max(*busy_until_ns) + self.bits_per_second.map_or(0, length_ns) as i64;
        let jitter_ns = nanoseconds(self.jitter);
        let latency_ns = (nanoseconds(self.latency) + random.i64(-jitter_ns..=jitter_ns)).max(0);
        let retransmissions =
            retransmission_delay(self.loss, packet.size_bytes, self.latency, random);
        *busy_until_ns + latency_ns + nanoseconds(retransmissions)
    }
}

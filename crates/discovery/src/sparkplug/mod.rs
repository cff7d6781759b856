//! Sparkplug B, in which an edge node and each of its devices list their metrics in a birth.

pub(crate) mod payload;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use leafward_engine::Time;
use prost::Message as _;

use crate::convention::{
    Channel, Convention, DeviceFacts, Findings, Group, Key, Relevance, Update, device_and_field,
};
use crate::{Delivery, Message, Problem, Publication, Weight};
use payload::{BOOLEAN, Metric, Payload, time_of, value_type};

const NAMESPACE: &str = "spBv1.0";
const SESSION_METRIC: &str = "bdSeq";
const REBIRTH_METRIC: &str = "Node Control/Rebirth";
/// The least time between two requests to one edge node.
const REBIRTH_PAUSE: Duration = Duration::from_secs(5);
const EDGE_NODES_MAX: usize = 10_000;
const METRICS_OF_BIRTH_MAX: usize = 20_000;

pub(crate) struct Sparkplug {
    group: Option<String>,
    requests_rebirth: bool,
    /// By `GROUP/NODE`.
    edge_nodes: HashMap<String, EdgeNode>,
}

#[derive(Default)]
struct EdgeNode {
    /// The `bdSeq` of the last birth, which ties a death to its connection.
    session: Option<u64>,
    /// The `seq` that the next message should have, if that is known.
    next_seq: Option<u8>,
    /// By device id. The edge node's own birth has the empty one.
    births: BTreeMap<String, Birth>,
    /// When a birth was last asked for, unless one has come since.
    asked_at: Option<Time>,
    is_unreadable: bool,
}

#[derive(Default)]
struct Birth {
    /// The key and the datatype of each metric that is a sensor, by its name.
    metrics: BTreeMap<String, (Key, u32)>,
    /// The names of all metrics, whether or not they are sensors.
    names: HashSet<String>,
    aliases: HashMap<u64, String>,
    is_dead: bool,
}

struct Topic<'a> {
    group: &'a str,
    kind: &'a str,
    node: &'a str,
    device: &'a str,
}

impl Topic<'_> {
    fn edge_id(&self) -> String {
        format!("{}/{}", self.group, self.node)
    }
}

fn decode(message: &Message) -> Result<Payload, String> {
    Payload::decode(&*message.payload).map_err(|_| "the payload is not Sparkplug B".into())
}

fn session_of(payload: &Payload) -> Option<u64> {
    let mut metrics = payload.metrics.iter();
    metrics
        .find(|metric| metric.name.as_deref() == Some(SESSION_METRIC))?
        .integer()
}

/// Lists the metrics with their names, and each member of a template's instance in place of it.
/// Returns false if an alias is unknown.
fn flatten<'a>(
    metrics: &'a [Metric],
    parent: &str,
    aliases: &HashMap<u64, String>,
    flat: &mut Vec<(String, &'a Metric)>,
) -> bool {
    let mut is_complete = true;
    for metric in metrics {
        let own = metric.name.as_ref().filter(|name| !name.is_empty());
        let name = own.map(|name| format!("{parent}{name}"));
        match (
            name.or_else(|| aliases.get(&metric.alias?).cloned()),
            &metric.template_value,
        ) {
            (None, _) => is_complete = false,
            (Some(_), Some(template)) if template.is_definition => {}
            (Some(name), Some(instance)) => {
                flat.push((name.clone(), metric));
                is_complete &= flatten(&instance.metrics, &format!("{name}/"), aliases, flat);
            }
            (Some(name), None) => flat.push((name, metric)),
        }
    }
    is_complete
}

impl Birth {
    fn new(topic: &Topic<'_>, payload: &Payload, group: &mut Group) -> Result<Self, String> {
        let (mut birth, mut flat) = (Birth::default(), Vec::new());
        let device = if topic.device.is_empty() {
            topic.node
        } else {
            topic.device
        };
        if !flatten(&payload.metrics, "", &HashMap::new(), &mut flat) {
            group.problems.push(Problem::new(
                device,
                "a metric in its birth has no name",
                Weight::Ongoing,
            ));
        }
        if flat.len() > METRICS_OF_BIRTH_MAX {
            return Err(format!("it has more than {METRICS_OF_BIRTH_MAX} metrics"));
        }
        for (name, metric) in flat {
            birth.names.insert(name.clone());
            birth
                .aliases
                .extend(metric.alias.map(|alias| (alias, name.clone())));
            let is_control =
                name.starts_with("Node Control/") || name.starts_with("Device Control/");
            if is_control || name == SESSION_METRIC || metric.template_value.is_some() {
                continue;
            }
            let datatype = metric.datatype.unwrap_or_default();
            let Some(value_type) = value_type(datatype) else {
                let cause =
                    format!("no sensor can hold a value of Sparkplug's datatype {datatype}");
                group.problems.push(Problem::new(
                    &format!("{device}/{name}"),
                    cause,
                    Weight::Remark,
                ));
                continue;
            };
            let mut names = device_and_field(device, &name);
            names.extend([
                ("group".into(), topic.group.into()),
                ("node".into(), topic.node.into()),
            ]);
            let channel = Channel {
                names,
                value_type,
                unit: metric.unit(),
                device: DeviceFacts {
                    label: Some(device.into()),
                    ..DeviceFacts::default()
                },
                ..Channel::default()
            };
            let key = Key::from(format!("{} {name}", group.id));
            group.channels.push((key.clone(), channel));
            birth.metrics.insert(name, (key, datatype));
        }
        Ok(birth)
    }

    /// Returns false if a metric is not in the birth.
    ///
    /// A metric's newest value counts from its arrival. A birth repeats the time of a value's last
    /// change, which may be before a death, and the value would then never be current.
    fn read(&self, payload: &Payload, arrival: Time, found: &mut Findings) -> bool {
        let mut flat = Vec::new();
        let is_complete = flatten(&payload.metrics, "", &self.aliases, &mut flat);
        let stamp = |metric: &Metric| metric.timestamp.or(payload.timestamp).map(time_of);
        let mut newest = HashMap::<&str, Option<Time>>::new();
        for (name, metric) in flat.iter().filter(|(_, metric)| !metric.is_historical) {
            let time = newest.entry(name).or_default();
            *time = stamp(metric).max(*time);
        }
        for (name, metric) in &flat {
            let Some((key, datatype)) = self.metrics.get(name) else {
                continue;
            };
            let newest = newest.get(name.as_str()).copied().flatten();
            let time = match (stamp(metric), newest) {
                (Some(time), _) if metric.is_historical => time.min(arrival),
                (Some(time), Some(newest)) => arrival - newest.since(time),
                _ => arrival,
            };
            let update = match metric.value(*datatype) {
                None => Update::Unreadable("the value is not of the datatype in its birth".into()),
                Some(value) if !value.is_null() => Update::Value(value, Some(time)),
                Some(_) if time == arrival => Update::End,
                Some(_) => continue,
            };
            found.updates.push((key.clone(), update));
        }
        is_complete && flat.iter().all(|(name, _)| self.names.contains(name))
    }

    fn die(&mut self, found: &mut Findings) {
        self.is_dead = true;
        let keys = self.metrics.values().map(|(key, _)| key.clone());
        found.updates.extend(keys.map(|key| (key, Update::End)));
    }
}

impl EdgeNode {
    /// Returns whether the message is the one that was expected next.
    fn follows(&mut self, payload: &Payload) -> bool {
        let seq = payload.seq.map(|seq| seq as u8);
        let expected = std::mem::replace(&mut self.next_seq, seq.map(|seq| seq.wrapping_add(1)));
        seq.is_none() || seq == expected
    }

    /// Asks for the births, unless that was done a moment ago.
    fn ask(&mut self, topic: &Topic<'_>, now: Time, found: &mut Findings) {
        if self
            .asked_at
            .is_some_and(|time| time <= now && now < time + REBIRTH_PAUSE)
        {
            return;
        }
        self.asked_at = Some(now);
        let timestamp = u64::try_from(now.as_micros() / 1000).ok();
        let metric = Metric {
            name: Some(REBIRTH_METRIC.into()),
            timestamp,
            datatype: Some(BOOLEAN),
            boolean_value: Some(true),
            ..Metric::default()
        };
        let payload = Payload {
            timestamp,
            metrics: vec![metric],
            seq: None,
        };
        found.publications.push(Publication {
            topic: format!("{NAMESPACE}/{}/NCMD/{}", topic.group, topic.node),
            payload: payload.encode_to_vec(),
        });
    }

    fn set_unreadable(&mut self, is_unreadable: bool, topic: &Topic<'_>, found: &mut Findings) {
        if std::mem::replace(&mut self.is_unreadable, is_unreadable) != is_unreadable {
            let cause = "the edge node's data cannot be read until it repeats its births";
            let problem = Problem::new(&topic.edge_id(), cause, Weight::Ongoing);
            found.groups.push(Group {
                id: topic.edge_id(),
                channels: Vec::new(),
                problems: Vec::from_iter(is_unreadable.then_some(problem)),
            });
        }
    }
}

impl Sparkplug {
    pub fn new(group: Option<String>, requests_rebirth: bool) -> Self {
        Sparkplug {
            group,
            requests_rebirth,
            edge_nodes: HashMap::new(),
        }
    }

    fn parse<'a>(&self, topic: &'a str) -> Option<Topic<'a>> {
        let mut levels = topic.strip_prefix(NAMESPACE)?.strip_prefix('/')?.split('/');
        let (group, kind, node) = (levels.next()?, levels.next()?, levels.next()?);
        let device = levels.next().unwrap_or_default();
        let is_valid = levels.next().is_none()
            && kind.starts_with(if device.is_empty() { 'N' } else { 'D' })
            && self.group.as_ref().is_none_or(|wanted| wanted == group);
        is_valid.then_some(Topic {
            group,
            kind,
            node,
            device,
        })
    }

    fn edge_node(&mut self, topic: &Topic<'_>) -> Result<&mut EdgeNode, String> {
        let id = topic.edge_id();
        if self.edge_nodes.len() >= EDGE_NODES_MAX && !self.edge_nodes.contains_key(&id) {
            return Err(format!(
                "the node has reached its limit of {EDGE_NODES_MAX} edge nodes"
            ));
        }
        Ok(self.edge_nodes.entry(id).or_default())
    }

    fn take(
        &mut self,
        topic: &Topic<'_>,
        message: &Message,
        found: &mut Findings,
    ) -> Result<(), String> {
        let (payload, requests_rebirth) = (decode(message)?, self.requests_rebirth);
        let edge = self.edge_node(topic)?;
        if topic.kind == "NDEATH" {
            // The will of an earlier connection may come after the new birth. Some edge nodes give
            // the number of their next connection when they leave.
            let sessions = session_of(&payload).zip(edge.session);
            if sessions.is_none_or(|(died, born)| died.wrapping_sub(born) as u8 <= 1) {
                edge.births.values_mut().for_each(|birth| birth.die(found));
            }
            return Ok(());
        }
        let is_in_order = edge.follows(&payload);
        let is_read = match edge.births.get_mut(topic.device) {
            birth if topic.kind == "DDEATH" => {
                birth.into_iter().for_each(|birth| birth.die(found));
                true
            }
            birth => birth
                .is_some_and(|birth| !birth.is_dead && birth.read(&payload, message.time, found)),
        };
        // It is normal to join in the middle of a session, so the first request gets time to work.
        let is_overdue = edge
            .asked_at
            .is_some_and(|time| time + REBIRTH_PAUSE <= message.time);
        if !is_read && (is_overdue || !requests_rebirth) {
            edge.set_unreadable(true, topic, found);
        }
        if requests_rebirth && !(is_read && is_in_order) {
            edge.ask(topic, message.time, found);
        }
        Ok(())
    }
}

impl Convention for Sparkplug {
    fn filters(&self) -> Vec<String> {
        vec![format!(
            "{NAMESPACE}/{}/#",
            self.group.as_deref().unwrap_or("+")
        )]
    }

    fn is_announcement(&self, topic: &str) -> bool {
        self.parse(topic)
            .is_some_and(|topic| matches!(topic.kind, "NBIRTH" | "DBIRTH"))
    }

    fn announce(&mut self, message: &Message, found: &mut Findings) -> Result<(), String> {
        let topic = self
            .parse(&message.topic)
            .ok_or("the topic is not Sparkplug B's")?;
        let (payload, requests_rebirth) = (decode(message)?, self.requests_rebirth);
        let mut group = Group {
            id: message.topic.to_string(),
            ..Group::default()
        };
        let birth = Birth::new(&topic, &payload, &mut group)?;
        let edge = self.edge_node(&topic)?;
        found.groups.push(group);
        if message.payload.is_empty() {
            edge.births.remove(topic.device);
            return Ok(());
        }
        let (session, is_live) = (session_of(&payload), message.delivery == Delivery::Live);
        let is_own = topic.device.is_empty();
        if is_live {
            let is_in_order = edge.follows(&payload);
            if is_own {
                // A new connection means that the last one has died, even if that was not heard.
                let devices = edge.births.iter_mut().filter(|(id, _)| !id.is_empty());
                let is_new = edge.session.is_some() && edge.session != session;
                devices
                    .filter(|_| is_new)
                    .for_each(|(_, birth)| birth.die(found));
                edge.asked_at = None;
            } else if requests_rebirth && !is_in_order {
                edge.ask(&topic, message.time, found);
            }
            edge.set_unreadable(false, &topic, found);
        }
        if is_own {
            edge.session = session;
        }
        birth.read(&payload, message.time, found);
        edge.births.insert(topic.device.to_owned(), birth);
        Ok(())
    }

    fn read(&mut self, message: &Message, found: &mut Findings) -> Relevance {
        let is_read =
            |topic: &Topic<'_>| matches!(topic.kind, "NDATA" | "DDATA" | "NDEATH" | "DDEATH");
        let Some(topic) = self.parse(&message.topic).filter(is_read) else {
            return Relevance::Foreign;
        };
        if message.delivery != Delivery::Repeated
            && let Err(cause) = self.take(&topic, message, found)
        {
            found.errors.push((message.topic.to_string(), cause));
        }
        Relevance::Spent
    }
}

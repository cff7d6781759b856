//! Zigbee2MQTT, whose bridge lists every device with the values that it exposes.

use std::collections::{BTreeMap, HashSet};

use leafward_engine::ValueType;
use serde_json::Value as Json;

use crate::convention::{
    Channel, Convention, DeviceFacts, Findings, Group, Key, Relevance, Update, device_and_field,
};
use crate::message::{below, name_in, pointer_to, scalar_text};
use crate::{Delivery, Listing, Message, Problem, Weight};

/// The bit of an expose's `access` which says that the value is in the device's state.
const PUBLISHED: u64 = 1;

pub(crate) struct Zigbee2Mqtt {
    base: String,
    /// By friendly name, which is also the rest of the device's topic.
    devices: BTreeMap<String, Device>,
    is_bridge_online: Option<bool>,
}

#[derive(Default)]
struct Device {
    values: Vec<Exposed>,
    is_online: Option<bool>,
}

struct Exposed {
    key: Key,
    pointer: String,
    on_and_off: Option<[String; 2]>,
}

/// Collects the values of one device.
struct Walk<'a> {
    name: &'a str,
    address: &'a str,
    topic: String,
    facts: DeviceFacts,
    pointers: HashSet<String>,
    values: Vec<Exposed>,
    group: &'a mut Group,
}

impl Walk<'_> {
    /// `parent` has the JSON pointer and the field name of the composite that holds the exposes.
    fn visit(&mut self, exposes: &Json, parent: (&str, &str)) {
        for expose in exposes.as_array().into_iter().flatten() {
            // A light, a switch or the like only groups its features.
            let Some(property) = expose["property"].as_str() else {
                self.visit(&expose["features"], parent);
                continue;
            };
            if expose["access"]
                .as_u64()
                .is_some_and(|access| access & PUBLISHED == 0)
            {
                continue;
            }
            let pointer = pointer_to(parent.0, property);
            let field = match parent.1 {
                "" => property.to_owned(),
                start => format!("{start}_{property}"),
            };
            let are_numbers =
                |values: &Vec<Json>| !values.is_empty() && values.iter().all(Json::is_number);
            let value_type = match expose["type"].as_str().unwrap_or_default() {
                "composite" => {
                    self.visit(&expose["features"], (&pointer, &field));
                    continue;
                }
                "numeric" => ValueType::Number,
                "binary" => ValueType::Boolean,
                "enum" if expose["values"].as_array().is_some_and(are_numbers) => ValueType::Number,
                "enum" | "text" => ValueType::String,
                other => {
                    let subject = format!("{}/{field}", self.name);
                    let cause = format!("no sensor can hold a value of the type `{other}`");
                    self.group
                        .problems
                        .push(Problem::new(&subject, cause, Weight::Remark));
                    continue;
                }
            };
            if self.pointers.insert(pointer.clone()) {
                self.add(expose, pointer, &field, value_type);
            }
        }
    }

    fn add(&mut self, expose: &Json, pointer: String, field: &str, value_type: ValueType) {
        // A JSON boolean stays as it is. `contact` is "on" when it is false, but true means contact.
        let text = |name: &str| scalar_text(&expose[name]).filter(|_| !expose[name].is_boolean());
        let on_and_off = text("value_on")
            .zip(text("value_off"))
            .map(<[String; 2]>::from);
        let key = Key::from(format!("{}{pointer}", self.address));
        let listing = Listing {
            topic: self.topic.clone(),
            value: pointer.clone(),
            on_and_off: on_and_off.clone(),
            conditions: Vec::new(),
        };
        let channel = Channel {
            names: device_and_field(self.name, field),
            value_type,
            unit: name_in(&expose["unit"]),
            device: self.facts.clone(),
            max_age: None,
            filters: vec![self.topic.clone(), format!("{}/availability", self.topic)],
            listing: Some(listing),
        };
        self.group.channels.push((key.clone(), channel));
        self.values.push(Exposed {
            key,
            pointer,
            on_and_off,
        });
    }
}

impl Exposed {
    fn read(&self, state: &Json) -> Option<Update> {
        let value = state.pointer(&self.pointer)?;
        // The bridge empties an `action` once it is over, and has null for what it does not know.
        if value.is_null() || value.as_str() == Some("") {
            return Some(Update::End);
        }
        let text = scalar_text(value);
        let place = (self.on_and_off.iter().flatten()).position(|one| Some(one) == text.as_ref());
        let value = place.map_or_else(|| value.clone(), |place| Json::Bool(place == 0));
        Some(Update::Value(value, None))
    }
}

/// Reads `online`, `offline` or `{"state": …}` into `status`. Returns whether it says offline.
fn read_availability(message: &Message, status: &mut Option<bool>, found: &mut Findings) -> bool {
    if message.payload.is_empty() || (message.delivery == Delivery::Repeated && status.is_some()) {
        return false;
    }
    let json = message.json().unwrap_or_default();
    let text = json["state"]
        .as_str()
        .or(json.as_str())
        .or(message.text().ok());
    match text.unwrap_or_default().to_ascii_lowercase().as_str() {
        "online" => *status = Some(true),
        "offline" => *status = Some(false),
        _ => {
            let cause = "the payload is neither `online` nor `offline`".to_owned();
            found.errors.push((message.topic.to_string(), cause));
            return false;
        }
    }
    *status == Some(false)
}

impl Device {
    fn end(&self, found: &mut Findings) {
        let keys = self.values.iter().map(|value| value.key.clone());
        found.updates.extend(keys.map(|key| (key, Update::End)));
    }
}

impl Zigbee2Mqtt {
    pub fn new(base: String) -> Self {
        Zigbee2Mqtt {
            base,
            devices: BTreeMap::new(),
            is_bridge_online: None,
        }
    }
}

impl Convention for Zigbee2Mqtt {
    fn filters(&self) -> Vec<String> {
        vec![format!("{}/#", self.base)]
    }

    fn is_announcement(&self, topic: &str) -> bool {
        below(&self.base, topic) == Some("bridge/devices")
    }

    fn announce(&mut self, message: &Message, found: &mut Findings) -> Result<(), String> {
        let listed = match message.json()? {
            Json::Null => Vec::new(),
            Json::Array(listed) => listed,
            _ => return Err("the payload is not a list of devices".into()),
        };
        let (before, mut group) = (std::mem::take(&mut self.devices), Group::default());
        for (index, device) in listed.iter().enumerate() {
            if device["type"] == "Coordinator" || device["disabled"] == true {
                continue;
            }
            let Some(name) = name_in(&device["friendly_name"]) else {
                let cause = format!("device {} of the list has no friendly_name", index + 1);
                group
                    .problems
                    .push(Problem::new(&message.topic, cause, Weight::Ongoing));
                continue;
            };
            let definition = &device["definition"];
            if !definition["exposes"].is_array() {
                let cause =
                    "Zigbee2MQTT does not support the device, or has not finished its interview";
                group
                    .problems
                    .push(Problem::new(&name, cause, Weight::Remark));
            }
            let mut walk = Walk {
                name: &name,
                address: device["ieee_address"].as_str().unwrap_or(&name),
                topic: format!("{}/{name}", self.base),
                facts: DeviceFacts {
                    label: Some(name.clone()),
                    model: name_in(&definition["model"]),
                    manufacturer: name_in(&definition["vendor"]),
                    area: None,
                },
                pointers: HashSet::new(),
                values: Vec::new(),
                group: &mut group,
            };
            walk.visit(&definition["exposes"], ("", ""));
            let (values, is_online) =
                (walk.values, before.get(&name).and_then(|old| old.is_online));
            self.devices.insert(name, Device { values, is_online });
        }
        found.groups.push(group);
        Ok(())
    }

    fn read(&mut self, message: &Message, found: &mut Findings) -> Relevance {
        let Some(rest) = below(&self.base, &message.topic) else {
            return Relevance::Foreign;
        };
        if rest == "bridge/state" {
            if read_availability(message, &mut self.is_bridge_online, found) {
                self.devices.values().for_each(|device| device.end(found));
            }
            return Relevance::Spent;
        }
        if let Some(device) = self.devices.get(rest) {
            let is_offline = [device.is_online, self.is_bridge_online].contains(&Some(false));
            match message.json() {
                Ok(_) if is_offline && message.delivery != Delivery::Live => {}
                Ok(state) => {
                    let read = |value: &Exposed| Some((value.key.clone(), value.read(&state)?));
                    found.updates.extend(device.values.iter().filter_map(read));
                }
                Err(cause) => found.errors.push((message.topic.to_string(), cause)),
            }
            return Relevance::Known;
        }
        let name = rest.strip_suffix("/availability");
        if let Some(device) = name.and_then(|name| self.devices.get_mut(name)) {
            if read_availability(message, &mut device.is_online, found) {
                device.end(found);
            }
            return Relevance::Known;
        }
        let is_command = rest
            .split('/')
            .any(|level| level == "set" || level == "get");
        if is_command || rest.starts_with("bridge/") {
            Relevance::Foreign
        } else {
            Relevance::Early
        }
    }
}

//! Reads the configuration of one entity, or of a device with all its entities.

use std::time::Duration;

use leafward_engine::ValueType;
use serde_json::{Map, Value as Json};

use super::template;
use crate::convention::DeviceFacts;
use crate::message::{name_in, scalar_text};

const TOPIC_MAX_BYTES: usize = 1024;
const AVAILABILITY_MAX_TOPICS: usize = 16;

/// The abbreviations of the options that matter here.
const ABBREVIATIONS: [(&str, &str); 37] = [
    ("avty", "availability"),
    ("avty_mode", "availability_mode"),
    ("avty_t", "availability_topic"),
    ("avty_tpl", "availability_template"),
    ("cmps", "components"),
    ("cns", "connections"),
    ("curr_hum_t", "current_humidity_topic"),
    ("curr_hum_tpl", "current_humidity_template"),
    ("curr_temp_t", "current_temperature_topic"),
    ("curr_temp_tpl", "current_temperature_template"),
    ("dev", "device"),
    ("dev_cla", "device_class"),
    ("exp_aft", "expire_after"),
    ("ids", "identifiers"),
    ("mdl", "model"),
    ("mf", "manufacturer"),
    ("migr_discvry", "migrate_discovery"),
    ("off_dly", "off_delay"),
    ("p", "platform"),
    ("pl_avail", "payload_available"),
    ("pl_not_avail", "payload_not_available"),
    ("pl_off", "payload_off"),
    ("pl_on", "payload_on"),
    ("pos_t", "position_topic"),
    ("pos_tpl", "position_template"),
    ("sa", "suggested_area"),
    ("stat_cla", "state_class"),
    ("stat_off", "state_off"),
    ("stat_on", "state_on"),
    ("stat_t", "state_topic"),
    ("stat_tpl", "state_template"),
    ("stat_val_tpl", "state_value_template"),
    ("sug_dsp_prc", "suggested_display_precision"),
    ("t", "topic"),
    ("temp_unit", "temperature_unit"),
    ("unit_of_meas", "unit_of_measurement"),
    ("val_tpl", "value_template"),
];

/// What one announcement says.
#[derive(Default)]
pub(super) struct Announced {
    /// Announcements with the same id are of one device. It is the name of a device that has none.
    pub device_id: String,
    pub facts: DeviceFacts,
    pub entities: Vec<Entity>,
    /// The object ids of the entities that cannot be read, each with the cause.
    pub errors: Vec<(String, String)>,
    /// The object ids of the entities of a kind that no sensor can hold, each with the platform.
    pub skipped: Vec<(String, String)>,
}

/// One value of an entity. Most entities have just one.
pub(super) struct Entity {
    pub object_id: String,
    pub class: Option<String>,
    pub topic: String,
    pub template: Option<String>,
    pub value_type: ValueType,
    pub on_and_off: Option<[String; 2]>,
    pub unit: Option<String>,
    pub max_age: Option<Duration>,
    pub availability: Vec<Availability>,
    pub mode: AvailabilityMode,
}

#[derive(Clone)]
pub(super) struct Availability {
    pub topic: String,
    pub template: Option<String>,
    pub online: String,
    pub offline: String,
}

#[derive(Clone, Copy)]
pub(super) enum AvailabilityMode {
    All,
    Any,
    Latest,
}

/// An object of options, each under its full name.
#[derive(Clone, Default)]
struct Options(Map<String, Json>);

impl Options {
    fn of(value: &Json) -> Self {
        let expand = |(key, value): (&String, &Json)| {
            let pair = ABBREVIATIONS.iter().find(|(short, _)| short == key);
            (
                pair.map_or(key.as_str(), |(_, full)| full).to_owned(),
                value.clone(),
            )
        };
        Options(
            value
                .as_object()
                .into_iter()
                .flatten()
                .map(expand)
                .collect(),
        )
    }

    fn get(&self, name: &str) -> &Json {
        self.0.get(name).unwrap_or(&Json::Null)
    }

    fn text(&self, name: &str) -> Option<String> {
        name_in(self.get(name))
    }

    /// Returns the first of these options that is set, or else the default.
    fn payload(&self, names: &[&str], default: &str) -> String {
        let given = names.iter().find_map(|name| scalar_text(self.get(name)));
        given.unwrap_or_else(|| default.to_owned())
    }

    fn template(&self, names: &[&str]) -> Result<Option<String>, String> {
        let Some((name, text)) = names.iter().find_map(|name| Some((name, self.text(name)?)))
        else {
            return Ok(None);
        };
        template::check(&text).map_err(|cause| format!("its {name} cannot be read: {cause}"))?;
        Ok(Some(text))
    }

    /// A broker hangs up on a client that subscribes to a malformed filter, so it is checked here.
    fn topic(&self, name: &str, base: Option<&str>) -> Result<Option<String>, String> {
        let Some(mut topic) = self.text(name) else {
            return Ok(None);
        };
        if let Some(base) = base {
            if let Some(rest) = topic.strip_prefix('~') {
                topic = format!("{base}{rest}");
            } else if let Some(start) = topic.strip_suffix('~') {
                topic = format!("{start}{base}");
            }
        }
        let last = topic.matches('/').count();
        let is_misplaced = |(index, level): (usize, &str)| {
            level.contains(['+', '#']) && level != "+" && (level, index) != ("#", last)
        };
        let is_forbidden = |c: char| {
            c.is_control() || ('\u{fdd0}'..='\u{fdef}').contains(&c) || c as u32 & 0xfffe == 0xfffe
        };
        // Mosquitto takes at most 200 levels.
        let is_valid = (1..=TOPIC_MAX_BYTES).contains(&topic.len())
            && last < 100
            && !topic.starts_with("$share")
            && !topic.contains(is_forbidden)
            && !topic.split('/').enumerate().any(is_misplaced);
        is_valid
            .then_some(Some(topic))
            .ok_or(format!("its {name} is not a valid topic"))
    }
}

/// `levels` are those of the topic between the prefix and `config`.
pub(super) fn parse(levels: &[&str], payload: &Json) -> Result<Announced, String> {
    let (platform, object_id) = (levels[0], levels[levels.len() - 1]);
    let options = Options::of(payload);
    // An entity that migrates to its device's announcement returns with that.
    if payload.is_null() || options.get("migrate_discovery") == true {
        return Ok(Announced::default());
    }
    if !payload.is_object() {
        return Err("the payload is not a JSON object".into());
    }
    let device = Options::of(options.get("device"));
    let identifiers = device.get("identifiers");
    let id = (name_in(identifiers).or_else(|| name_in(&identifiers[0])))
        .or_else(|| name_in(&device.get("connections")[0][1]))
        .or_else(|| device.text("name"))
        .unwrap_or_else(|| levels[1].to_owned());
    let mut announced = Announced {
        device_id: id,
        facts: DeviceFacts {
            label: device.text("name"),
            model: device.text("model"),
            manufacturer: device.text("manufacturer"),
            area: device.text("suggested_area"),
        },
        ..Announced::default()
    };
    if platform != "device" {
        announced.add(platform, object_id, &options);
        return Ok(announced);
    }
    let mut shared = options.clone();
    let components = shared.0.remove("components").unwrap_or_default();
    shared.0.remove("device");
    for (object_id, component) in components.as_object().ok_or("it has no `components`")? {
        let mut own = Options::of(component);
        // A component with nothing but its platform is being removed.
        if own.0.keys().all(|key| key == "platform") {
            continue;
        }
        let has_availability = ["availability", "availability_topic"]
            .iter()
            .any(|it| own.0.contains_key(*it));
        for (key, value) in &shared.0 {
            if !(has_availability && key.starts_with("availability")) {
                own.0.entry(key).or_insert_with(|| value.clone());
            }
        }
        match own.text("platform") {
            Some(platform) => announced.add(&platform, object_id, &own),
            None => announced
                .errors
                .push((object_id.clone(), "it has no `platform`".into())),
        }
    }
    Ok(announced)
}

impl Announced {
    fn add(&mut self, platform: &str, object_id: &str, options: &Options) {
        match entities(platform, object_id, options) {
            Ok(found) if found.is_empty() => self.skipped.push((object_id.into(), platform.into())),
            Ok(found) => self.entities.extend(found),
            Err(cause) => self.errors.push((object_id.into(), cause)),
        }
    }
}

fn state_type(platform: &str, options: &Options) -> Option<ValueType> {
    let class = options.text("device_class");
    let is_measured = [
        "unit_of_measurement",
        "state_class",
        "suggested_display_precision",
    ]
    .iter()
    .any(|name| options.text(name).is_some());
    Some(match (platform, class.as_deref()) {
        ("sensor", Some("date" | "enum" | "timestamp")) => ValueType::String,
        ("sensor", None) if !is_measured => ValueType::String,
        ("sensor" | "number", _) => ValueType::Number,
        ("binary_sensor" | "switch" | "light" | "fan" | "siren" | "humidifier", _) => {
            ValueType::Boolean
        }
        (
            "select"
            | "text"
            | "lock"
            | "cover"
            | "valve"
            | "device_tracker"
            | "alarm_control_panel",
            _,
        ) => ValueType::String,
        _ => return None,
    })
}

fn entities(platform: &str, object_id: &str, options: &Options) -> Result<Vec<Entity>, String> {
    let base = options.text("~");
    let topic = |name: &str| options.topic(name, base.as_deref());
    let availability = availability(options, base.as_deref())?;
    let seconds = |name: &str| {
        let seconds = options
            .text(name)?
            .parse::<u32>()
            .ok()
            .filter(|seconds| *seconds > 0)?;
        Some(Duration::from_secs(seconds.into()))
    };
    let number = |object_id: String, topic, template| Entity {
        object_id,
        class: None,
        topic,
        template,
        value_type: ValueType::Number,
        on_and_off: None,
        unit: None,
        max_age: seconds("expire_after"),
        availability: availability.clone(),
        mode: match options.get("availability_mode").as_str() {
            Some("all") => AvailabilityMode::All,
            Some("any") => AvailabilityMode::Any,
            _ => AvailabilityMode::Latest,
        },
    };
    let mut found = Vec::new();
    match (state_type(platform, options), topic("state_topic")?) {
        (Some(value_type), Some(topic)) => {
            let mut template =
                options.template(&["state_value_template", "state_template", "value_template"])?;
            if platform == "light" && options.get("schema") == "json" {
                template = Some("{{ value_json.state }}".into());
            }
            let on_and_off = [
                options.payload(&["state_on", "payload_on"], "ON"),
                options.payload(&["state_off", "payload_off"], "OFF"),
            ];
            found.push(Entity {
                class: options.text("device_class"),
                value_type,
                on_and_off: (value_type == ValueType::Boolean).then_some(on_and_off),
                unit: options.text("unit_of_measurement"),
                // Such a sensor never says that it is off, so its reading must end by itself.
                max_age: seconds("off_delay").or(seconds("expire_after")),
                ..number(object_id.into(), topic, template)
            });
        }
        (Some(_), None) if platform.ends_with("sensor") => {
            return Err("it has no state_topic".into());
        }
        _ => {}
    }
    let degrees = options
        .text("temperature_unit")
        .map(|unit| format!("°{unit}"));
    for (name, unit) in [
        ("current_temperature", degrees),
        ("current_humidity", Some("%".into())),
        ("position", None),
    ] {
        if let Some(topic) = topic(&format!("{name}_topic"))? {
            let template = options.template(&[&format!("{name}_template")])?;
            found.push(Entity {
                unit,
                ..number(format!("{object_id}_{name}"), topic, template)
            });
        }
    }
    Ok(found)
}

fn availability(options: &Options, base: Option<&str>) -> Result<Vec<Availability>, String> {
    let listed = match options.get("availability") {
        Json::Array(list) => &list[..],
        Json::Null => &[],
        single => std::slice::from_ref(single),
    };
    if listed.len() > AVAILABILITY_MAX_TOPICS {
        return Err(format!(
            "it has more than {AVAILABILITY_MAX_TOPICS} availability topics"
        ));
    }
    let mut found = Vec::new();
    let mut add = |own: &Options, topic: &str, template: &str| {
        if let Some(topic) = own.topic(topic, base)? {
            found.push(Availability {
                topic,
                template: own.template(&[template])?,
                online: own.payload(&["payload_available"], "online"),
                offline: own.payload(&["payload_not_available"], "offline"),
            });
        }
        Ok::<_, String>(())
    };
    add(options, "availability_topic", "availability_template")?;
    for one in listed {
        add(&Options::of(one), "topic", "value_template")?;
    }
    Ok(found)
}

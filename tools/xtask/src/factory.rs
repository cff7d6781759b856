//! Generates the factories of the EDR paper's section 6, and a recording for the smallest.

use std::path::PathBuf;

const FOLDER: &str = "examples/factory/paper";
const NOTICE: &str =
    "Written by `cargo xtask generate` from tools/xtask/src/factory.rs. Do not edit.";
const MACHINE_CLASSES: [&str; 2] = ["f:SparkMachine", "f:TemperatureSensitiveMachine"];
const RECORDED_SECONDS: usize = 12;
const RECORDING_START_MILLIS: usize = 1_773_036_000_000;
const SEED: u64 = 7;

/// A kind of sensor, and the range of its recorded values.
#[derive(Clone, Copy)]
struct SensorKind {
    /// The suffix of the sensors' names.
    name: &'static str,
    property: &'static str,
    /// `None` for a boolean.
    range: Option<(f64, f64)>,
}

const fn kind(name: &'static str, property: &'static str, range: Option<(f64, f64)>) -> SensorKind {
    SensorKind {
        name,
        property,
        range,
    }
}

const PRESENCE: SensorKind = kind("presence", "presence", None);
const LUMINOSITY: SensorKind = kind("luminosity", "luminosity", Some((100.0, 600.0)));
const PARTICLES: SensorKind = kind("particles", "particleLevel", Some((5.0, 35.0)));
const TEMPERATURE: SensorKind = kind("temperature", "temperature", Some((2.0, 8.0)));
const SUPERVISOR: SensorKind = kind("supervisor", "supervisorPresence", None);
const WEARABLE: SensorKind = kind("wearable", "wearableNearby", None);
const CONVEYOR_ACTIVITY: SensorKind = kind("active", "conveyorActivity", None);
const CONVEYOR_SPEED: SensorKind = kind("speed", "conveyorSpeed", Some((0.5, 1.2)));
const MACHINE_ACTIVITY: SensorKind = kind("active", "machineActivity", None);
const MACHINE_SPEED: SensorKind = kind("speed", "machineSpeed", Some((0.9, 1.6)));
const QUALITY: SensorKind = kind("quality", "productQuality", Some((98.2, 100.0)));

/// The depth at which each kind's sensors are attached, in d0 to d4.
const STATION_DEPTHS: [(SensorKind, [usize; 5]); 4] = [
    (PRESENCE, [0, 0, 1, 1, 3]),
    (LUMINOSITY, [0, 1, 1, 1, 3]),
    (PARTICLES, [0, 1, 1, 3, 3]),
    (TEMPERATURE, [0, 1, 1, 3, 3]),
];
const CONVEYOR_DEPTHS: [(SensorKind, [usize; 5]); 2] = [
    (CONVEYOR_ACTIVITY, [0, 1, 1, 1, 3]),
    (CONVEYOR_SPEED, [0, 0, 0, 1, 3]),
];
const MACHINE_DEPTHS: [(SensorKind, [usize; 5]); 3] = [
    (MACHINE_ACTIVITY, [0, 1, 1, 3, 3]),
    (MACHINE_SPEED, [0, 0, 0, 3, 3]),
    (QUALITY, [0, 0, 0, 3, 3]),
];

pub fn files() -> Vec<(PathBuf, String)> {
    let path = |name: String| PathBuf::from(FOLDER).join(name);
    let scaled = (0..3).map(|index| (format!("s{index}"), scaled(index + 1)));
    let distributed = (0..5).map(|index| (format!("d{index}"), distributed(index)));
    let mut files = vec![(path("s0.csv".into()), self::scaled(1).recording())];
    let mut all = format!(
        "# {NOTICE}\n# All of the EDR paper's topologies, each under its own name, for a sweep over them.\n"
    );
    for (name, factory) in scaled.chain(distributed) {
        let alone = format!("# {NOTICE}\n{}", factory.manifest(&name, "factory"));
        files.push((path(format!("{name}.yaml")), alone));
        all += &format!("---\n{}", factory.manifest(&name, &name));
    }
    files.push((path("trees.yaml".into()), all));
    files
}

fn scaled(floor_count: usize) -> Factory {
    let mut factory = Factory::new();
    for f in 1..=floor_count {
        let (floor, post) = factory.add_floor(f);
        for kind in [PRESENCE, LUMINOSITY, PARTICLES, TEMPERATURE] {
            factory.add_sensor(&floor, &floor, kind);
        }
        factory.add_sensor(&floor, &post, SUPERVISOR);
        for c in 1..=2 {
            let conveyor = factory.add_conveyor(f, c);
            for kind in [CONVEYOR_ACTIVITY, CONVEYOR_SPEED, WEARABLE] {
                factory.add_sensor(&conveyor, &conveyor, kind);
            }
            for m in 1..=2 {
                let machine = factory.add_machine(f, c, m);
                for kind in [MACHINE_ACTIVITY, MACHINE_SPEED, QUALITY] {
                    factory.add_sensor(&machine, &machine, kind);
                }
            }
        }
    }
    factory
}

/// Builds the topology d`index`. Each machine has a station with its own sensors for air and light,
/// because otherwise no rule could be placed as low as a machine.
fn distributed(index: usize) -> Factory {
    let mut factory = Factory::new();
    let (floor, _) = factory.add_floor(1);
    for c in 1..=2 {
        let conveyor = factory.add_conveyor(1, c);
        let drive = format!("drive1{c}");
        factory.add_node(&drive, &conveyor);
        for (kind, depths) in CONVEYOR_DEPTHS {
            let path = [ROOT, &floor, &conveyor, &drive];
            factory.add_sensor(path[depths[index]], &conveyor, kind);
        }
        for m in 1..=2 {
            let machine = factory.add_machine(1, c, m);
            let station = format!("station1{c}{m}");
            factory.context.push(format!(
                "f:{station} a f:Location . f:{machine} f:locatedIn f:{station} . \
                 f:{conveyor} f:locatedIn f:{station} ."
            ));
            let path = [ROOT, &floor, &conveyor, &machine];
            for (kind, depths) in STATION_DEPTHS {
                factory.add_sensor(path[depths[index]], &station, kind);
            }
            for (kind, depths) in MACHINE_DEPTHS {
                factory.add_sensor(path[depths[index]], &machine, kind);
            }
        }
    }
    factory
}

const ROOT: &str = "datacenter";

struct Factory {
    context: Vec<String>,
    /// Each node except the root, with its parent.
    nodes: Vec<(String, String)>,
    sensors: Vec<Sensor>,
}

struct Sensor {
    name: String,
    node: String,
    feature: String,
    kind: SensorKind,
}

impl Factory {
    fn new() -> Self {
        Factory {
            context: Vec::new(),
            nodes: Vec::new(),
            sensors: Vec::new(),
        }
    }

    fn add_node(&mut self, name: &str, parent: &str) {
        self.nodes.push((name.to_owned(), parent.to_owned()));
    }

    fn add_sensor(&mut self, node: &str, feature: &str, kind: SensorKind) {
        self.sensors.push(Sensor {
            name: format!("{feature}-{}", kind.name),
            node: node.to_owned(),
            feature: feature.to_owned(),
            kind,
        });
    }

    /// Returns the names of the floor and of its supervisor's post.
    fn add_floor(&mut self, f: usize) -> (String, String) {
        let (floor, post) = (format!("floor{f}"), format!("post{f}"));
        self.add_node(&floor, ROOT);
        self.context.push(format!(
            "f:{floor} a f:Location . f:{post} a f:SupervisorPost ."
        ));
        (floor, post)
    }

    fn add_conveyor(&mut self, f: usize, c: usize) -> String {
        let name = format!("conveyor{f}{c}");
        self.add_node(&name, &format!("floor{f}"));
        self.context.push(format!(
            "f:{name} a f:Conveyor ; f:locatedIn f:floor{f} . f:post{f} f:supervises f:{name} ."
        ));
        name
    }

    fn add_machine(&mut self, f: usize, c: usize, m: usize) -> String {
        let (name, class) = (format!("machine{f}{c}{m}"), MACHINE_CLASSES[m - 1]);
        self.add_node(&name, &format!("conveyor{f}{c}"));
        self.context.push(format!(
            "f:{name} a f:Machine, {class} ; f:onConveyor f:conveyor{f}{c} ; f:locatedIn f:floor{f} ."
        ));
        name
    }

    fn manifest(&self, name: &str, object_name: &str) -> String {
        let count = 1 + self.nodes.len() + self.sensors.len();
        let mut text = format!(
            "# The EDR paper's topology {name}: {count} nodes, sensors included.\n\
             apiVersion: leafward.dev/v1alpha1\nkind: Topology\nmetadata:\n  name: {object_name}\nspec:\n  \
             prefixes:\n    f: \"https://example.org/factory#\"\n  context: |\n"
        );
        text.extend(self.context.iter().map(|line| format!("    {line}\n")));
        text += &format!("  nodes:\n    - name: {ROOT}\n{}", self.sensor_list(ROOT));
        for (node, parent) in &self.nodes {
            text += &format!(
                "    - name: {node}\n      parent: {parent}\n{}",
                self.sensor_list(node)
            );
        }
        text
    }

    fn sensor_list(&self, node: &str) -> String {
        let lines: String = self.sensors.iter().filter(|sensor| sensor.node == node)
            .map(|Sensor { name, feature, kind, .. }| {
                let value_type = kind.range.map_or(", type: boolean", |_| "");
                format!(
                    "        - {{name: {name}, feature: \"f:{feature}\", property: \"f:{}\"{value_type}}}\n",
                    kind.property
                )
            })
            .collect();
        if lines.is_empty() {
            lines
        } else {
            format!("      sensors:\n{lines}")
        }
    }

    /// Returns a recording in the paper's CSV layout. The random generator is written out here, so
    /// that no update of a library can change the file.
    fn recording(&self) -> String {
        let mut state = SEED;
        let mut text = "chrono,name,value\n".to_owned();
        for second in 0..RECORDED_SECONDS {
            for Sensor { name, kind, .. } in &self.sensors {
                state = state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1);
                let share = (state >> 40) as f64 / f64::from(1 << 24);
                let value = match kind.range {
                    Some((low, high)) => format!("{:.2}", low + share * (high - low)),
                    None => u8::from(share < 0.6).to_string(),
                };
                text += &format!(
                    "{},{name},{value}\n",
                    RECORDING_START_MILLIS + second * 1000
                );
            }
        }
        text
    }
}

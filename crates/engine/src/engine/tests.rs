//! Tests that the limits on work and memory stop only the rule that exceeds them, and not for good.

use super::*;
use crate::EventKind;
use crate::{Language, RuleSource, Sensor, Value, ValueType, analyze};

const SENSOR_COUNT: usize = 60;
const PRODUCT: &str =
    "?a <urn:t> ?t . ?b <urn:t> ?u . ?c <urn:t> ?v . ?d <urn:t> ?w FILTER(?t + ?u + ?v + ?w < 0)";
/// Looks at every pair of readings in the window.
const RISE: &str =
    "?o sosa:hasFeatureOfInterest ?a ; sosa:hasSimpleResult ?v ; sosa:resultTime ?t .
    ?p sosa:hasFeatureOfInterest ?a ; sosa:hasSimpleResult ?w ; sosa:resultTime ?u .
    FILTER(?w - ?v > 5 && ?u > ?t)";

fn source(name: &str, language: Language, text: String) -> RuleSource {
    RuleSource {
        name: name.into(),
        version: 1,
        language,
        text,
        prefixes: Arc::default(),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: Some(Duration::from_secs(3600)),
    }
}

fn sparql(name: &str, body: &str) -> RuleSource {
    let text = format!("CONSTRUCT {{ ?a a <urn:{name}> }} WHERE {{ {body} }}");
    source(name, Language::Sparql, text)
}

/// An engine with a small budget, which runs the rule `costly` beside the simple rule `plain`.
struct Bench {
    engine: Engine,
    sensors: Vec<Arc<Sensor>>,
    now: Time,
    events: Vec<Event>,
}

impl Bench {
    fn new(costly: RuleSource) -> Self {
        let sensor = |index: usize| Sensor {
            name: format!("s{index}").into(),
            feature: Value::iri(format!("urn:s{index}")),
            property: Value::iri("urn:t"),
            value_type: ValueType::Number,
            max_age: None,
            missing: Vec::new(),
            confined_to: None,
            facts: Vec::new(),
            decoding: None,
        };
        let mut bench = Bench {
            engine: Engine::new("n".into()),
            sensors: (0..SENSOR_COUNT).map(sensor).map(Arc::new).collect(),
            now: Time::default(),
            events: Vec::new(),
        };
        bench.engine.reserve_rows = 100_000;
        let hour = |sensor: &Arc<Sensor>| (sensor.name.clone(), Duration::from_secs(3600));
        let histories = bench.sensors.iter().map(hour).collect();
        bench.engine.keep_readings(&histories, |_| false);
        bench.assign(costly);
        bench.assign(sparql("plain", "?a <urn:t> ?t FILTER(?t > 0)"));
        bench
    }

    fn assign(&mut self, source: RuleSource) {
        let (context, rule) = (Arc::default(), Rule::parse(source).unwrap());
        let influence = analyze(&context, &self.sensors, &[&rule]).remove(0);
        let assignment = influence.ok().unwrap().assignment;
        self.engine.assign(assignment, &context, self.now).unwrap();
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
        self.engine.catch_up(self.now, &mut self.events);
        self.engine.step(self.now, &mut self.events);
    }

    fn read(&mut self, sensor: usize, value: f64) {
        self.wait(1);
        let reading = Reading {
            sensor: self.sensors[sensor].name.clone(),
            time: self.now,
            value: Value::Double(value),
        };
        self.engine.push_reading(&reading, self.now);
        self.engine.step(self.now, &mut self.events);
    }

    /// Gives the sensors a reading each millisecond, in turn. Returns why `costly` has stopped.
    fn read_all(&mut self, reading_count: usize) -> Option<&str> {
        for count in 0..reading_count {
            self.read(count % SENSOR_COUNT, 1.0 + count as f64);
        }
        assert_eq!(self.engine.raised_by("plain").count(), SENSOR_COUNT);
        self.engine.failure("costly")
    }

    /// Gives the first sensor readings between 20 and 21.
    fn fill_window(&mut self, reading_count: usize) {
        (0..reading_count).for_each(|count| self.read(0, 20.0 + count as f64 / 1e4));
    }

    fn run_jobs(&mut self) {
        while self.engine.is_behind() {
            if let Some(mut job) = self.engine.poll_job() {
                job.run();
                self.engine.handle_job(job);
            }
            self.wait(1);
        }
    }

    fn costly_events(&self) -> Vec<(EventKind, Time)> {
        let is_costly = |event: &&Event| &*event.conclusion.rule == "costly";
        let events = self.events.iter().filter(is_costly);
        events.map(|event| (event.kind, event.time)).collect()
    }

    fn trouble(&self) -> RuleTrouble {
        let troubles: Vec<_> = self.engine.troubles().collect();
        assert_eq!((troubles.len(), &**troubles[0].0), (1, "costly"));
        troubles[0].1.clone()
    }
}

#[test]
fn a_runaway_rule_is_stopped_and_the_others_go_on() {
    // With a LIMIT, the rule is evaluated in full.
    let limited = format!("{{ SELECT ?a {{ {PRODUCT} }} LIMIT 1 }}");
    for body in [PRODUCT, &limited] {
        let mut bench = Bench::new(sparql("costly", body));
        assert!(bench.read_all(SENSOR_COUNT).unwrap().contains("budget"));
        assert!(bench.trouble().is_ongoing);
    }
}

#[test]
fn a_shacl_rule_that_runs_whole_is_charged_to_the_budget() {
    // The second rule reads what the first infers, so the two cannot be translated to one query.
    let shapes = r#"<urn:S> sh:targetSubjectsOf <urn:t> ;
        sh:rule [ a sh:SPARQLRule ; sh:order 1 ; sh:construct """CONSTRUCT { $this a <urn:Low> }
            WHERE { $this <urn:t> ?t . ?b <urn:t> ?u . ?c <urn:t> ?v FILTER(?t + ?u + ?v < 0) }""" ] ,
        [ a sh:SPARQLRule ; sh:order 2 ; sh:construct
            "CONSTRUCT { $this a <urn:Bad> } WHERE { $this a <urn:Low> }" ] ."#;
    let costly = source("costly", Language::Shacl, shapes.into());
    let parsed = Rule::parse(costly.clone()).unwrap();
    assert!(parsed.shacl.unwrap().obstacle.is_some());
    let mut bench = Bench::new(costly);
    assert!(bench.read_all(SENSOR_COUNT).unwrap().contains("budget"));
}

#[test]
fn a_rule_of_moderate_cost_runs_for_good() {
    let pairs = "?a <urn:t> ?t . ?b <urn:t> ?u FILTER(?t + ?u < 0)";
    assert_eq!(Bench::new(sparql("costly", pairs)).read_all(1000), None);
}

#[test]
fn a_rule_that_ran_well_loads_its_whole_window_after_an_edit() {
    let mut bench = Bench::new(sparql("costly", RISE));
    bench.fill_window(500);
    bench.assign(RuleSource {
        version: 2,
        ..sparql("costly", RISE)
    });
    bench.read(0, 40.0);
    assert_eq!(bench.engine.troubles().count(), 0);
    assert_eq!(bench.costly_events(), [(EventKind::Raised, bench.now)]);
}

#[test]
fn a_stopped_rule_keeps_its_conclusions_and_comes_back_by_itself() {
    let mut bench = Bench::new(sparql("costly", &PRODUCT.replace("< 0", "= 4")));
    assert!(bench.read_all(SENSOR_COUNT).is_some());
    bench.wait(10_000);
    assert_eq!(bench.trouble().stop_count, 4, "after 1, 2 and 4 seconds");
    assert_eq!(bench.engine.raised_by("costly").count(), 1);

    for sensor in bench.sensors.clone() {
        bench.engine.withdraw_sensor(&sensor.name);
    }
    bench.read(1, 1.0);
    assert_eq!(bench.costly_events().len(), 1);
    bench.wait(10_000);
    let kinds: Vec<_> = bench.costly_events().iter().map(|one| one.0).collect();
    assert_eq!(kinds[1..], [EventKind::Cleared, EventKind::Raised]);
    assert!(!bench.trouble().is_ongoing);
    assert_eq!(bench.engine.failure("costly"), None);
}

#[test]
fn a_long_step_waits_for_a_worker_while_the_other_rules_go_on() {
    let mut bench = Bench::new(sparql("costly", RISE));
    bench.fill_window(300);
    bench.engine.use_workers(100);
    bench.read(0, 40.0);
    let jump = bench.now;
    bench.read(1, 1.0);
    assert_eq!(bench.engine.raised_by("plain").count(), 2);
    assert_eq!(bench.costly_events(), []);

    bench.wait(11_000);
    assert!(bench.trouble().description.contains("behind"));
    bench.run_jobs();
    assert_eq!(bench.costly_events(), [(EventKind::Raised, jump)]);
    assert_eq!(bench.engine.troubles().count(), 0);
}

#[test]
fn the_job_of_a_rule_that_was_edited_meanwhile_is_dropped() {
    let mut bench = Bench::new(sparql("costly", RISE));
    bench.fill_window(300);
    bench.engine.use_workers(100);
    bench.read(0, 40.0);
    let mut outdated = bench.engine.poll_job().unwrap();
    bench.assign(sparql("costly", &RISE.replace("> 5", "> 50")));
    bench.wait(1);
    outdated.run();
    bench.engine.handle_job(outdated);
    bench.run_jobs();
    assert_eq!(bench.costly_events(), []);
}

#[test]
fn the_largest_rule_is_stopped_when_memory_is_full() {
    let mut bench = Bench::new(sparql("costly", RISE));
    bench.engine.limit_memory(200_000);
    bench.fill_window(400);
    assert!(bench.read_all(SENSOR_COUNT).unwrap().contains("memory"));
    assert!(bench.trouble().is_ongoing && bench.engine.memory_bytes() < 200_000);
}

#[test]
fn a_full_store_shortens_its_longest_series_and_says_so() {
    let mut bench = Bench::new(sparql("costly", "?a <urn:t> 0"));
    bench.engine.limit_memory(4 * 3600);
    bench.fill_window(150);
    (0..20).for_each(|_| bench.read(1, 1.0));
    let hour = Duration::from_secs(3600);
    let [long, short] = [0, 1].map(|index| {
        let name = &bench.sensors[index].name;
        bench.engine.kept_readings(name, hour, bench.now).len() as u64
    });
    let overflow = bench.engine.window_overflow();
    assert_eq!((long + overflow.dropped_count, short), (150, 20));
    assert!(overflow.is_ongoing && (70..=82).contains(&long), "{long}");

    bench.wait(3_600_000);
    (0..40).for_each(|_| bench.read(2, 1.0));
    let is_ongoing = false;
    let expected = WindowOverflow {
        is_ongoing,
        ..overflow
    };
    assert_eq!(bench.engine.window_overflow(), expected);
}

use leafward_manifest::Inputs;

use super::*;

const TREE: &str = "
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: 'https://example.org/f#'}
  nodes:
    - {name: cloud}
    - {name: east, parent: cloud, sensors: [{name: heat, feature: f:a, property: f:heat}]}
    - {name: west, parent: cloud}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: trial}
";

fn schedules(entry: &str, events: &str) -> Vec<Schedule> {
    let folder = tempfile::tempdir().unwrap();
    let spec = format!(
        "spec: {{topology: plant, duration: 10s, workload: [{{sensor: heat, {entry}}}], events: [{events}]}}"
    );
    std::fs::write(folder.path().join("m.yaml"), format!("{TREE}{spec}")).unwrap();
    let loaded = leafward_manifest::load(&Inputs::new(vec![folder.path().into()]));
    assert_eq!(loaded.diagnostics, []);
    let point = &loaded.scenarios[0].1.points[0];
    plan(&point.scenario, &point.topology, &mut Vec::new()).unwrap()
}

fn steps(entry: &str) -> Vec<Step> {
    schedules(entry, "")[0].steps().collect()
}

fn numbers(steps: &[Step]) -> Vec<f64> {
    let number = |step: &Step| match step.readings[0].1 {
        Value::Double(number) => number,
        _ => unreachable!(),
    };
    steps.iter().map(number).collect()
}

fn differences(numbers: &[f64]) -> Vec<f64> {
    numbers.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// With 10,000 numbers, the tolerance is over three standard errors.
#[track_caller]
fn check_moments(numbers: &[f64], mean: f64, stddev: f64) {
    let count = numbers.len() as f64;
    let found_mean = numbers.iter().sum::<f64>() / count;
    let squares = numbers.iter().map(|number| (number - found_mean).powi(2));
    let found_stddev = (squares.sum::<f64>() / count).sqrt();
    let error = (found_mean - mean).abs().max((found_stddev - stddev).abs());
    assert!(error < 0.05 * stddev, "{found_mean} and {found_stddev}");
}

#[test]
fn poisson_arrivals_and_normal_values_have_their_moments_and_a_fixed_digest() {
    let steps = steps("every: 1ms, arrivals: poisson, normal: {mean: 20, stddev: 2}");
    let times = Vec::from_iter(steps.iter().map(|step| step.due.as_micros() as f64));
    check_moments(&differences(&times), 1000.0, 1000.0);
    check_moments(&numbers(&steps), 20.0, 2.0);
    let mut digest = Digest::default();
    steps.iter().for_each(|step| digest.add(step));
    // Later releases and other machines must generate the same readings.
    assert_eq!(format!("{:016x}", digest.hash), "612f99876425a0e1");
}

#[test]
fn a_walk_takes_normal_steps_and_is_reflected_at_its_bounds() {
    let free = numbers(&steps("every: 1ms, walk: {start: 7, step: 0.5}"));
    assert_eq!(free[0], 7.0);
    check_moments(&differences(&free), 0.0, 0.5);
    // Reflection, unlike clamping, spreads the values evenly.
    let bounded = numbers(&steps(
        "every: 1ms, walk: {start: 7, step: 5, min: 6, max: 8}",
    ));
    assert!(bounded.iter().all(|number| 6.0 < *number && *number < 8.0));
    check_moments(&bounded, 7.0, 2.0 / 12_f64.sqrt());
}

#[test]
fn a_sensors_readings_go_to_its_node_of_the_moment_unless_that_is_down_or_absent() {
    let entry = "every: 1s, walk: {start: 0, step: 1}";
    let events = "{at: 1s, kill: east, for: 1s}, {at: 3s, moveSensor: heat, to: west}, \
                  {at: 3s, kill: east, for: 2s}, {at: 4s, leave: west}, {at: 6s, join: west}, \
                  {at: 7s, unplug: heat, for: 2s}, {at: 8s, moveSensor: heat, to: east}";
    let all = steps(entry);
    let [east, west] = &schedules(entry, events)[..] else {
        panic!("two nodes should have readings");
    };
    let of_seconds = |seconds: &[usize]| Vec::from_iter(seconds.iter().map(|at| all[*at].clone()));
    assert_eq!(Vec::from_iter(east.steps()), of_seconds(&[0, 2, 9]));
    assert_eq!(Vec::from_iter(west.steps()), of_seconds(&[3, 6]));
}

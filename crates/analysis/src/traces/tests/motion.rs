//! Compares the links computed from crossing times with distances measured at single instants.

use fastrand::Rng;

use super::*;

type Path = Vec<[f64; 3]>;

/// Returns waypoints on a coarse grid, so that jumps, stops and distances that equal a range are
/// common.
fn random_path(rng: &mut Rng) -> Path {
    let mut path = vec![[0.0, 0.0, 0.0]];
    for number in 0..rng.usize(2..12) {
        let [seconds, x, y] = path[path.len() - 1];
        let mut place = || f64::from(rng.u8(..12) * 5);
        let next = [place(), place()];
        let [x, y] = if rng.u8(..4) == 0 { [x, y] } else { next };
        path.push([
            seconds + f64::from(rng.u8(..6)) * number.min(1) as f64,
            x,
            y,
        ]);
    }
    path
}

fn place_at(path: &Path, seconds: f64) -> [f64; 2] {
    let reached = path.iter().rposition(|point| point[0] <= seconds).unwrap();
    let [from, x, y] = path[reached];
    path.get(reached + 1).map_or([x, y], |next| {
        let share = (seconds - from) / (next[0] - from);
        [x + (next[1] - x) * share, y + (next[2] - y) * share]
    })
}

#[test]
fn a_link_has_the_smallest_range_that_covers_it() {
    let mut linked = 0;
    for seed in 0..120 {
        let rng = &mut Rng::with_seed(seed);
        let paths: Vec<Path> = (0..rng.usize(2..7)).map(|_| random_path(rng)).collect();
        let line = |path: &Path| Vec::from_iter(path.concat().iter().map(f64::to_string)).join(" ");
        let file = Vec::from_iter(paths.iter().map(line)).join("\n");
        let mut request = with_ranges();
        request.step_seconds = [None, Some(0.5), Some(3.0)][seed as usize % 3];
        let traces = read([text("f", file)], &request).unwrap();
        let run = &traces.runs[0];
        for sample in 0..80 {
            let seconds = request
                .step_seconds
                .map_or(rng.f64() * 50.0, |s| s * f64::from(sample));
            let configuration = run.times_seconds.partition_point(|&t| t <= seconds) as u32 - 1;
            for (one, other) in (0..paths.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
                let [p, q] = [one, other].map(|node| place_at(&paths[node], seconds));
                let distance = (p[0] - q[0]).hypot(p[1] - q[1]) - 1e-11;
                let covers = [distance <= 10.0, distance > 10.0 && distance <= 20.0];
                let holds = ["safe", "near"].map(|label| {
                    let label = traces.symbols.find(label).unwrap();
                    run.holds(Fact::link(one as u32, other as u32, label), configuration)
                });
                assert_eq!(holds, covers, "seed {seed}, {one}-{other} at {seconds}");
                linked += usize::from(covers.contains(&true));
            }
        }
    }
    assert!(linked > 5_000, "{linked}");
}

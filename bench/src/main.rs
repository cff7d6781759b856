//! The cost of a reading under the EDR paper's rule R1, beside oxigraph's store asked again.
//!
//! Run it with `cargo run --release --package leafward-bench`.

mod factory;
mod incremental;
mod peer;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::ensure;
use leafward_engine::Reading;

use factory::Factory;

const SENSOR_COUNTS: [usize; 3] = [100, 1_000, 10_000];
const ROUND_COUNT: usize = 5;
/// The readings after each of which the two sides' answers are compared.
const CHECKED_READING_COUNT: usize = 200;
const READINGS_PER_ROUND: usize = 200_000;
/// oxigraph's store frees nothing, and slows as readings pass through it. Short rounds on a fresh
/// store show it at its best.
const PEER_READINGS_PER_ROUND: usize = 200;

/// An engine that has had every sensor's first reading.
trait Contender: Sized {
    fn start(factory: &Factory) -> anyhow::Result<Self>;
    /// Takes a reading, and brings its answer up to date.
    fn read(&mut self, reading: &Reading) -> anyhow::Result<()>;
    /// The machines for which the rule holds.
    fn answer(&self) -> BTreeSet<String>;
}

fn main() -> anyhow::Result<()> {
    ensure!(
        !cfg!(debug_assertions),
        "a debug build measures nothing useful; add --release"
    );
    println!(
        "| sensors | Leafward, µs a reading | oxigraph, µs a reading | ratio |\n|---:|---:|---:|---:|"
    );
    for sensor_count in SENSOR_COUNTS {
        let factory = Factory::new(sensor_count)?;
        let readings = factory.readings(READINGS_PER_ROUND);
        check_answers(&factory, &readings[..CHECKED_READING_COUNT])?;
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..ROUND_COUNT {
            ours.push(cost::<incremental::Leafward>(&factory, &readings)?);
            theirs.push(cost::<peer::Oxigraph>(
                &factory,
                &readings[..PEER_READINGS_PER_ROUND],
            )?);
        }
        let [ours, theirs] = [ours, theirs].map(median_micros);
        println!(
            "| {sensor_count} | {ours:.2} | {theirs:.0} | {:.0} |",
            theirs / ours
        );
    }
    Ok(())
}

fn check_answers(factory: &Factory, readings: &[Reading]) -> anyhow::Result<()> {
    let (mut ours, mut theirs) = (
        incremental::Leafward::start(factory)?,
        peer::Oxigraph::start(factory)?,
    );
    let mut answers = BTreeSet::new();
    for reading in readings {
        ours.read(reading)?;
        theirs.read(reading)?;
        ensure!(
            ours.answer() == theirs.answer(),
            "the answers differ after {reading:?}"
        );
        answers.insert(ours.answer());
    }
    ensure!(
        answers.len() > 1,
        "the answer never changed, so comparing shows nothing"
    );
    Ok(())
}

fn cost<C: Contender>(factory: &Factory, readings: &[Reading]) -> anyhow::Result<Duration> {
    let mut contender = C::start(factory)?;
    let started = Instant::now();
    readings
        .iter()
        .try_for_each(|reading| contender.read(reading))?;
    Ok(started.elapsed() / u32::try_from(readings.len())?)
}

fn median_micros(mut costs: Vec<Duration>) -> f64 {
    costs.sort();
    costs[costs.len() / 2].as_secs_f64() * 1e6
}

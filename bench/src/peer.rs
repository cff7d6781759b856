//! oxigraph's in-memory store: a reading replaces a triple, and the query, parsed once, runs again.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Context, bail};
use leafward_engine::{Reading, Sensor, Value};
use oxigraph::model::{GraphName, NamedNode, Quad, Triple};
use oxigraph::sparql::{PreparedSparqlQuery, QueryResults, SparqlEvaluator};
use oxigraph::store::Store;

use crate::Contender;
use crate::factory::{Factory, NAMESPACE, RULE};

pub struct Oxigraph {
    store: Store,
    query: PreparedSparqlQuery,
    /// Each sensor with its current triple.
    sensors: HashMap<Arc<str>, (Arc<Sensor>, Option<Quad>)>,
    answer: Vec<Triple>,
}

fn quad([subject, predicate, object]: [&Value; 3]) -> anyhow::Result<Quad> {
    let node = |value: &Value| {
        value
            .as_iri()
            .map(NamedNode::new_unchecked)
            .context("not an IRI")
    };
    Ok(Quad::new(
        node(subject)?,
        node(predicate)?,
        object.to_term(),
        GraphName::DefaultGraph,
    ))
}

impl Oxigraph {
    fn store_reading(&mut self, reading: &Reading) -> anyhow::Result<()> {
        let (sensor, current) = self
            .sensors
            .get_mut(&reading.sensor)
            .context("no such sensor")?;
        if let Some(old) = current.take() {
            self.store.remove(&old)?;
        }
        self.store.insert(&*current.insert(quad([
            &sensor.feature,
            &sensor.property,
            &reading.value,
        ])?))?;
        Ok(())
    }
}

impl Contender for Oxigraph {
    fn start(factory: &Factory) -> anyhow::Result<Self> {
        let mut peer = Oxigraph {
            store: Store::new()?,
            query: SparqlEvaluator::new()
                .with_prefix("f", NAMESPACE)?
                .parse_query(RULE)?,
            sensors: factory
                .sensors
                .iter()
                .map(|sensor| (sensor.name.clone(), (sensor.clone(), None)))
                .collect(),
            answer: Vec::new(),
        };
        for triple in factory.context.triples([None, None, None]) {
            peer.store.insert(&quad(triple.each_ref())?)?;
        }
        factory
            .first_readings
            .iter()
            .try_for_each(|reading| peer.store_reading(reading))?;
        Ok(peer)
    }

    fn read(&mut self, reading: &Reading) -> anyhow::Result<()> {
        self.store_reading(reading)?;
        let QueryResults::Graph(triples) = self.query.clone().on_store(&self.store).execute()?
        else {
            bail!("the query gave no graph");
        };
        self.answer = triples.collect::<Result<_, _>>()?;
        Ok(())
    }

    fn answer(&self) -> BTreeSet<String> {
        self.answer
            .iter()
            .map(|triple| triple.subject.to_string())
            .collect()
    }
}

//! Runs the rules on oxigraph's in-memory store. Each reading updates the store, and then the
//! prepared queries are executed again.

use std::collections::VecDeque;

use anyhow::bail;
use oxigraph::io::RdfFormat;
use oxigraph::model::{GraphName, Literal, NamedNode, Quad, Triple};
use oxigraph::sparql::{PreparedSparqlQuery, QueryResults, SparqlEvaluator};
use oxigraph::store::Store;

use super::Answer;
use super::factory::{Factory, NAMESPACE, Reading};

const SOSA: &str = "http://www.w3.org/ns/sosa/";

pub struct Oxigraph<'a> {
    factory: &'a Factory,
    store: Store,
    queries: Vec<PreparedSparqlQuery>,
    /// Each sensor's current reading.
    current: Vec<Option<Quad>>,
    window_millis: Option<i64>,
    observations: VecDeque<(i64, [Quad; 3])>,
    concluded: Vec<Triple>,
}

fn iri(namespace: &str, name: &str) -> NamedNode {
    NamedNode::new_unchecked(format!("{namespace}{name}"))
}

impl<'a> Oxigraph<'a> {
    /// Starts with the state after the `earlier` readings. That state is copied to a new store,
    /// because oxigraph's store frees nothing and slows down with use.
    pub fn start(factory: &'a Factory, earlier: &[Reading]) -> anyhow::Result<Self> {
        let evaluator = SparqlEvaluator::new()
            .with_prefix("f", NAMESPACE)?
            .with_prefix("sosa", SOSA)?;
        let queries = factory.rules.iter();
        let mut peer = Oxigraph {
            factory,
            store: Store::new()?,
            queries: queries
                .map(|rule| evaluator.clone().parse_query(&rule.construct))
                .collect::<Result<_, _>>()?,
            current: vec![None; factory.sensors.len()],
            window_millis: factory.rules.iter().find_map(|rule| rule.window_millis),
            observations: VecDeque::new(),
            concluded: Vec::new(),
        };
        peer.store
            .load_from_slice(RdfFormat::Turtle, &factory.context())?;
        earlier.iter().try_for_each(|reading| peer.keep(*reading))?;
        let used = std::mem::replace(&mut peer.store, Store::new()?);
        peer.store
            .extend(used.iter().collect::<Result<Vec<_>, _>>()?)?;
        Ok(peer)
    }

    /// Stores only what the rules read: the current readings or, with a window, the numeric
    /// observations in it.
    fn keep(&mut self, reading: Reading) -> anyhow::Result<()> {
        let sensor = &self.factory.sensors[reading.sensor];
        let (feature, property) = (
            iri(NAMESPACE, &sensor.feature),
            iri(NAMESPACE, sensor.property),
        );
        let value = if sensor.is_number() {
            Literal::from(f64::from(reading.value))
        } else {
            Literal::from(reading.is_true())
        };
        let Some(window_millis) = self.window_millis else {
            let quad = Quad::new(feature, property, value, GraphName::DefaultGraph);
            if let Some(old) = self.current[reading.sensor].replace(quad.clone()) {
                self.store.remove(&old)?;
            }
            return Ok(self.store.insert(&quad)?);
        };
        let is_over = |(millis, _): &mut (i64, _)| *millis <= reading.millis - window_millis;
        while let Some((_, quads)) = self.observations.pop_front_if(is_over) {
            quads.iter().try_for_each(|quad| self.store.remove(quad))?;
        }
        if sensor.is_number() {
            let subject = iri(
                NAMESPACE,
                &format!("{}at{}", reading.sensor, reading.millis),
            );
            let quads = [
                ("hasFeatureOfInterest", oxigraph::model::Term::from(feature)),
                ("observedProperty", property.into()),
                ("hasSimpleResult", value.into()),
            ]
            .map(|(name, object)| {
                Quad::new(
                    subject.clone(),
                    iri(SOSA, name),
                    object,
                    GraphName::DefaultGraph,
                )
            });
            quads.iter().try_for_each(|quad| self.store.insert(quad))?;
            self.observations.push_back((reading.millis, quads));
        }
        Ok(())
    }

    pub fn read(&mut self, reading: Reading) -> anyhow::Result<()> {
        self.keep(reading)?;
        let earlier = std::mem::take(&mut self.concluded);
        for (number, query) in self.queries.iter().enumerate() {
            let QueryResults::Graph(triples) = query.clone().on_store(&self.store).execute()?
            else {
                bail!("the query gave no graph");
            };
            self.concluded
                .extend(triples.collect::<Result<Vec<_>, _>>()?);
            if number + 1 < self.queries.len() {
                self.store_concluded(&earlier)?;
            }
        }
        Ok(())
    }

    /// Stores the conclusions for the next rule to read. Only the difference from `earlier` is
    /// written.
    fn store_concluded(&self, earlier: &[Triple]) -> anyhow::Result<()> {
        let [old, new] = [earlier, &self.concluded].map(std::collections::HashSet::<_>::from_iter);
        let quad = |triple: &Triple| triple.clone().in_graph(GraphName::DefaultGraph);
        old.difference(&new)
            .try_for_each(|gone| self.store.remove(&quad(gone)))?;
        Ok(new
            .difference(&old)
            .try_for_each(|added| self.store.insert(&quad(added)))?)
    }

    pub fn answer(&self) -> Answer {
        self.concluded.iter().map(Triple::to_string).collect()
    }
}

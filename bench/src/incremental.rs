//! Leafward: a tree of one node, driven as `replay` drives it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Conclusion, ConclusionKey, Delivery, EventKind, Language, Reading, RuleSource, Time,
};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig, Replay, RuleSpec, Strategy};

use crate::Contender;
use crate::factory::{Factory, RULE};

pub struct Leafward {
    replay: Replay,
    raised: std::collections::HashMap<ConclusionKey, Arc<Conclusion>>,
}

impl Leafward {
    fn step(&mut self, time: Time, readings: &[Reading]) -> anyhow::Result<()> {
        self.replay.step(time, readings)?;
        while let Some(event) = self.replay.poll_event() {
            match event.kind {
                EventKind::Raised => self.raised.insert(event.conclusion.key, event.conclusion),
                EventKind::Cleared => self.raised.remove(&event.conclusion.key),
            };
        }
        Ok(())
    }
}

impl Contender for Leafward {
    fn start(factory: &Factory) -> anyhow::Result<Self> {
        let node = NodeConfig {
            name: "gateway".into(),
            parent: None,
            children: Vec::new(),
            root: "gateway".into(),
            max_rules: None,
            revision: 1,
            context: factory.context.clone(),
            sensors: factory.sensors.clone(),
            recorded_as: Default::default(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            broker: None,
        };
        let source = RuleSource {
            name: "r1".into(),
            version: 1,
            language: Language::Sparql,
            text: RULE.to_owned(),
            prefixes: Arc::new(factory.context.prefixes().clone()),
            hold_for: Duration::ZERO,
            window: None,
        };
        let rule = RuleSpec {
            source,
            strategy: Strategy::Complete,
            delivery: Delivery::Direct,
            sinks: Vec::new(),
        };
        let mut leafward = Leafward {
            replay: Replay::new(&[node], vec![rule], Time::default()),
            raised: Default::default(),
        };
        leafward.step(Time::default(), &factory.first_readings)?;
        Ok(leafward)
    }

    fn read(&mut self, reading: &Reading) -> anyhow::Result<()> {
        self.step(reading.time, std::slice::from_ref(reading))
    }

    fn answer(&self) -> BTreeSet<String> {
        self.raised
            .values()
            .map(|conclusion| conclusion.triples[0][0].to_string())
            .collect()
    }
}

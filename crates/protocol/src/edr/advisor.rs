//! Runs an envelope's modules on a node's knowledge, and reads what they decide.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use leafward_engine::{PreparedRule, Rule, Time, Triple, Value};
use leafward_shacl::Options;
use oxrdf::Graph;
use rustc_hash::FxBuildHasher;

use super::envelope::{Envelope, to_rdf, to_values};
use super::knowledge::{Inferred, Neighbourhood};
use super::vocabulary::{EDR, application_iri, node_iri, node_name};

/// Modules run again on their own output until it stops growing.
const ROUNDS_MAX: usize = 8;
/// The work of one round. Modules run on the node's own thread, between readings.
const STEPS_MAX: u64 = 2_000_000;
/// How often modules may go back to an earlier decision with no word from above.
const RETURNS_MAX: usize = 8;
/// How many different decisions they may make meanwhile, besides `DECISIONS_PER_CHILD` for each child.
const DECISIONS_MAX: usize = 64;
const DECISIONS_PER_CHILD: usize = 8;

/// What a rule's modules say on one node.
#[derive(Default)]
pub(crate) struct Advice {
    pub transferable_to: BTreeSet<Arc<str>>,
    pub is_active: bool,
    /// The kinds of data that it asks of each child.
    pub interests: BTreeMap<Arc<str>, BTreeSet<Value>>,
    pub parent_consumes: bool,
}

/// What a node remembers of each rule that it holds, from one placing to the next.
#[derive(Default)]
pub(crate) struct Dossiers(BTreeMap<Arc<str>, Dossier>);

struct Dossier {
    rule: Arc<PreparedRule>,
    concludes: Option<BTreeSet<Value>>,
    envelope: Option<Result<Envelope, String>>,
    /// Digests of the modules' output, the latest last.
    decisions: Vec<u64>,
    /// Why the modules were stopped. It stays until the rule or the topology is edited.
    stopped: Option<String>,
}

impl Dossiers {
    /// Something outside the modules has changed, so their changing their mind is no sign of a fault.
    pub fn excuse_changes(&mut self) {
        self.0
            .values_mut()
            .for_each(|dossier| dossier.decisions.clear());
    }

    pub fn restart_stopped(&mut self) {
        self.0.retain(|_, dossier| dossier.stopped.is_none());
    }

    /// A stopped rule's dossier stays, or being recalled and handed back would start it again.
    pub fn keep_only(&mut self, is_held: impl Fn(&str) -> bool) {
        const STOPPED_MAX: usize = 1000;
        let mut room = 0..STOPPED_MAX;
        self.0.retain(|name, dossier| {
            is_held(name) || (dossier.stopped.is_some() && room.next().is_some())
        });
    }

    pub fn envelope_iri(&self, rule: &str) -> Option<&Value> {
        Some(&self.0.get(rule)?.envelope.as_ref()?.as_ref().ok()?.iri)
    }

    fn of(&mut self, rule: &Arc<PreparedRule>) -> &mut Dossier {
        let fresh = || Dossier {
            rule: rule.clone(),
            concludes: None,
            envelope: rule
                .delivery_config
                .envelope
                .as_ref()
                .and_then(|text| Envelope::parse(text, &rule.source.prefixes).transpose()),
            decisions: Vec::new(),
            stopped: None,
        };
        let dossier = self.0.entry(rule.source.name.clone()).or_insert_with(fresh);
        if !Arc::ptr_eq(&dossier.rule, rule) && dossier.rule != *rule {
            *dossier = fresh();
        }
        dossier
    }
}

/// Lives for one placing, in which it is asked about the rules in order of rank.
pub(crate) struct Advisor<'a> {
    neighbourhood: Neighbourhood<'a>,
    dossiers: &'a mut Dossiers,
    now: Time,
    inferred: Inferred,
    /// Made only if there is an envelope to run on it.
    graph: Option<Graph>,
}

impl<'a> Advisor<'a> {
    pub fn new(neighbourhood: Neighbourhood<'a>, dossiers: &'a mut Dossiers, now: Time) -> Self {
        Advisor {
            neighbourhood,
            dossiers,
            now,
            inferred: Inferred::default(),
            graph: None,
        }
    }

    pub fn finish(self) -> Inferred {
        self.inferred
    }

    fn learn(&mut self, triple: Triple) {
        if let (Some(graph), Some(triple)) = (&mut self.graph, to_rdf(&triple)) {
            graph.insert(&triple);
        }
        self.inferred.triples.insert(triple);
    }

    /// The node runs the rule, by whatever strategy, and so produces what it concludes.
    pub fn note_running(&mut self, rule: &Arc<PreparedRule>) {
        let concludes = || {
            Rule::parse(rule.source.clone())
                .map(|rule| rule.kinds_concluded())
                .unwrap_or_default()
        };
        let me = node_iri(&self.neighbourhood.config.name);
        for kind in self
            .dossiers
            .of(rule)
            .concludes
            .get_or_insert_with(concludes)
            .clone()
        {
            self.learn([me.clone(), EDR.produces_data_on.clone(), kind.clone()]);
            self.learn([me.clone(), EDR.deduces.clone(), kind]);
        }
    }

    /// For a rule without modules that reads the conclusions of one with them.
    pub fn note_interest(&mut self, child: &Arc<str>, kind: Value) {
        self.inferred
            .for_child
            .entry(child.clone())
            .or_default()
            .insert((EDR.is_interested_in.clone(), kind));
    }

    pub fn consult(&mut self, rule: &Arc<PreparedRule>) -> Result<Advice, String> {
        let (neighbourhood, inferred) = (&self.neighbourhood, &self.inferred);
        let graph = self.graph.get_or_insert_with(|| {
            neighbourhood
                .triples(inferred)
                .iter()
                .filter_map(to_rdf)
                .collect()
        });
        let dossier = self.dossiers.of(rule);
        if let Some(cause) = &dossier.stopped {
            return Err(cause.clone());
        }
        let envelope = dossier
            .envelope
            .as_ref()
            .ok_or("it has no envelope")?
            .as_ref()?;
        let (iri, has_delivery_module) = (envelope.iri.clone(), envelope.has_delivery_module);
        let output = run_modules(envelope, rule, graph, self.now).and_then(|output| {
            watch_for_bouncing(
                &mut dossier.decisions,
                &output,
                neighbourhood.children.len(),
            )
            .map(|()| output)
        });
        let output = output.inspect_err(|cause| dossier.stopped = Some(cause.clone()))?;
        let mut advice = self.read(&iri, output);
        advice.parent_consumes |= !has_delivery_module;
        Ok(advice)
    }

    fn read(&mut self, rule: &Value, output: BTreeSet<Triple>) -> Advice {
        let config = self.neighbourhood.config;
        let (me, parent) = (
            node_iri(&config.name),
            config.parent.as_deref().map(node_iri),
        );
        let child = |value: &Value| {
            config
                .children
                .iter()
                .find(|child| Some(&***child) == node_name(value))
                .cloned()
        };
        let mut objects: BTreeMap<[&Value; 2], Vec<&Value>> = BTreeMap::new();
        output.iter().for_each(|[subject, predicate, object]| {
            objects
                .entry([subject, predicate])
                .or_default()
                .push(object)
        });
        let objects = |subject, predicate| {
            objects
                .get(&[subject, predicate])
                .into_iter()
                .flatten()
                .copied()
        };

        let mut advice = Advice {
            transferable_to: objects(rule, &EDR.transferable_to)
                .filter_map(child)
                .collect(),
            is_active: objects(rule, &EDR.is_rule_active)
                .any(|value| *value == Value::Boolean(true)),
            parent_consumes: parent.as_ref().is_some_and(|parent| {
                objects(parent, &EDR.consumes_result).any(|value| value == rule)
            }),
            interests: BTreeMap::new(),
        };
        let mut announcements = Vec::new();
        let mut reified = BTreeSet::new();
        for [statement, _, target] in output
            .iter()
            .filter(|[_, predicate, _]| *predicate == EDR.announce_to)
        {
            reified.insert(statement);
            for predicate in objects(statement, &EDR.predicate)
                .filter(|_| objects(statement, &EDR.subject).any(|subject| *subject == me))
            {
                announcements.extend(objects(statement, &EDR.object).filter_map(|object| {
                    Some((child(target)?, predicate.clone(), object.clone()))
                }));
            }
        }
        // Another rule's modules must come to their interests afresh, or they would not show as theirs.
        for triple @ [subject, predicate, _] in &output {
            if reified.contains(subject) || *predicate == EDR.is_interested_in {
                self.inferred.triples.insert(triple.clone());
            } else {
                self.learn(triple.clone())
            }
        }
        let for_some = self
            .neighbourhood
            .declared(&EDR.some_children_announced, &self.inferred);
        announcements.retain(|(_, predicate, _)| for_some.contains(predicate));
        if self
            .neighbourhood
            .declared(&EDR.all_children_announced, &self.inferred)
            .contains(&EDR.is_interested_in)
        {
            let to_all = |kind: &Value| {
                config
                    .children
                    .iter()
                    .map(|child| (child.clone(), EDR.is_interested_in.clone(), kind.clone()))
                    .collect::<Vec<_>>()
            };
            announcements.extend(objects(&me, &EDR.is_interested_in).flat_map(to_all));
        }
        for (child, predicate, object) in announcements {
            if predicate == EDR.is_interested_in {
                advice
                    .interests
                    .entry(child.clone())
                    .or_default()
                    .insert(object.clone());
            }
            self.inferred
                .for_child
                .entry(child)
                .or_default()
                .insert((predicate, object));
        }
        advice
    }
}

/// Gives the envelope's facts and all that its modules infer, and leaves `graph` as it was.
fn run_modules(
    envelope: &Envelope,
    rule: &PreparedRule,
    graph: &mut Graph,
    now: Time,
) -> Result<BTreeSet<Triple>, String> {
    let mut output: BTreeSet<Triple> = envelope.facts.iter().cloned().collect();
    for application in std::iter::once(&rule.source.name)
        .chain(&rule.delivery_config.aliases)
        .map(|name| application_iri(name))
    {
        output.insert([
            envelope.iri.clone(),
            EDR.rule_originated_from.clone(),
            application.clone(),
        ]);
        output.insert([
            application,
            EDR.consumes_result.clone(),
            envelope.iri.clone(),
        ]);
    }
    let mut added: Vec<oxrdf::Triple> = output
        .iter()
        .filter_map(to_rdf)
        .filter(|triple| graph.insert(triple))
        .collect();
    let options = Options {
        now_micros: now.as_micros(),
        only: Some(envelope.modules.clone()),
        steps_max: STEPS_MAX,
        ..Options::default()
    };
    let mut outcome = Err(format!(
        "its modules still infer new triples after {ROUNDS_MAX} rounds"
    ));
    for _ in 0..ROUNDS_MAX {
        match envelope.shapes.infer(graph, &options) {
            // A blank node in a template is new in every round.
            Ok(new)
                if new.iter().all(has_blank_node)
                    && (new.is_empty() || added.iter().any(has_blank_node)) =>
            {
                outcome = Ok(())
            }
            Ok(new) => {
                output.extend(new.iter().cloned().map(to_values));
                added.extend(new.into_iter().filter(|triple| graph.insert(triple)));
                continue;
            }
            Err(error) => outcome = Err(format!("its modules failed: {error}")),
        }
        break;
    }
    for triple in &added {
        graph.remove(triple);
    }
    outcome.map(|()| output)
}

fn has_blank_node(triple: &oxrdf::Triple) -> bool {
    triple.subject.is_blank_node() || triple.object.is_blank_node()
}

fn watch_for_bouncing(
    decisions: &mut Vec<u64>,
    output: &BTreeSet<Triple>,
    child_count: usize,
) -> Result<(), String> {
    let is_blank = |value: &Value| value.as_term().is_some_and(oxrdf::Term::is_blank_node);
    let nameless: BTreeSet<_> = output
        .iter()
        .map(|triple| {
            triple
                .each_ref()
                .map(|value| (!is_blank(value)).then_some(value))
        })
        .collect();
    let digest = FxBuildHasher.hash_one(nameless);
    if decisions.last() != Some(&digest) {
        decisions.push(digest);
    }
    let decisions_max = DECISIONS_MAX + DECISIONS_PER_CHILD * child_count;
    match decisions.iter().collect::<BTreeSet<_>>().len() {
        distinct if decisions.len() - distinct > RETURNS_MAX => Err(format!(
            "its modules bounce: they went back to an earlier decision more than {RETURNS_MAX} times"
        )),
        distinct if distinct > decisions_max => Err(format!(
            "its modules do not settle: they changed their decision more than {decisions_max} times"
        )),
        _ => Ok(()),
    }
}

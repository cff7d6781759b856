//! Runs a rule's strategy, which is the modules of its envelope, and reads what they decide.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use leafward_engine::{PreparedRule, Rule, Time, Triple, Value};
use leafward_shacl::Options;
use leafward_sparql::contain;
use oxrdf::Graph;
use rustc_hash::FxBuildHasher;

use super::envelope::{Envelope, to_rdf, to_values};
use super::knowledge::{Inferred, Neighbourhood};
use super::vocabulary::{EDR, application_iri, node_iri, node_name};

/// Modules run again on their own output until it stops growing, but at most this often.
const ROUNDS_MAX: usize = 8;
/// The most work in one round. Modules run on the node's own thread, between readings.
const STEPS_MAX: u64 = 2_000_000;
/// How often modules may return to an earlier decision while nothing changes outside them.
const RETURNS_MAX: usize = 8;
/// How many different decisions they may make meanwhile, plus `DECISIONS_PER_CHILD` for each child.
const DECISIONS_MAX: usize = 64;
const DECISIONS_PER_CHILD: usize = 8;
/// The most stopped strategies that are remembered for rules which the node does not hold.
const STOPPED_MAX: usize = 1000;

/// What a rule's modules decide on one node.
#[derive(Default)]
pub(crate) struct Decision {
    /// The children that may be given the rule.
    pub transferable_to: BTreeSet<Arc<str>>,
    /// Whether this node evaluates the rule.
    pub is_active: bool,
    /// The kinds of data that this node asks of each child.
    pub interests: BTreeMap<Arc<str>, BTreeSet<Value>>,
    /// Whether the parent's rules may read the conclusions.
    pub parent_consumes: bool,
}

/// What a node remembers of each rule's strategy from one split to the next.
#[derive(Default)]
pub(crate) struct StrategyStates(BTreeMap<Arc<str>, StrategyState>);

struct StrategyState {
    rule: Arc<PreparedRule>,
    /// The kinds of data that the rule concludes, once they were needed.
    concludes: Option<BTreeSet<Value>>,
    envelope: Option<Result<Envelope, String>>,
    /// Digests of the modules' output, oldest first.
    decisions: Vec<u64>,
    /// Why the modules were stopped. They stay stopped until the rule or the topology is edited.
    stopped: Option<String>,
}

impl StrategyStates {
    /// Call it after a change outside the modules, which is a good reason for a new decision.
    pub fn forget_decisions(&mut self) {
        self.0.values_mut().for_each(|one| one.decisions.clear());
    }

    pub fn restart_stopped(&mut self) {
        self.0.retain(|_, state| state.stopped.is_none());
    }

    /// Forgets the rules that the node does not hold. A stopped strategy is remembered, or
    /// recalling its rule and handing it back would restart it.
    pub fn retain(&mut self, is_held: impl Fn(&str) -> bool) {
        let mut room = 0..STOPPED_MAX;
        self.0
            .retain(|name, one| is_held(name) || (one.stopped.is_some() && room.next().is_some()));
    }

    pub fn envelope_iri(&self, rule: &str) -> Option<&Value> {
        Some(&self.0.get(rule)?.envelope.as_ref()?.as_ref().ok()?.iri)
    }

    fn of(&mut self, rule: &Arc<PreparedRule>) -> &mut StrategyState {
        let text = rule.delivery_config.envelope.as_ref();
        let fresh = || StrategyState {
            rule: rule.clone(),
            concludes: None,
            envelope: text.and_then(|it| Envelope::parse(it, &rule.source.prefixes).transpose()),
            decisions: Vec::new(),
            stopped: None,
        };
        let state = self.0.entry(rule.source.name.clone()).or_insert_with(fresh);
        if !Arc::ptr_eq(&state.rule, rule) && state.rule != *rule {
            *state = fresh();
        }
        state
    }
}

/// Runs the strategies for one split. Ask it about the rules in order of rank, since each rule's
/// modules see what was inferred for the rules before it.
pub(crate) struct StrategyRunner<'a> {
    neighbours: Neighbourhood<'a>,
    states: &'a mut StrategyStates,
    now: Time,
    inferred: Inferred,
    /// The node's knowledge. It is built only if some rule has modules.
    graph: Option<Graph>,
}

impl<'a> StrategyRunner<'a> {
    pub fn new(neighbours: Neighbourhood<'a>, states: &'a mut StrategyStates, now: Time) -> Self {
        StrategyRunner {
            neighbours,
            states,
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

    /// Notes that the node runs the rule, under any strategy, and so produces what it concludes.
    pub fn note_running(&mut self, rule: &Arc<PreparedRule>) {
        let kinds = self.states.of(rule).concludes.get_or_insert_with(|| {
            let parsed = Rule::parse(rule.source.clone());
            parsed.map_or(BTreeSet::new(), |rule| rule.kinds_concluded())
        });
        let me = node_iri(&self.neighbours.config.name);
        for kind in kinds.clone() {
            self.learn([me.clone(), EDR.produces_data_on.clone(), kind.clone()]);
            self.learn([me.clone(), EDR.deduces.clone(), kind]);
        }
    }

    /// Declares an interest for a rule that has no modules, but reads a rule that has.
    pub fn note_interest(&mut self, child: &Arc<str>, kinds: BTreeSet<Value>) {
        for kind in kinds {
            self.announce(child, &EDR.is_interested_in, kind);
        }
    }

    fn announce(&mut self, child: &Arc<str>, predicate: &Value, object: Value) {
        let statements = self.inferred.for_child.entry(child.clone()).or_default();
        statements.insert((predicate.clone(), object));
    }

    /// Runs the rule's modules. If they fail, panic or do not settle, they are stopped.
    pub fn decide(&mut self, rule: &Arc<PreparedRule>) -> Result<Decision, String> {
        self.stop_on_panic(rule, |runner| runner.decide_unguarded(rule))
    }

    /// The other rules can go on after a panic, because `Overlay` restores the graph as it unwinds.
    fn stop_on_panic(
        &mut self,
        rule: &Arc<PreparedRule>,
        decide: impl FnOnce(&mut Self) -> Result<Decision, String>,
    ) -> Result<Decision, String> {
        contain(|| decide(self)).unwrap_or_else(|panic| {
            self.states.of(rule).stopped = Some(panic.to_string());
            Err(panic.to_string())
        })
    }

    fn decide_unguarded(&mut self, rule: &Arc<PreparedRule>) -> Result<Decision, String> {
        let graph = self.graph.get_or_insert_with(|| {
            let triples = self.neighbours.triples(&self.inferred);
            triples.iter().filter_map(to_rdf).collect()
        });
        let state = self.states.of(rule);
        if let Some(failure) = &state.stopped {
            return Err(failure.clone());
        }
        let envelope = state.envelope.as_ref().ok_or("it has no envelope")?;
        let envelope = envelope.as_ref()?;
        let (iri, has_delivery_module) = (envelope.iri.clone(), envelope.has_delivery_module);
        let child_count = self.neighbours.children.len();
        let output = run_modules(envelope, rule, graph, self.now)
            .and_then(|all| check_settling(&mut state.decisions, &all, child_count).map(|()| all))
            .inspect_err(|failure| state.stopped = Some(failure.clone()))?;
        let mut decision = self.read(&iri, output);
        decision.parent_consumes |= !has_delivery_module;
        Ok(decision)
    }

    fn read(&mut self, rule: &Value, output: BTreeSet<Triple>) -> Decision {
        let config = self.neighbours.config;
        let me = node_iri(&config.name);
        let parent = self.neighbours.parent.map(|(name, _)| node_iri(name));
        let children =
            BTreeSet::from_iter(self.neighbours.children.iter().map(|one| one.0.clone()));
        let child = |iri: &Value| children.get(node_name(iri)?);
        let mut index: BTreeMap<[&Value; 2], Vec<&Value>> = BTreeMap::new();
        for [subject, predicate, object] in &output {
            index.entry([subject, predicate]).or_default().push(object);
        }
        let objects = |subject, predicate| {
            let found = index.get(&[subject, predicate]);
            found.into_iter().flatten().copied()
        };
        let consumes = |node| objects(node, &EDR.consumes_result).any(|one| one == rule);
        let takers = objects(rule, &EDR.transferable_to).filter_map(child);
        let mut decision = Decision {
            transferable_to: takers.cloned().collect(),
            is_active: objects(rule, &EDR.is_rule_active).any(|one| *one == Value::Boolean(true)),
            parent_consumes: parent.as_ref().is_some_and(consumes),
            interests: BTreeMap::new(),
        };

        // A module announces a statement to one child by reifying it, with `edr:announceTo`.
        let (mut announcements, mut reified) = (Vec::new(), BTreeSet::new());
        for [statement, _, target] in output.iter().filter(|one| one[1] == EDR.announce_to) {
            reified.insert(statement);
            let is_own = objects(statement, &EDR.subject).any(|subject| *subject == me);
            if let Some(child) = child(target).filter(|_| is_own) {
                for predicate in objects(statement, &EDR.predicate) {
                    let values = objects(statement, &EDR.object);
                    announcements.extend(values.map(|object| (child, predicate, object)));
                }
            }
        }
        // Later rules' modules do not see these. An interest that was already in the graph would
        // not appear in their output, and so would not count as theirs.
        for triple @ [subject, predicate, _] in &output {
            if reified.contains(subject) || *predicate == EDR.is_interested_in {
                self.inferred.triples.insert(triple.clone());
            } else {
                self.learn(triple.clone())
            }
        }
        let declared = |class| self.neighbours.declared(class, &self.inferred);
        let for_some = declared(&EDR.some_children_announced);
        announcements.retain(|(_, predicate, _)| for_some.contains(predicate));
        if declared(&EDR.all_children_announced).contains(&EDR.is_interested_in) {
            for kind in objects(&me, &EDR.is_interested_in) {
                let children = config.children.iter();
                announcements.extend(children.map(|child| (child, &EDR.is_interested_in, kind)));
            }
        }
        for (child, predicate, object) in announcements {
            if *predicate == EDR.is_interested_in {
                let kinds = decision.interests.entry(child.clone()).or_default();
                kinds.insert(object.clone());
            }
            self.announce(child, predicate, object.clone());
        }
        decision
    }
}

/// Adds triples to a graph until it is dropped.
struct Overlay<'a> {
    graph: &'a mut Graph,
    added: Vec<oxrdf::Triple>,
}

impl<'a> Overlay<'a> {
    fn new(graph: &'a mut Graph) -> Self {
        let added = Vec::new();
        Overlay { graph, added }
    }

    fn add(&mut self, triples: impl IntoIterator<Item = oxrdf::Triple>) {
        let new = triples.into_iter().filter(|one| self.graph.insert(one));
        self.added.extend(new);
    }
}

impl Drop for Overlay<'_> {
    fn drop(&mut self) {
        for triple in &self.added {
            self.graph.remove(triple);
        }
    }
}

/// Returns the envelope's facts and all that its modules infer, and leaves `graph` as it was.
fn run_modules(
    envelope: &Envelope,
    rule: &PreparedRule,
    graph: &mut Graph,
    now: Time,
) -> Result<BTreeSet<Triple>, String> {
    let mut output: BTreeSet<Triple> = envelope.facts.iter().cloned().collect();
    for name in std::iter::once(&rule.source.name).chain(&rule.delivery_config.aliases) {
        let (iri, application) = (&envelope.iri, &application_iri(name));
        output.insert([iri, &EDR.rule_originated_from, application].map(Value::clone));
        output.insert([application, &EDR.consumes_result, iri].map(Value::clone));
    }
    let mut overlay = Overlay::new(graph);
    overlay.add(output.iter().filter_map(to_rdf));
    let options = Options {
        now_micros: now.as_micros(),
        only: Some(envelope.modules.clone()),
        steps_max: STEPS_MAX,
        ..Options::default()
    };
    for _ in 0..ROUNDS_MAX {
        let inferred = envelope.shapes.infer(overlay.graph, &options);
        let new = inferred.map_err(|error| format!("its modules failed: {error}"))?;
        // A blank node in a template is new in every round, so it counts only the first time.
        if new.iter().all(has_blank_node)
            && (new.is_empty() || overlay.added.iter().any(has_blank_node))
        {
            return Ok(output);
        }
        output.extend(new.iter().cloned().map(to_values));
        overlay.add(new);
    }
    Err(format!(
        "its modules still infer new triples after {ROUNDS_MAX} rounds"
    ))
}

fn has_blank_node(triple: &oxrdf::Triple) -> bool {
    triple.subject.is_blank_node() || triple.object.is_blank_node()
}

/// Adds the output's digest to `decisions`, and fails if the modules oscillate or never settle.
fn check_settling(
    decisions: &mut Vec<u64>,
    output: &BTreeSet<Triple>,
    child_count: usize,
) -> Result<(), String> {
    // Blank nodes get new labels in every run, so the digest leaves them out.
    let is_blank = |value: &Value| value.as_term().is_some_and(oxrdf::Term::is_blank_node);
    let named = |value| (!is_blank(value)).then_some(value);
    let nameless: BTreeSet<_> = output.iter().map(|one| one.each_ref().map(named)).collect();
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, config, rule};
    use crate::{RuleBook, SensorIndex, Strategy};

    #[test]
    fn a_panic_stops_the_modules_of_one_rule_and_leaves_the_graph_as_it_was() {
        let (config, mut book) = (config(None, &[], &["a"]), RuleBook::default());
        let names = ["buggy", "sound"];
        book.replace(Vec::from(names.map(|name| {
            let mut spec = rule();
            (spec.source.name, spec.strategy) = (name.into(), Strategy::Lowest);
            spec
        })));
        let index = SensorIndex::of(&config);
        let assignments = book.analyze(&config, &index);
        let [buggy, sound] = names.map(|name| &assignments.get(name).unwrap().rule);
        let neighbours = Neighbourhood {
            config: &config,
            discovered: Vec::new(),
            measures: &[],
            parent: None,
            children: Vec::new(),
        };
        let mut states = StrategyStates::default();
        let mut runner = StrategyRunner::new(neighbours, &mut states, at(0));
        assert!(runner.decide(buggy).unwrap().is_active);

        let before = runner.graph.clone();
        let outcome = runner.stop_on_panic(buggy, |runner| {
            let mut overlay = Overlay::new(runner.graph.as_mut().unwrap());
            overlay.add(to_rdf(&["urn:s", "urn:p", "urn:o"].map(Value::iri)));
            panic!("planted");
        });
        let failure = Some("a bug in Leafward stopped it: planted".to_owned());
        assert_eq!(outcome.err(), failure);
        assert_eq!(runner.graph, before);
        assert_eq!(runner.decide(buggy).err(), failure);
        assert!(runner.decide(sound).unwrap().is_active);
    }
}

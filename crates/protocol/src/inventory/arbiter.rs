//! Makes, routes and answers the claims to discovered sensors.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{FUTURE_TOLERANCE, Reading, Time};

use super::Inventory;
use super::index::Holding;
use crate::{
    Claim, Downstream, Evaluation, HELD_MAX_READINGS, History, MOVE_GRACE, NodeConfig, Stage,
    Upstream, Verdict,
};

/// The most requests that wait on one node. Further ones are dropped, and their nodes repeat them.
const WAITING_MAX_REQUESTS: usize = 100_000;
const DISMISSAL_PAUSE: Duration = Duration::from_secs(10);
/// If a rule reads a sensor here, its readings wait no longer than this for an answer, so that a
/// subtree that is cut off goes on evaluating its rules.
const HELD_FROM_RULES_FOR: Duration = Duration::from_secs(5);

/// The node's other parts.
pub(crate) struct Surroundings<'a> {
    pub config: &'a NodeConfig,
    pub inventory: &'a mut Inventory,
    pub upstream: &'a mut Upstream,
    pub downstream: &'a mut Downstream,
    pub evaluation: &'a mut Evaluation,
    /// Whether the rules cover every sensor of the index, as far as this node can tell.
    pub is_settled: bool,
    pub now: Time,
}

/// Takes each [`Claim`] one hop further. It stores nothing, since every claim is repeated.
#[derive(Default)]
pub(crate) struct Arbiter {
    inbox: Vec<Claim>,
    /// The requests that wait for the index or for the rules, by sensor and claimant.
    waiting: BTreeMap<(Arc<str>, Option<Arc<str>>), Claim>,
    upwards: Vec<Claim>,
    downwards: BTreeMap<Arc<str>, Vec<Claim>>,
    dismisses_at: Option<Time>,
}

impl Arbiter {
    pub fn take_from_parent(&mut self, claims: &[Claim]) {
        let is_downward = |claim: &&Claim| !matches!(claim.stage, Stage::Request | Stage::Appeal);
        self.inbox
            .extend(claims.iter().filter(is_downward).cloned());
    }

    pub fn take_from_child(&mut self, child: &Arc<str>, claims: &[Claim]) {
        for mut claim in claims.iter().cloned() {
            match claim.stage {
                Stage::Request | Stage::Appeal => claim.way_back.push(child.clone()),
                Stage::Answer(_) if claim.depth > 0 => claim.depth -= 1,
                _ => continue,
            }
            self.inbox.push(claim);
        }
    }

    /// Call it when the index has changed.
    pub fn review(&mut self, inventory: &Inventory, now: Time) {
        let has_outvoted = inventory
            .index()
            .is_some_and(|one| one.outvoted().next().is_some());
        self.dismisses_at = has_outvoted.then_some(now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.dismisses_at
    }

    pub fn deadline_mut(&mut self) -> Option<&mut Time> {
        self.dismisses_at.as_mut()
    }

    /// Call it in each step, after any reconciliation. Returns whether there is anything to send.
    pub fn advance(&mut self, mut parts: Surroundings<'_>, has_reconciled: bool) -> bool {
        let now = parts.now;
        if has_reconciled {
            self.inbox
                .splice(..0, std::mem::take(&mut self.waiting).into_values());
        }
        for name in parts.inventory.discovered.due_requests(now) {
            self.inbox.extend(parts.request(name));
        }
        if self.dismisses_at.is_some_and(|time| time <= now) {
            self.dismisses_at = Some(now + DISMISSAL_PAUSE);
            let index = parts.inventory.index();
            for outvoted in Vec::from_iter(index.iter().flat_map(|one| one.outvoted()).cloned()) {
                let term = outvoted.announced.term.unwrap_or(0);
                let name = outvoted.announced.sensor.name.clone();
                let claim = Claim::new(name, Stage::Dismissal { term }, None);
                self.dismiss(claim, outvoted.child, term, &mut parts);
            }
        }
        for claim in std::mem::take(&mut self.inbox) {
            self.route(claim, &mut parts);
        }
        let has_output = !self.upwards.is_empty() || !self.downwards.is_empty();
        while let Some((name, claims)) = self.downwards.pop_first() {
            if let Some(child) = parts.downstream.child_mut(&name) {
                child.send_claims(claims);
            }
        }
        has_output
    }

    /// Returns the claims for the parent. They must follow the announcement of their sensors.
    pub fn take_upwards(&mut self) -> Vec<Claim> {
        std::mem::take(&mut self.upwards)
    }

    fn route(&mut self, mut claim: Claim, parts: &mut Surroundings<'_>) {
        let index = parts.inventory.index();
        let home = index
            .and_then(|index| index.holding(&claim.sensor))
            .cloned();
        match (&claim.stage, home) {
            (Stage::Request | Stage::Appeal, home) => self.take_request(claim, home, parts),
            (Stage::Query { .. }, Some(home)) if home.announced.term.is_some() => {
                self.take_query(claim, &home, parts)
            }
            (Stage::Answer(_), _) if claim.depth > 0 => self.send_up(claim, parts),
            (Stage::Answer(_), _) => match claim.way_back.pop() {
                Some(child) => self.send_down(&child, claim),
                None => parts.obey(claim),
            },
            (&Stage::Dismissal { term }, Some(home)) => {
                self.dismiss(claim, home.child, term, parts)
            }
            // The node above still counts on a home that this node has forgotten, or cannot reach.
            (&Stage::Query { term }, None)
                if claim
                    .probe
                    .as_ref()
                    .is_some_and(|one| one.age >= MOVE_GRACE)
                    && parts.inventory.is_current_for(&claim.sensor) =>
            {
                let (term, history) = (term.saturating_add(1), None);
                self.reply(claim, Verdict::Moved { term, history }, parts)
            }
            (Stage::Query { .. } | Stage::Dismissal { .. }, _) => {}
        }
    }

    fn take_request(
        &mut self,
        mut claim: Claim,
        home: Option<Holding>,
        parts: &mut Surroundings<'_>,
    ) {
        if !parts.inventory.is_current_for(&claim.sensor) {
            return self.wait(claim);
        }
        if home
            .as_ref()
            .is_some_and(|home| parts.is_namesake(&claim, home))
        {
            return self.reply(claim, Verdict::NameTaken, parts);
        }
        let Some(home) = home.filter(|home| home.announced.term.is_some()) else {
            return self.reply(claim, Verdict::Kept, parts);
        };
        if home.child.as_ref() != claim.way_back.last() {
            claim.stage = Stage::Appeal;
        }
        let is_top = !parts
            .upstream
            .parent()
            .is_some_and(|one| one.takes_claims());
        match claim.stage {
            Stage::Request if is_top && parts.is_settled => {
                self.reply(claim, Verdict::Admitted, parts)
            }
            Stage::Request if is_top => self.wait(claim),
            Stage::Appeal if claim.probe.is_none() => self.reply(claim, Verdict::Kept, parts),
            Stage::Appeal if is_top || home.announced.term > Some(0) => {
                self.take_query(claim, &home, parts)
            }
            _ => self.send_up(claim, parts),
        }
    }

    fn take_query(&mut self, mut claim: Claim, home: &Holding, parts: &mut Surroundings<'_>) {
        let term = home.announced.term.unwrap_or(0);
        claim.stage = Stage::Query { term };
        let is_expected = |name: &str| {
            parts
                .downstream
                .child(name)
                .is_some_and(|one| one.is_expected())
        };
        match &home.child {
            Some(child) if is_expected(child) => {
                claim.depth = claim.depth.saturating_add(1);
                self.send_down(child, claim);
            }
            // The sensor has come to the claimant meanwhile, and its next request is admitted.
            None if claim.way_back.first() == Some(&parts.config.name) => {}
            _ => {
                if let Some(verdict) = parts.answer(&claim, home) {
                    self.reply(claim, verdict, parts);
                }
            }
        }
    }

    fn reply(&mut self, claim: Claim, verdict: Verdict, parts: &mut Surroundings<'_>) {
        let stage = Stage::Answer(verdict);
        self.route(Claim { stage, ..claim }, parts);
    }

    fn wait(&mut self, claim: Claim) {
        if self.waiting.len() < WAITING_MAX_REQUESTS {
            let key = (claim.sensor.clone(), claim.way_back.first().cloned());
            self.waiting.insert(key, claim);
        }
    }

    fn dismiss(
        &mut self,
        claim: Claim,
        child: Option<Arc<str>>,
        term: u64,
        parts: &mut Surroundings<'_>,
    ) {
        let (discovered, now) = (&mut parts.inventory.discovered, parts.now);
        match child {
            Some(child) => self.send_down(&child, claim),
            None if discovered
                .get(&claim.sensor)
                .is_some_and(|own| own.term() == term) =>
            {
                discovered.change(&claim.sensor, now, |own| own.step_down(now));
            }
            None => {}
        }
    }

    fn send_up(&mut self, mut claim: Claim, parts: &Surroundings<'_>) {
        let sensor = parts.inventory.sensor(&claim.sensor);
        if sensor.is_none_or(|one| !parts.inventory.may_go_up(one, &parts.config.name)) {
            claim.conceal();
        }
        self.upwards.push(claim);
    }

    fn send_down(&mut self, child: &Arc<str>, claim: Claim) {
        self.downwards.entry(child.clone()).or_default().push(claim);
    }
}

impl Surroundings<'_> {
    /// Whether this node's readings of the sensor would reach a rule.
    fn is_in_use(&mut self, name: &str) -> bool {
        self.evaluation.engine().reads(name) || self.upstream.supply_mut().get(name).is_some()
    }

    fn push(&mut self, reading: &Reading) {
        self.evaluation.keep_latest(&reading.sensor);
        self.evaluation.push_reading(reading, self.now);
        self.upstream
            .forward_reading(std::borrow::Cow::Borrowed(reading));
    }

    /// Returns the request for an own sensor, unless the node stops waiting for an answer.
    fn request(&mut self, name: Arc<str>) -> Option<Claim> {
        let now = self.now;
        let own = self.inventory.discovered.get(&name)?;
        let (first, since) = (own.first_held().cloned(), own.waits_since()?);
        if let Some(first) = first.filter(|_| self.inventory.is_own(&name)) {
            let is_in_use = self.is_in_use(&name);
            if is_in_use && since + HELD_FROM_RULES_FOR <= now {
                let discovered = &mut self.inventory.discovered;
                discovered.change(&name, now, |own| own.become_home(1, None));
                return None;
            }
            // Any group that comes here must start with a reading, or it would clear its conclusions.
            match self.evaluation.latest_reading(&name) {
                Some(stored) if is_in_use || stored == first => {}
                _ => {
                    self.evaluation.drop_readings(&name);
                    self.push(&first);
                }
            }
        }
        let discovered = &mut self.inventory.discovered;
        let probe = discovered.change(&name, now, |own| own.repeat_request(now))?;
        Some(Claim::new(name, Stage::Request, probe))
    }

    fn is_namesake(&self, request: &Claim, home: &Holding) -> bool {
        let claimed = match request.way_back.last() {
            Some(child) => (self.downstream.child(child))
                .and_then(|child| child.announcement()?.get(&request.sensor)),
            None => self.inventory.discovered.entry(&request.sensor),
        };
        claimed.is_some_and(|one| !one.sensor.measures_the_same_as(&home.announced.sensor))
    }

    /// Answers a query as the sensor's home, or on behalf of a home that is unreachable. Returns
    /// `None` while the home may yet hear the probe.
    fn answer(&mut self, query: &Claim, home: &Holding) -> Option<Verdict> {
        let (name, probe, now) = (&query.sensor, query.probe.as_ref()?, self.now);
        let own = self
            .inventory
            .discovered
            .get(name)
            .filter(|_| home.child.is_none());
        let stored = self
            .evaluation
            .latest_reading(name)
            .filter(|one| !one.is_end());
        // A burst can push the probe out of the few readings that a home remembers, but not out of
        // a window, where it would count twice after a move.
        let is_in_window = || {
            let (_, window) = self.evaluation.history(name, now);
            let since = now - probe.age - MOVE_GRACE;
            let mut near = window
                .iter()
                .rev()
                .skip(1)
                .take_while(|one| one.time >= since);
            near.any(|one| Some(&one.value) == probe.value.as_ref())
        };
        if own.is_some_and(|own| own.has_heard(probe, stored, now) || is_in_window()) {
            return Some(Verdict::Kept);
        }
        if probe.age < MOVE_GRACE {
            return None;
        }
        let term = own
            .map_or(0, |own| own.term())
            .max(home.announced.term?)
            .saturating_add(1);
        let history = own.map(|own| {
            let (length, readings) = self.evaluation.history(name, now);
            History {
                readings_epoch: own.announced().readings_epoch,
                length,
                readings: readings
                    .into_iter()
                    .map(|one| (one.time, one.value))
                    .collect(),
            }
        });
        let discovered = &mut self.inventory.discovered;
        let is_free =
            history.is_none() || discovered.change(name, now, |own| own.yield_to(probe, now))?;
        is_free.then_some(Verdict::Moved { term, history })
    }

    /// Takes the answer to one of this node's requests.
    fn obey(&mut self, answer: Claim) {
        let (name, now) = (&answer.sensor, self.now);
        let discovered = &mut self.inventory.discovered;
        let (Some(own), Stage::Answer(verdict)) = (discovered.get(name), answer.stage) else {
            return;
        };
        let probed = answer.probe.map(|probe| probe.time);
        match verdict {
            Verdict::Moved { term, history } if own.term() < term => {
                self.take_over(name, term, history)
            }
            Verdict::Moved { .. } => {}
            _ if own.is_home() => {}
            Verdict::Admitted => drop(discovered.change(name, now, |own| own.become_home(1, None))),
            // The answer to an earlier probe says nothing about the present one.
            Verdict::Kept if probed != own.first_held().map(|first| first.time) => {}
            Verdict::Kept | Verdict::NameTaken => {
                discovered.change(name, now, |own| own.stand_by(probed, now));
                if verdict == Verdict::NameTaken {
                    discovered.note_namesake(name);
                }
                // The probe would go stale here, and count again if the home forgot the sensor.
                if !self.inventory.keeps_latest(name) {
                    self.drop_unused(name);
                }
            }
        }
    }

    fn drop_unused(&mut self, name: &Arc<str>) {
        if self.inventory.is_own_in_index(name) && !self.is_in_use(name) {
            self.evaluation.drop_readings(name);
        }
    }

    /// Makes this node the home of a sensor that has moved here.
    fn take_over(&mut self, name: &Arc<str>, term: u64, history: Option<History>) {
        let (now, epoch) = (self.now, history.as_ref().map(|one| one.readings_epoch));
        let (length, readings) = history
            .map(|one| (one.length, one.readings))
            .unwrap_or_default();
        let reading = |(time, value)| Reading {
            sensor: name.clone(),
            time,
            value,
        };
        let mut readings = Vec::from_iter(readings.into_iter().map(reading));
        let end = readings.pop_if(|last| last.is_end()).map(|end| end.time);
        // A rule here may have had readings from the former home that this node has heard too.
        let is_in_use = self.is_in_use(name);
        let stored = self.evaluation.engine().stored_readings(name).rev();
        let received = stored.filter(|_| is_in_use).take(HELD_MAX_READINGS);
        let received = Vec::from_iter(received.map(|(time, value)| (*time, value.clone())));
        let Some((sensor, first)) = self.inventory.discovered.change(name, now, |own| {
            own.drop_held_copies(received);
            // Without the history, the epoch must differ even if this node has had the sensor before.
            let other_epoch = own.announced().readings_epoch.wrapping_add(term);
            own.become_home(term, epoch.or(Some(other_epoch)));
            // The nodes above have the former home's word that the sensor is offline.
            if let Some(end) = end.filter(|end| *end <= now + FUTURE_TOLERANCE) {
                own.date_held_after(end);
            }
            (own.sensor().clone(), own.first_held().cloned())
        }) else {
            return;
        };
        self.drop_unused(name);
        self.evaluation.keep_history(name, length);
        // The former home's clock may be ahead, and its readings must not hide newer ones.
        let until = first.as_ref().map_or(now, |first| first.time);
        for earlier in readings.iter().filter(|one| one.time < until) {
            if let Ok(Some(value)) = sensor.check_converted((&earlier.value).into()) {
                self.evaluation
                    .push_reading(&reading((earlier.time, value)), now);
            }
        }
        first.iter().for_each(|first| self.push(first));
    }
}

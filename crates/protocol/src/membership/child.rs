//! What a node knows of one child's subtree, and what it has asked of it.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Assignment, Conclusion, ConclusionKey, Event, EventKind, Time};
use rustc_hash::FxHashMap;

use super::child_failover::ChildFailover;
use super::child_state::{Handover, HandoverEvent, LinkEvent, LinkState};
use crate::edr::Statements;
use crate::evaluation::{RecentRequests, merge_requests};
use crate::link::Downlink;
use crate::{
    Announcement, Assignments, Attachment, Claim, Demand, Down, Hello, Holder, Journal, NodeConfig,
    NodeReport, Plan, Record, Roster, Route, SavedChild, Share, Transit, Up,
};

/// A parent's view of one child. [`LinkState`] and [`Handover`] say how the child is treated.
///
/// The parent keeps a copy of each conclusion that is raised in the child's subtree. The copies
/// stand in for the subtree when it is unreachable or has lost its state, and they go into
/// [`Transit`] when their groups are taken without the child's answer.
#[derive(Default)]
pub(crate) struct Child {
    name: Arc<str>,
    link: Downlink,
    state: LinkState,
    /// When the child times out unless its `Sync` has arrived. It outlasts connections, or a link
    /// that keeps breaking could hold placement back for ever.
    sync_deadline: Option<Time>,
    handover: Handover,
    announcement: Option<Arc<Announcement>>,
    /// What the child says about itself.
    statements: Statements,
    report: Vec<NodeReport>,
    /// The groups that the child's subtree is responsible for.
    assignments: Assignments,
    /// Each copy has a flag: whether this node's rules may read it. They may not while a link on
    /// the way to the raising node has timed out, or while its strategy withholds the conclusion.
    raised: FxHashMap<ConclusionKey, (Arc<Conclusion>, bool)>,
    /// Copies that are set aside because another child has cleared the same raise. They are not
    /// saved, since a restart ends the session and the next `Sync` states what is raised.
    disputed: FxHashMap<ConclusionKey, (Arc<Conclusion>, bool)>,
    /// What this node has said about itself in this session. `None` until the session's first plan.
    sent_statements: Option<Statements>,
    /// The revision and demand of the last plan. `None` if the child needs a plan in any case.
    last_plan: Option<(u64, Vec<Demand>)>,
    last_request: u64,
    /// Whether the child has shown in this session that it knows a plan's amendments.
    takes_amendments: bool,
    /// What the child needs in a plan besides its groups, as of the last reconciliation.
    needs: Option<Needs>,
    /// The recent readings that the next plan is to ask for.
    recent_requests: RecentRequests,
    failover: ChildFailover,
}

/// What a plan has besides its groups.
#[derive(Clone)]
pub(crate) struct Needs {
    pub revision: u64,
    pub demand: Vec<Demand>,
    pub statements: Statements,
}

/// What a child's message means for the node's other parts.
pub(crate) enum ChildNews {
    /// A session has started, and these raised conclusions are visible again.
    Synced(Vec<Arc<Conclusion>>),
    Announced,
    /// Only the sensors with these names have changed.
    SensorsChanged(Vec<Arc<str>>),
    StatementsChanged,
    /// Of the statements, only those about the load and the link have changed.
    MeasuresChanged,
}

impl Child {
    /// The child counts as removed until `list` is called.
    pub fn new(name: &Arc<str>) -> Self {
        Child {
            name: name.clone(),
            ..Child::default()
        }
    }

    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    pub fn link(&self) -> &Downlink {
        &self.link
    }

    pub fn link_mut(&mut self) -> &mut Downlink {
        &mut self.link
    }

    pub fn announcement(&self) -> Option<&Announcement> {
        self.announcement.as_deref()
    }

    /// Returns the attachments that the child has last announced.
    pub fn attachments(&self) -> &[Attachment] {
        self.announcement().map_or(&[], |last| &last.attachments)
    }

    pub fn statements(&self) -> &Statements {
        &self.statements
    }

    pub fn assignments(&self) -> &Assignments {
        &self.assignments
    }

    /// Whether this node still counts on the child.
    pub fn is_expected(&self) -> bool {
        self.has_inputs() && !matches!(self.state, LinkState::Lost { .. })
    }

    /// Whether the child's readings and conclusions count.
    pub fn has_inputs(&self) -> bool {
        !self.has_timed_out() && !self.is_removed()
    }

    /// Whether the child is connected, and not silent.
    pub fn is_heard(&self) -> bool {
        self.link.is_connected() && !self.failover.is_silent
    }

    pub fn set_silent(&mut self, is_silent: bool) {
        self.failover.is_silent = is_silent;
    }

    /// Whether the child has linked to this node, which the roster will have once it has announced.
    pub fn is_arriving(&self, roster: &Roster) -> bool {
        self.is_expected()
            && self.link.is_connected()
            && self.failover.is_arriving(&self.name, roster)
    }

    /// Whether the child has a synced session, so that requests can be queued for it.
    pub fn is_synced(&self) -> bool {
        matches!(
            self.state,
            LinkState::Active | LinkState::Interrupted { .. }
        )
    }

    pub fn has_timed_out(&self) -> bool {
        matches!(self.state, LinkState::TimedOut | LinkState::Overdue)
    }

    pub fn is_removed(&self) -> bool {
        self.state == LinkState::Removed
    }

    pub fn has_announced(&self, revision: u64) -> bool {
        !self.failover.awaits_announcement()
            && self.announcement().map(|last| last.revision) == Some(revision)
    }

    pub fn owes_conclusions(&self) -> bool {
        [Handover::Recalling, Handover::ConfirmingRevocation].contains(&self.handover)
    }

    /// Whether the node must wait for the child before it knows the sensors of this revision.
    pub fn is_awaited(&self, revision: u64) -> bool {
        self.is_expected() && !(self.is_synced() && self.has_announced(revision))
    }

    /// Whether the node must wait for the child before it relies on the child's readings.
    pub fn is_busy(&self) -> bool {
        let owes_answer = self.handover == Handover::Planning || self.owes_conclusions();
        owes_answer || (self.is_expected() && !self.is_synced()) || self.failover.is_in_grace()
    }

    /// Returns when the child times out for being disconnected, and for not having synced.
    fn timeouts_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        (self.state.deadline_mut().into_iter()).chain(&mut self.sync_deadline)
    }

    /// Returns the timeouts, and when the nodes below the child have had their time to fail over.
    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        let grace = self.failover.deadlines_mut();
        (self.state.deadline_mut().into_iter())
            .chain(&mut self.sync_deadline)
            .chain(grace)
    }

    /// Notes that the configuration lists the child. A new child must connect by `deadline`.
    pub fn list(&mut self, deadline: Time) {
        self.state.apply(LinkEvent::Listed { deadline });
    }

    pub fn unlist(&mut self, transit: &mut Transit) {
        self.abandon(LinkEvent::Unlisted, transit);
        self.announcement = None;
    }

    /// Returns whether to take over from a child that a node has left, if `is_deserted`. A child
    /// whose connection has only just closed, or whose parent has just started, gets time to dial.
    pub fn is_lost(&mut self, is_deserted: bool, config: &NodeConfig, now: Time) -> bool {
        let due = config
            .failover
            .as_ref()
            .and_then(|settings| match self.state {
                LinkState::Awaited { deadline } => {
                    Some(deadline - config.link_timeout + settings.grace())
                }
                LinkState::Interrupted { deadline } if !self.failover.is_silent => {
                    Some(deadline - config.link_timeout + settings.ping_interval())
                }
                _ => None,
            });
        let is_lost = is_deserted && !self.is_heard();
        self.failover.takeover_at = due.filter(|due| is_lost && now < *due);
        is_lost && self.failover.takeover_at.is_none()
    }

    /// Stops waiting for the child, so that its groups can be taken without its answer.
    pub fn give_up(&mut self, deadline: Time, transit: &mut Transit) {
        self.abandon(LinkEvent::GivenUp { deadline }, transit);
    }

    /// Makes placement wait for `grace`, if more nodes have left the child than at the last call.
    /// `None` ends the wait.
    pub fn note_departures(&mut self, count: usize, grace: Option<Duration>, now: Time) {
        self.failover.note_departures(count, grace, now);
    }

    /// Drops the child's groups and conclusions, which it will state again in a new session.
    pub fn forget_state(&mut self, deadline: Time) {
        self.state.apply(LinkEvent::Forgotten { deadline });
        self.link.end_session();
        self.end_session(HandoverEvent::Abandoned);
        (self.assignments, self.raised, self.handover) = Default::default();
        self.sync_deadline = None;
    }

    /// Tells the child of newer attachments in its subtree than it has announced, and whether this
    /// node reaches the root.
    pub fn send_tree_news(&mut self, roster: &Roster, reaches_root: bool) {
        if self.link.is_connected() || self.is_synced() {
            if self.failover.is_reach_news(reaches_root) {
                self.link.send(Down::Reach { reaches_root });
            }
            let announced = (self.announcement.as_ref()).map_or(&[][..], |one| &one.attachments);
            let news = self.failover.untold_news(&self.name, announced, roster);
            news.into_iter()
                .for_each(|news| self.link.send(Down::Attachments(news)));
        }
    }

    /// Returns the mark of the last batch taken from the child, if it is to hear when the root has it.
    pub fn mark_to_secure(&self) -> Option<u64> {
        Some(self.link.last_mark()).filter(|mark| self.failover.is_on() && *mark != 0)
    }

    /// A child without a session is told in its next one.
    pub fn send_secured(&mut self, mark: u64) {
        if self.failover.is_on() && (self.link.is_connected() || self.is_synced()) {
            self.link.send_secured(mark);
        }
    }

    /// Takes a `Hello`, and returns whether it resumed the session.
    pub fn greet(&mut self, hello: &Hello, fresh_session: u64, roster: &Roster) -> bool {
        let attachments = hello.has_failover.then(|| roster.news_for(&self.name, &[]));
        let is_resumed = self.link.greet(hello, fresh_session, attachments.clone());
        (self.failover).greet(&self.name, attachments, is_resumed, roster);
        self.state.apply(LinkEvent::Hello { is_resumed });
        if !is_resumed {
            self.end_session(HandoverEvent::SessionEnded);
        }
        is_resumed
    }

    /// Returns whether the child was connected.
    pub fn disconnect(&mut self, deadline: Time) -> bool {
        let before = self.state;
        self.link.disconnected();
        self.state.apply(LinkEvent::Disconnected { deadline });
        if before == LinkState::Overdue {
            self.link.end_session();
        }
        self.state != before
    }

    /// Notes when a child that has just begun to sync must have done so.
    pub fn limit_sync(&mut self, deadline: Time) {
        if self.state == LinkState::Syncing {
            self.sync_deadline.get_or_insert(deadline);
        }
    }

    /// Stops counting on the child if its deadline has passed, and returns whether it did.
    pub fn time_out(&mut self, now: Time, transit: &mut Transit) -> bool {
        let is_due = self.timeouts_mut().any(|deadline| *deadline <= now);
        if is_due {
            self.abandon(LinkEvent::DeadlinePassed, transit);
            for (_, is_visible) in self.raised.values_mut() {
                *is_visible = false;
            }
        }
        is_due
    }

    fn abandon(&mut self, event: LinkEvent, transit: &mut Transit) {
        if self.owes_conclusions() {
            self.move_copies(transit);
        }
        self.state.apply(event);
        self.sync_deadline = None;
        if self.state != LinkState::Overdue {
            self.link.end_session();
        }
        self.end_session(HandoverEvent::Abandoned);
    }

    fn end_session(&mut self, event: HandoverEvent) {
        self.handover.apply(event);
        self.disputed.clear();
        self.takes_amendments = false;
        (self.last_plan, self.sent_statements) = (None, None);
    }

    /// Takes any message but a step or claims.
    pub fn take_message(&mut self, message: &Up, transit: &mut Transit) -> Option<ChildNews> {
        match message {
            Up::Sync {
                assignments,
                raised,
            } => return Some(self.sync(assignments, raised, transit)),
            Up::Announce(new) => {
                let has_arrived = self.failover.take_announcement();
                if !has_arrived && self.announcement() == Some(new) {
                    return None;
                }
                let earlier = self.announcement.take().map(Arc::unwrap_or_clone);
                self.announcement = Some(new.clone().completed_by(earlier).into());
                return Some(ChildNews::Announced);
            }
            Up::Changes(changes) => {
                self.takes_amendments = true;
                Arc::make_mut(self.announcement.as_mut()?).apply(changes);
                return Some(ChildNews::SensorsChanged(
                    changes.names().cloned().collect(),
                ));
            }
            Up::Describe(update) => {
                let before = self.statements.without_measures();
                return self.statements.apply(update).then(|| {
                    if self.statements.without_measures() == before {
                        return ChildNews::MeasuresChanged;
                    }
                    ChildNews::StatementsChanged
                });
            }
            Up::Done {
                order,
                released,
                cursors,
            } => {
                // A group that was taken unasked may have run elsewhere since its cursor was made.
                for cursor in cursors
                    .iter()
                    .filter(|_| !self.handover.has_revoked_groups())
                {
                    transit.cursors_mut().insert(cursor.clone());
                }
                self.take_answer(*order, released, transit)
            }
            Up::Report(nodes) => self.report.clone_from(nodes),
            Up::ReportChanges(changes) => {
                for (position, node) in changes {
                    if let Some(earlier) = self.report.get_mut(*position as usize) {
                        earlier.clone_from(node);
                    }
                }
            }
            Up::Step(_) | Up::Burst(_) | Up::Claims(_) | Up::Load(_) => {}
        }
        None
    }

    fn sync(
        &mut self,
        assignments: &[Assignment],
        raised: &[Arc<Conclusion>],
        transit: &mut Transit,
    ) -> ChildNews {
        let mut claimed: Assignments = assignments.iter().cloned().collect();
        self.state.apply(LinkEvent::Sync);
        self.sync_deadline = None;
        if self.handover.has_revoked_groups() || self.owes_conclusions() {
            let taken = self.assignments.lacking(claimed.iter());
            claimed.remove(&taken);
            self.send_recall(taken);
        }
        self.assignments = claimed;
        let mut restored = raised.to_vec();
        let stale = raised.iter().filter(|one| transit.has_seen_clear(one));
        self.send_void(stale.cloned().collect());
        restored.retain(|one| self.speaks_for(one) && !transit.has_seen_clear(one));
        let copies = restored.iter().map(|one| (one.key, (one.clone(), true)));
        // A conclusion that the subtree has forgotten is sent back, to be kept or cleared there.
        for (key, (earlier, _)) in std::mem::replace(&mut self.raised, copies.collect()) {
            if !self.raised.contains_key(&key) {
                transit.insert(earlier);
            }
        }
        ChildNews::Synced(restored)
    }

    fn take_answer(&mut self, request: u64, released: &[Arc<Conclusion>], transit: &mut Transit) {
        for conclusion in released {
            if self.speaks_for(conclusion) {
                self.raised.remove(&conclusion.key);
                transit.insert(conclusion.clone());
            }
        }
        if request == self.last_request && self.is_synced() {
            // The answer was also ignored for groups recalled since, so their copies move instead.
            // Under failover, a copy may also stem from an event that has passed the child by.
            if self.handover.has_revoked_groups()
                || (self.failover.is_on() && self.owes_conclusions())
            {
                self.move_copies(transit);
            }
            self.handover.apply(HandoverEvent::Answered);
        }
    }

    /// Whether to believe what the child says about a conclusion.
    pub fn speaks_for(&self, conclusion: &Conclusion) -> bool {
        !self.handover.has_revoked_groups() || self.assignments.covers(conclusion)
    }

    /// Puts into transit the copies of conclusions whose groups the child has lost.
    fn move_copies(&mut self, transit: &mut Transit) {
        let kept = &self.assignments;
        for (_, (copy, _)) in self.raised.extract_if(|_, (copy, _)| !kept.covers(copy)) {
            transit.insert(copy);
        }
    }

    /// Takes back those of `shares` that the child holds.
    pub fn recall(&mut self, shares: &[Share], transit: &mut Transit) {
        let shares = self.assignments.remove(shares);
        if shares.is_empty() {
            return;
        }
        self.disputed
            .retain(|_, (copy, _)| self.assignments.covers(copy));
        if self.is_synced() {
            self.send_recall(shares);
        } else if self.is_expected() {
            self.handover.apply(HandoverEvent::Recalled);
        } else {
            self.handover.apply(HandoverEvent::TakenUnasked);
            self.move_copies(transit);
        }
    }

    /// Takes back every group that is not in `target`, and all conclusions of a removed child.
    pub fn recall_all_but(&mut self, target: &Assignments, transit: &mut Transit) {
        self.recall(&target.lacking(self.assignments.iter()), transit);
        if self.is_removed() {
            for (_, (copy, _)) in self.raised.drain() {
                transit.insert(copy);
            }
        }
    }

    fn send_recall(&mut self, shares: Vec<Share>) {
        self.last_request += 1;
        self.last_plan = None;
        self.handover.apply(HandoverEvent::Recalled);
        let order = self.last_request;
        self.link.send(Down::Recall { order, shares });
    }

    /// Sends a plan with the conclusions in transit that `target` covers, unless the child cannot
    /// take a plan yet or the plan would change nothing.
    pub fn plan(&mut self, target: &Assignments, needs: Needs, transit: &mut Transit) {
        self.needs = Some(needs);
        self.repeat_plan(target, transit);
    }

    /// Makes the next plan ask for a sensor's recent readings, unless the child cannot answer.
    pub fn ask_for_recent(&mut self, sensor: Arc<str>, from: Time) {
        if self.is_expected() {
            merge_requests(&mut self.recent_requests, [(sensor, from)]);
        }
    }

    /// Whether the child needs no more than `repeat_plan`, if nothing else has changed.
    pub fn needs_only_plan(&self, target: &Assignments) -> bool {
        matches!(self.handover, Handover::Idle | Handover::Planning)
            && self.needs.is_some()
            && target.lacking(self.assignments.iter()).is_empty()
    }

    /// As `plan`, with the needs of the last call.
    pub fn repeat_plan(&mut self, target: &Assignments, transit: &mut Transit) {
        let Some(Needs {
            revision,
            demand,
            statements,
        }) = &self.needs
        else {
            return;
        };
        let revision = *revision;
        // A child does not act on a plan for an outdated revision, so that plan is not waited for.
        let last_plan = self.last_plan.as_ref();
        let is_outdated = last_plan.is_some_and(|(sent, _)| *sent != revision);
        if !self.is_synced() || (self.is_busy() && !is_outdated) {
            return;
        }
        let mut carried = transit.hand_over(|conclusion| target.covers(conclusion));
        // A child that has come from another parent has its raises, and may clear one meanwhile.
        let has_raise =
            |one: &Conclusion| self.copy(one.key).is_some_and(|it| it.since == one.since);
        carried.retain(|one| !(self.failover.is_on() && has_raise(one)));
        let is_first = self.sent_statements.is_none();
        let is_new = |one: &&Assignment| is_first || self.assignments.get(one.name()) != Some(one);
        let (mut assignments, mut amendments) = (Vec::new(), Vec::new());
        for new in target.iter().filter(is_new) {
            let may_amend = self.takes_amendments && !is_first;
            match may_amend
                .then(|| self.assignments.amendment_to(new))
                .flatten()
            {
                Some(amendment) => amendments.push(amendment),
                None => assignments.push(new.clone()),
            }
        }
        let has_demand = last_plan.is_some_and(|(_, sent)| sent == demand);
        let description = statements.update_from(self.sent_statements.as_ref());
        let cursors = Vec::from_iter(
            transit
                .cursors_mut()
                .take(target)
                .into_iter()
                .map(|it| it.cursor),
        );
        let recent = Vec::from_iter(std::mem::take(&mut self.recent_requests));
        let is_current = has_demand && !is_outdated && description.is_none() && recent.is_empty();
        if is_current && assignments.is_empty() && amendments.is_empty() && carried.is_empty() {
            return;
        }
        let (demand, statements) = (demand.clone(), statements.clone());
        self.assignments.extend(assignments.iter().cloned());
        amendments
            .iter()
            .for_each(|one| self.assignments.amend(one));
        for one in carried.iter().filter(|conclusion| conclusion.is_raised) {
            self.raised
                .entry(one.key)
                .or_insert((one.without_release(), true));
        }
        self.last_request += 1;
        self.link.send(Down::Plan(Plan {
            order: self.last_request,
            revision,
            assignments,
            amendments,
            carried,
            cursors,
            recent,
            demand: (!has_demand).then(|| demand.clone()),
            description,
        }));
        self.handover.apply(HandoverEvent::Planned);
        (self.last_plan, self.sent_statements) = (Some((revision, demand)), Some(statements));
    }

    /// Claims are repeated, so none is kept for a later session.
    pub fn send_claims(&mut self, claims: Vec<Claim>) {
        if self.state == LinkState::Active {
            self.link.send(Down::Claims(claims));
        }
    }

    /// Returns the readings that the child was last asked for in this session.
    pub fn demand(&self) -> &[Demand] {
        self.last_plan.as_ref().map_or(&[], |(_, demand)| demand)
    }

    /// Makes the next plan state its demand again, so that the child resends root-link readings.
    pub fn repeat_demand(&mut self) {
        if let Some((_, demand)) = &mut self.last_plan {
            demand.clear();
        }
    }

    /// Returns each conclusion that is raised in the subtree, and whether rules may read it.
    pub fn raised(&self) -> impl Iterator<Item = &(Arc<Conclusion>, bool)> {
        self.raised.values()
    }

    pub fn copy(&self, key: ConclusionKey) -> Option<&Arc<Conclusion>> {
        self.raised.get(&key).map(|(copy, _)| copy)
    }

    /// Updates the copies from an event. Returns `None` if the child does not speak for the
    /// conclusion, and otherwise whether the event is live. Events stored during an outage come
    /// before the `Sync`, and are only history: rules start from the `Sync`.
    pub fn take_event(&mut self, event: &Event, journal: &mut Journal) -> Option<bool> {
        let (conclusion, is_live) = (&event.conclusion, self.is_synced());
        match event.kind {
            _ if !self.speaks_for(conclusion) => return None,
            EventKind::Raised => self.put_copy(conclusion, is_live, journal),
            EventKind::Cleared => self.delete_copy(conclusion.key, journal),
            EventKind::Unknown | EventKind::Known => {
                let is_visible = self.raised.get(&conclusion.key).map(|copy| copy.1);
                is_visible.inspect(|is_visible| self.put_copy(conclusion, *is_visible, journal));
            }
        }
        Some(is_live)
    }

    /// Makes a raised conclusion visible again. Returns whether the child speaks for it.
    pub fn show(&mut self, conclusion: &Arc<Conclusion>, journal: &mut Journal) -> bool {
        let is_believed = self.speaks_for(conclusion);
        if is_believed {
            self.put_copy(conclusion, true, journal);
        }
        is_believed
    }

    /// Makes a raised conclusion invisible, and returns it.
    pub fn hide(&mut self, key: ConclusionKey, journal: &mut Journal) -> Option<&Conclusion> {
        self.disputed.entry(key).and_modify(|copy| copy.1 = false);
        let (copy, is_visible) = self.raised.get_mut(&key)?;
        *is_visible = false;
        journal.put_conclusion(Holder::Child(self.name.clone()), copy, false);
        Some(copy)
    }

    fn put_copy(&mut self, conclusion: &Arc<Conclusion>, is_visible: bool, journal: &mut Journal) {
        journal.put_conclusion(Holder::Child(self.name.clone()), conclusion, is_visible);
        self.restore_copy(conclusion, is_visible);
    }

    /// Deletes a copy whose raise another child has cleared, and remembers it for `resolve_disputes`.
    pub fn dispute(&mut self, key: ConclusionKey, journal: &mut Journal) {
        let copy = self.raised.get(&key).filter(|_| self.is_synced()).cloned();
        self.delete_copy(key, journal);
        self.disputed.extend(copy.map(|copy| (key, copy)));
    }

    /// Call it when a move is over. If the child has kept a disputed conclusion's group and has not
    /// cleared it, then it is still raised there. Restores those copies, and returns the visible ones.
    pub fn resolve_disputes(
        &mut self,
        transit: &Transit,
        journal: &mut Journal,
    ) -> Vec<Arc<Conclusion>> {
        let mut visible = Vec::new();
        for (key, (copy, is_visible)) in std::mem::take(&mut self.disputed) {
            let is_open = !self.raised.contains_key(&key) && !transit.has_seen_clear(&copy);
            if is_open && self.assignments.covers(&copy) {
                self.put_copy(&copy, is_visible, journal);
                visible.extend(is_visible.then_some(copy));
            }
        }
        visible
    }

    pub fn send_void(&mut self, raises: Vec<Arc<Conclusion>>) {
        if !raises.is_empty() && self.failover.is_on() && self.is_synced() {
            self.link.send(Down::Void(raises));
        }
    }

    /// Deletes the copy of a raise, and returns whether there was one. The caller reconciles.
    pub fn void(&mut self, raise: &Conclusion) -> bool {
        let is_same = self
            .copy(raise.key)
            .is_some_and(|it| it.since == raise.since);
        let is_disputed =
            (self.disputed.get(&raise.key)).is_some_and(|it| it.0.since == raise.since);
        (is_same && self.raised.remove(&raise.key).is_some())
            | (is_disputed && self.disputed.remove(&raise.key).is_some())
    }

    fn delete_copy(&mut self, key: ConclusionKey, journal: &mut Journal) {
        self.raised.remove(&key);
        self.disputed.remove(&key);
        journal.delete_conclusion(Holder::Child(self.name.clone()), key);
    }

    /// Adds the subtree's last known reports to `nodes`, or a placeholder if none has arrived.
    pub fn add_reports(&self, parent: &Arc<str>, nodes: &mut Vec<NodeReport>) {
        if self.report.is_empty() {
            nodes.push(NodeReport {
                name: self.name.clone(),
                parent: Some(parent.clone()),
                ..NodeReport::default()
            });
        }
        nodes.extend(self.report.iter().map(|node| NodeReport {
            is_reachable: self.state == LinkState::Active && node.is_reachable,
            ..node.clone()
        }));
    }

    pub fn save(&self, records: &mut Vec<Record>) {
        records.push(Record::Child(Arc::new(SavedChild {
            name: self.name.clone(),
            has_timed_out: self.has_timed_out(),
            has_revoked_groups: self.handover.has_revoked_groups(),
            owes_conclusions: self.owes_conclusions(),
            announcement: self.announcement.clone(),
            description: self.statements.description(),
        })));
        let holder = Holder::Child(self.name.clone());
        records.extend(Record::groups(&holder, self.assignments.iter()));
        for (copy, is_visible) in self.raised() {
            records.push(Record::conclusion(holder.clone(), copy, *is_visible));
        }
        records.extend(self.link.record(Route::Parent, &self.name));
    }

    pub fn restore(&mut self, saved: &SavedChild) {
        if saved.has_timed_out {
            self.state.apply(LinkEvent::DeadlinePassed);
        }
        self.handover = Handover::restored(saved);
        self.announcement.clone_from(&saved.announcement);
        self.statements.apply(&saved.description);
    }

    pub fn restore_assignment(&mut self, assignment: &Assignment) {
        self.assignments.insert(assignment.clone());
    }

    pub fn restore_copy(&mut self, copy: &Arc<Conclusion>, is_visible: bool) {
        self.raised.insert(copy.key, (copy.clone(), is_visible));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DownFrame;
    use crate::testing::{assignment, at, conclusion};

    /// Opens a session in which the child claims the group of room `a`, and its conclusion.
    fn sync(child: &mut Child, transit: &mut Transit) {
        child.greet(&Hello::default(), 1, &Roster::default());
        let sync = Up::Sync {
            assignments: vec![assignment(&["a"])],
            raised: vec![conclusion("a", 1)],
        };
        child.take_message(&sync, transit);
    }

    fn synced_child(transit: &mut Transit) -> Child {
        let mut child = Child::new(&"child".into());
        child.list(at(30));
        sync(&mut child, transit);
        child
    }

    fn requests(child: &mut Child) -> Vec<Arc<Down>> {
        let frames = std::iter::from_fn(|| child.link_mut().poll(true, Default::default()));
        let request = |frame| match frame {
            DownFrame::Message { message, .. } => Some(message),
            _ => None,
        };
        frames.filter_map(request).collect()
    }

    #[test]
    fn a_recalled_conclusion_comes_back_with_the_answer() {
        let transit = &mut Transit::default();
        let mut child = synced_child(transit);
        child.recall_all_but(&Assignments::default(), transit);
        assert!(matches!(
            *requests(&mut child)[0],
            Down::Recall { order: 1, .. }
        ));
        assert!(child.owes_conclusions() && transit.raised().count() == 0);

        let released = vec![conclusion("a", 1)];
        child.take_message(
            &Up::Done {
                order: 1,
                released,
                cursors: Vec::new(),
            },
            transit,
        );
        assert!(!child.is_busy());
        assert_eq!((child.raised().count(), transit.raised().count()), (0, 1));
    }

    #[test]
    fn a_child_that_timed_out_is_not_believed_on_groups_taken_meanwhile() {
        let transit = &mut Transit::default();
        let mut child = synced_child(transit);
        assert!(child.disconnect(at(30)));
        assert!(!child.time_out(at(29), transit) && child.time_out(at(30), transit));
        child.recall_all_but(&Assignments::default(), transit);
        assert_eq!(transit.raised().count(), 1);

        sync(&mut child, transit);
        assert!(child.assignments().is_empty() && child.owes_conclusions());
        let clear = Event::clearing(
            conclusion("a", 1),
            leafward_engine::Reason::Recovered,
            at(40),
        );
        assert_eq!(child.take_event(&clear, &mut Journal::default()), None);
    }

    #[test]
    fn a_plan_that_changes_nothing_is_not_sent() {
        let transit = &mut Transit::default();
        let mut child = synced_child(transit);
        let target = child.assignments().clone();
        for (revision, expected_count) in [(1, 1), (1, 0), (2, 1)] {
            let needs = Needs {
                revision,
                demand: Vec::new(),
                statements: Statements::default(),
            };
            child.plan(&target, needs, transit);
            assert_eq!(requests(&mut child).len(), expected_count);
            let (order, released) = (child.last_request, Vec::new());
            child.take_message(
                &Up::Done {
                    order,
                    released,
                    cursors: Vec::new(),
                },
                transit,
            );
        }
    }
}

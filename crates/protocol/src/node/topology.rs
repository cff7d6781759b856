//! Following edits of the topology, which reach the nodes one by one.

use std::sync::Arc;

use leafward_engine::Time;

use super::Node;
use super::child::{Child, Presence};
use super::parent::Parent;
use crate::survey::Survey;
use crate::{NodeConfig, RecordKey, Route};

/// While neighbours are on different revisions, a sensor that is being moved seems to be gone.
/// So a node holds still until they agree, or until the link timeout has passed.
#[derive(Default)]
pub(super) struct Agreement {
    /// When the present disagreement stops being waited out.
    pub patience_ends: Option<Time>,
    is_overdue: bool,
    children_agree: bool,
    parent_agrees: bool,
    /// A child's announcement, or the node's own sensors, changed since `survey` was made.
    pub has_news: bool,

    /// `None` until the children have agreed once.
    pub survey: Option<Survey>,
}

impl Agreement {
    pub fn deadline(&self) -> Option<Time> {
        self.patience_ends.filter(|_| !self.is_overdue)
    }

    pub fn may_announce(&self) -> bool {
        self.children_agree || self.is_overdue
    }

    pub fn may_place(&self) -> bool {
        (self.children_agree && self.parent_agrees) || self.is_overdue
    }

    /// The child that a sensor lies under.
    pub fn child_with(&self, sensor: &str) -> Option<&Arc<str>> {
        self.survey.as_ref()?.sensors.get(sensor)?.child.as_ref()
    }
}

impl Node {
    pub(super) fn apply_config(&mut self, config: NodeConfig, now: Time) {
        if config.root != self.config.root {
            self.express.link.disconnected();
            self.express.link.end_session();
        }
        if config.parent != self.config.parent {
            let is_far = config
                .parent
                .as_ref()
                .is_some_and(|parent| *parent != config.root);
            if is_far && !self.is_far_from_root() {
                self.send_waiting_events_express();
            }
            self.rule_book = None;
            self.placement.await_plan();
            self.change_parent(config.parent.is_some());
        }
        for (name, child) in &mut self.children {
            if !config.children.contains(name) {
                child.give_up(&mut self.placement.in_transit);
                (child.presence, child.deadline, child.announcement) =
                    (Presence::Removed, None, None);
            }
        }
        for name in &config.children {
            let is_new = self
                .children
                .get(name)
                .is_none_or(|child| child.presence == Presence::Removed);
            let child = self
                .children
                .entry(name.clone())
                .or_insert_with_key(Child::named);
            if is_new {
                (child.presence, child.deadline) =
                    (Presence::Expected, Some(now + config.link_timeout));
            }
        }
        for sensor in &config.sensors {
            self.engine.keep_latest(&sensor.name);
            // Readings of the earlier type would not compare with the new ones.
            if self
                .own_sensors
                .get(&sensor.name)
                .is_some_and(|earlier| earlier.value_type != sensor.value_type)
            {
                self.withdraw_sensor(&sensor.name);
            }
        }
        self.own_sensors = config
            .sensors
            .iter()
            .map(|sensor| (sensor.name.clone(), sensor.clone()))
            .collect();
        self.config = Arc::new(config);
        self.agreement.patience_ends = None;
        self.agreement.has_news = true;
        self.stop_confined_readings();
        self.placement.dossiers.restart_stopped();
        self.placement.reconsider();
        self.must_reconcile = true;
    }

    fn change_parent(&mut self, has_parent: bool) {
        let earlier = self.parent.take();
        if has_parent {
            self.ledger = Default::default();
            let first = || {
                let mut parent = Parent::new(self.incarnation);
                parent.link.parcels.changes = self.journal.is_on.then(Vec::new);
                parent
            };
            self.parent = Some(earlier.map_or_else(first, Parent::replaced));
        } else if let Some(earlier) = earlier {
            // A node that becomes the root is where its waiting events were going.
            self.enter_waiting_events(&earlier);
            for (serial, _) in earlier.link.parcels.iter().filter(|_| self.journal.is_on) {
                let key = RecordKey::Parcel(Route::Parent, *serial);
                self.journal.pending.insert(key, None);
            }
        }
    }

    pub(super) fn follow_topology(&mut self, now: Time) {
        let revision = self.config.revision;
        let agreement = &mut self.agreement;
        let mut expected = self
            .children
            .values()
            .filter(|child| child.presence == Presence::Expected);
        agreement.children_agree = expected.all(|child| {
            child.is_synced
                && child
                    .announcement
                    .as_ref()
                    .is_some_and(|announced| announced.revision == revision)
        });
        agreement.parent_agrees = self.parent.is_none()
            || self
                .placement
                .revision
                .is_none_or(|planned| planned == revision);
        agreement.patience_ends = if agreement.children_agree && agreement.parent_agrees {
            None
        } else {
            agreement
                .patience_ends
                .or(Some(now + self.config.link_timeout))
        };
        agreement.is_overdue = agreement.patience_ends.is_some_and(|end| end <= now);
        if agreement.may_announce() && std::mem::take(&mut agreement.has_news) {
            self.survey_sensors(now);
        }
    }

    pub(super) fn survey_sensors(&mut self, now: Time) {
        let present = self
            .children
            .iter()
            .filter(|(_, child)| child.presence != Presence::Removed);
        let announcements: Vec<_> = present
            .map(|(name, child)| (name, child.announcement.as_ref()))
            .collect();
        let survey = Some(Survey::new(&self.config, self.memory, &announcements));
        if survey != self.agreement.survey {
            if let (None, Some(earlier), Some(later)) =
                (&self.parent, &self.agreement.survey, &survey)
            {
                self.resets
                    .compare(earlier, later, &self.placement.given, now);
            }
            self.agreement.survey = survey;
            self.stop_confined_readings();
            self.placement.reconsider();
        }
    }
}

//! The parts that every piece of a node's work needs.

use std::sync::Arc;

use leafward_engine::{Conclusion, Event, EventKind, Sensor, Time};

use crate::balance::Balancer;
use crate::edr::Neighbourhood;
use crate::evaluation::Advance;
use crate::membership::neighbourhood;
use crate::scheduler::Scheduler;
use crate::{Downstream, Evaluation, Inventory, NodeConfig, Outbox, Placement, Upstream};

/// Each part keeps its own state private. This only lets them be lent together.
pub(crate) struct Parts {
    pub config: Arc<NodeConfig>,
    pub scheduler: Scheduler,
    pub upstream: Upstream,
    pub downstream: Downstream,
    pub inventory: Inventory,
    pub placement: Placement,
    pub evaluation: Evaluation,
    pub outbox: Outbox,
    pub balancer: Balancer,
    /// Empty between runs of the rules, and kept for its capacity.
    events: Vec<Event>,
}

impl Parts {
    /// Call `configure` next.
    pub(super) fn new(config: Arc<NodeConfig>, incarnation: u64, now: Time) -> Self {
        Parts {
            scheduler: Scheduler::new(now),
            upstream: Upstream::new(&config, incarnation),
            downstream: Downstream::new(incarnation),
            inventory: Inventory::new(incarnation),
            placement: Placement::default(),
            evaluation: Evaluation::new(config.name.clone()),
            outbox: Outbox::new(incarnation),
            balancer: Balancer::default(),
            events: Vec::new(),
            config,
        }
    }

    pub(super) fn configure(&mut self, config: Arc<NodeConfig>, now: Time) {
        let old = std::mem::replace(&mut self.config, config.clone());
        let has_new_parent = config.parent != old.parent;
        self.placement.configure(has_new_parent);
        let is_saving = self.outbox.journal().is_on();
        if let Some(former) = self.upstream.apply(&old, &config, is_saving) {
            let raised = self.raised_conclusions();
            self.outbox.become_root(former.link().events(), raised);
        } else if has_new_parent {
            self.outbox.drop_ledger();
        }
        for sensor in &config.sensors {
            self.prepare_for(sensor);
        }
        self.inventory.configure(&config, now);
        // A child may have had the edit first, and announced nodes that were not below it until now.
        for child in self
            .downstream
            .members()
            .filter(|_| config.failover.is_some())
        {
            (self.inventory).change_roster(|it| it.merge_from(child.name(), child.attachments()));
        }
        self.evaluation.configure(&config);
        self.balancer.configure(config.max_load_percent);
        self.choose_neighbours(now);
        self.scheduler.reconcile();
    }

    /// Brings the parent and the children in line with the configuration and the roster.
    pub(super) fn choose_neighbours(&mut self, now: Time) {
        let (roster, transit) = (self.inventory.roster(), self.placement.transit_mut());
        self.downstream
            .configure(&self.config, roster, transit, now);
        self.upstream.choose_link(&self.config, &self.inventory);
        self.outbox
            .stamps_mut()
            .configure(&self.config.name, roster);
    }

    /// Call it before the inventory gets a new or changed sensor of this node.
    pub(super) fn prepare_for(&mut self, sensor: &Sensor) {
        self.evaluation.keep_latest(&sensor.name);
        // Readings of the earlier type or scale would not compare with the new ones.
        let earlier = self.inventory.own_sensor(&sensor.name);
        if earlier.is_some_and(|earlier| {
            (earlier.value_type, earlier.conversion()) != (sensor.value_type, sensor.conversion())
        }) {
            self.evaluation.withdraw(&sensor.name, &mut self.upstream);
        }
    }

    pub(super) fn run_rules(&mut self, advance: Advance, now: Time) {
        let (placement, downstream) = (&self.placement, &self.downstream);
        let mut events = std::mem::take(&mut self.events);
        (self.evaluation).run(advance, now, placement, downstream, |event| {
            events.push(event)
        });
        events.drain(..).for_each(|event| self.emit(event, now));
        self.events = events;
        self.evaluation.forward_computed(&mut self.upstream, now);
    }

    /// Takes an event that this node has made.
    pub(super) fn emit(&mut self, event: Event, now: Time) {
        let transit = self.placement.transit_mut();
        if self.config.failover.is_some() && event.kind == EventKind::Cleared {
            transit.note_clear(&event.conclusion);
        }
        transit.cursors_mut().note_event(&event, now);
        self.balancer.count_event(&event, true);
        self.outbox.emit(event, &self.placement, &mut self.upstream);
    }

    pub(super) fn raised_conclusions(&self) -> Vec<Arc<Conclusion>> {
        self.placement.raised(&self.downstream, &self.evaluation)
    }

    pub(super) fn neighbourhood(&self) -> Neighbourhood<'_> {
        neighbourhood(
            &self.config,
            &self.inventory,
            &self.upstream,
            &self.downstream,
        )
    }
}

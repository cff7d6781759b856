//! Following a jump of the wall clock.

use leafward_engine::Time;

use super::Node;

impl Node {
    /// The instant that was `from` is now called `to`. Every timer keeps the time that it has left,
    /// and the readings of this node's own sensors keep their age.
    pub fn handle_clock_jump(&mut self, from: Time, to: Time) {
        let shift = |time: &mut Time| *time = time.after_jump(from, to);
        let children = self.children.values_mut();
        children
            .flat_map(|child| &mut child.deadline)
            .chain(&mut self.deadline)
            .chain(&mut self.agreement.patience_ends)
            .chain(self.express.fence.as_mut().map(|fence| &mut fence.deadline))
            .chain(self.resets.deadlines_mut())
            .chain(self.windows.deadlines_mut())
            .chain(self.journal.due.as_mut().filter(|due| **due != Time::MIN))
            .chain([&mut self.stepped_at])
            .for_each(shift);
        let placement = &mut self.placement;
        for conclusion in placement
            .in_transit
            .values_mut()
            .chain(placement.handed.values_mut())
        {
            *conclusion = conclusion.clone().after_jump(from, to);
        }
        let own = self.config.sensors.iter().map(|sensor| &sensor.name);
        for sensor in self.engine.follow_clock(from, to, own) {
            self.send_readings_anew(&sensor, to);
        }
        if self.journal.is_on {
            // The records hold times of the old clock, and must not meet a step of the new.
            self.journal.hurry();
        }
        self.must_reconcile = true;
    }
}

//! Bugs planted between the nodes and their disks and links, to show that the checks can fail.

use std::panic::catch_unwind;
use std::sync::Arc;

use fastrand::Rng;
use leafward_engine::EventKind;
use leafward_protocol::{Change, Commit, Down, DownFrame, Holder, NodeConfig, Record, Up, UpFrame};

use super::{healing, pace, redelivery, simulate, simulate_with_failover};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlantedBug {
    EventsAreNotStored,
    ConclusionsAreNotStored,
    /// A restored conclusion does not know which of its sensors have had a reading.
    StatusesAreNotStored,
    LedgerIsNotStored,
    WindowsAreNotStored,
    ParentForgetsReceivedEvents,
    ClearsAreNotSent,
    MovesLeaveConclusionsBehind,
    ConfinementIsIgnored,
    /// The receiver takes a burst as one step, so that its rules see only the last values.
    BurstStepsAreMerged,
    BurstLosesItsFirstStep,
    /// A node takes no reading from a device while its uplink is congested.
    ReadingsWaitForTheUplink,
    /// A node takes no frame from a child while its uplink is congested.
    ChildrenWaitForTheUplink,
    /// A child never hears that its parent's uplink is congested.
    PausesAreNotPassedDown,
    /// The ids of a broker's unconfirmed messages do not reach the disk.
    MessageIdsAreNotStored,
    /// They reach the disk before the commit with the messages' readings and events.
    MessageIdsAreStoredEarly,
    /// A node that returns is not told that its epoch has ended.
    EpochsAreNotSentDown,
    /// An event does not say in which epoch it was made.
    EventsHaveNoEpoch,
    /// A node that links to another ancestor announces that under its old link epoch.
    LinkEpochsDoNotGrow,
    /// A node that restarts has forgotten all epochs.
    EpochsAreNotStored,
    /// Events have no serial numbers, so one that takes a second way is not recognised.
    EventsHaveNoStamp,
}

impl PlantedBug {
    pub fn corrupt_commit(self, commit: &mut Commit) {
        commit.changes.retain_mut(|change| {
            let Change::Put(record) = change else {
                return true;
            };
            match (self, record) {
                (PlantedBug::EventsAreNotStored, Record::EventBatch { .. })
                | (PlantedBug::EpochsAreNotStored, Record::Attachments(_)) => false,
                (PlantedBug::ConclusionsAreNotStored, Record::Conclusion { holder, .. }) => {
                    *holder != Holder::Own
                }
                (PlantedBug::StatusesAreNotStored, Record::Conclusion { conclusion, .. }) => {
                    *conclusion = conclusion.with_status(|own| own.reported = Default::default());
                    true
                }
                (PlantedBug::LedgerIsNotStored, Record::Conclusion { holder, .. }) => {
                    *holder != Holder::Ledger
                }
                (PlantedBug::WindowsAreNotStored, Record::Readings { deltas, .. }) => {
                    deltas.retain(|delta| delta.history.as_secs() < 60);
                    true
                }
                _ => true,
            }
        });
    }

    pub fn corrupt_up_frame(self, frame: &mut UpFrame) {
        let UpFrame::Message { message, .. } = frame else {
            return;
        };
        match (self, Arc::make_mut(message)) {
            (PlantedBug::ClearsAreNotSent, Up::Step(step)) => {
                step.events.retain(|event| event.kind == EventKind::Raised);
            }
            (PlantedBug::EventsHaveNoEpoch, Up::Step(step)) => {
                let events = step.events.iter_mut().chain(&mut step.late_events);
                for stamp in events.filter_map(|event| event.stamp.as_mut().map(Arc::make_mut)) {
                    (stamp.epoch, stamp.is_superseded) = (None, false);
                }
            }
            (PlantedBug::EventsHaveNoStamp, Up::Step(step)) => {
                let events = step.events.iter_mut().chain(&mut step.late_events);
                events.for_each(|event| event.stamp = None);
            }
            (PlantedBug::LinkEpochsDoNotGrow, Up::Announce(announcement)) => {
                (announcement.attachments.iter_mut()).for_each(|one| one.link_epoch = 0);
            }
            (PlantedBug::BurstStepsAreMerged, Up::Burst(burst)) => {
                burst.steps.drain(..burst.steps.len() - 1);
            }
            (PlantedBug::BurstLosesItsFirstStep, Up::Burst(burst)) if burst.steps.len() > 1 => {
                let (lost_count, _) = burst.steps.remove(0);
                burst.readings.drain(..lost_count);
                for (end, _) in &mut burst.steps {
                    *end -= lost_count;
                }
            }
            _ => {}
        }
    }

    pub fn corrupt_down_frame(self, frame: &mut DownFrame) {
        match (self, frame) {
            (PlantedBug::ParentForgetsReceivedEvents, DownFrame::Welcome { last_mark, .. }) => {
                *last_mark = 0
            }
            (PlantedBug::EpochsAreNotSentDown, DownFrame::Welcome { attachments, .. }) => {
                (attachments.iter_mut().flatten()).for_each(|one| one.epoch = 0);
            }
            (PlantedBug::EpochsAreNotSentDown, DownFrame::Message { message, .. }) => {
                if let Down::Attachments(attachments) = Arc::make_mut(message) {
                    attachments.iter_mut().for_each(|one| one.epoch = 0);
                }
            }
            (PlantedBug::PausesAreNotPassedDown, DownFrame::Ack { flow, .. }) => {
                flow.is_paused = false
            }
            (PlantedBug::MovesLeaveConclusionsBehind, DownFrame::Message { message, .. }) => {
                if let Down::Plan(plan) = Arc::make_mut(message) {
                    plan.carried.clear();
                }
            }
            _ => {}
        }
    }

    pub fn corrupt_configs(self, configs: &mut [NodeConfig]) {
        let sensors = configs.iter_mut().flat_map(|config| &mut config.sensors);
        for sensor in sensors.filter(|_| self == PlantedBug::ConfinementIsIgnored) {
            Arc::make_mut(sensor).confined_to = None;
        }
    }
}

/// Runs seeds until one fails with a message that contains `expected`.
#[track_caller]
fn check(bug: PlantedBug, expected: &str) {
    check_with(simulate, bug, expected);
}

#[track_caller]
fn check_with<T>(run: fn(&mut Rng, Option<PlantedBug>) -> T, bug: PlantedBug, expected: &str) {
    let failure_message = |seed| {
        let failure = catch_unwind(|| run(&mut Rng::with_seed(seed), Some(bug))).err()?;
        let fixed = failure.downcast_ref::<&str>().map(|text| text.to_string());
        fixed.or_else(|| Some(*failure.downcast::<String>().ok()?))
    };
    let catches = |seed: &u64| failure_message(*seed).is_some_and(|text| text.contains(expected));
    let Some(seed) = (0..200).find(catches) else {
        panic!("{bug:?} went unnoticed");
    };
    println!("{bug:?} was caught by seed {seed}");
}

#[test]
fn bugs_in_what_is_stored_are_caught() {
    check(PlantedBug::EventsAreNotStored, "lost to the");
    check(PlantedBug::ConclusionsAreNotStored, "would have invented");
    check(PlantedBug::StatusesAreNotStored, "would have invented");
    check(PlantedBug::LedgerIsNotStored, "does not alternate");
    check(PlantedBug::WindowsAreNotStored, "would have invented");
}

#[test]
fn bugs_in_what_is_sent_are_caught() {
    check(
        PlantedBug::ParentForgetsReceivedEvents,
        "logged an event twice",
    );
    check(PlantedBug::ClearsAreNotSent, "lost to the");
    check(PlantedBug::MovesLeaveConclusionsBehind, "invented");
    check(
        PlantedBug::ConfinementIsIgnored,
        "a confined reading escaped",
    );
}

#[test]
fn bugs_in_bursts_are_caught() {
    check(
        PlantedBug::BurstStepsAreMerged,
        "the echo rule never raised",
    );
    check(PlantedBug::BurstLosesItsFirstStep, "readings, and not");
}

#[test]
fn bugs_in_back_pressure_are_caught() {
    for (bug, expected) in [
        (PlantedBug::ReadingsWaitForTheUplink, "lost its pace"),
        (PlantedBug::ChildrenWaitForTheUplink, "lost its pace"),
        (PlantedBug::PausesAreNotPassedDown, "the recording lost"),
    ] {
        check_with(pace::overload, bug, expected);
    }
}

#[test]
fn bugs_in_recognising_redeliveries_are_caught() {
    for (bug, expected) in [
        (PlantedBug::MessageIdsAreNotStored, "a redelivery invented"),
        (PlantedBug::MessageIdsAreStoredEarly, "messages were lost"),
    ] {
        check_with(redelivery::simulate, bug, expected);
    }
}

#[test]
fn bugs_in_epochs_are_caught() {
    let false_event = "other events than the readings call for";
    for (bug, expected) in [
        (PlantedBug::EpochsAreNotSentDown, false_event),
        (PlantedBug::EventsHaveNoEpoch, false_event),
        (PlantedBug::LinkEpochsDoNotGrow, "never stop sending"),
        (PlantedBug::EpochsAreNotStored, "would have invented"),
    ] {
        check_with(healing::simulate, bug, expected);
    }
    check_with(
        simulate_with_failover,
        PlantedBug::EventsHaveNoStamp,
        "logged an event twice",
    );
}

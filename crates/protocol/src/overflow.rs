//! Chooses the events to drop from a full queue.

use leafward_engine::{Event, EventKind};
use rustc_hash::FxHashMap;

/// Returns, for each event of a queue, oldest first, whether to drop it so that `excess_count` go.
///
/// A raise is dropped only together with its clear, so the remaining events still alternate and end
/// at what is raised. Fewer are dropped if there are too few such pairs. The first `spared_count`
/// events stay, because the receiver may already have them.
pub fn oldest_pairs<'a>(
    events: impl Iterator<Item = &'a Event>,
    spared_count: usize,
    excess_count: usize,
) -> Vec<bool> {
    let (mut is_dropped, mut dropped_count) = (Vec::new(), 0);
    let mut raises = FxHashMap::default();
    for (index, event) in events.enumerate() {
        is_dropped.push(false);
        if index < spared_count || dropped_count >= excess_count {
            continue;
        }
        let raise = (event.conclusion.key, event.conclusion.since);
        if event.kind == EventKind::Raised {
            raises.insert(raise, index);
        } else if let Some(raised_at) = raises.remove(&raise) {
            (is_dropped[raised_at], is_dropped[index]) = (true, true);
            dropped_count += 2;
        }
    }
    is_dropped
}

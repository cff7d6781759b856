//! Which events go when a queue is full.

use leafward_engine::{Event, EventKind};
use rustc_hash::FxHashMap;

/// For each event of a queue, oldest first, whether to drop it so that `excess_count` go. A raise
/// goes only together with its clear, and the other way round, so the rest still alternate and end
/// at what is raised. Fewer go if there are not enough such pairs. The first `spared_count` stay:
/// the receiver may have them already.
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

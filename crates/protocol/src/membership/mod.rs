//! A node's neighbours: its links to them, what they have said, and what they were told.
//!
//! [`Upstream`] faces the parent and the root. [`Downstream`] faces the children and, on the root,
//! the descendants that connect to it.

mod child;
mod child_state;
mod downstream;
mod parent;
mod root_link;
mod supply;
mod upstream;

use leafward_engine::Time;

pub(crate) use child::{Child, ChildNews};
pub(crate) use downstream::Downstream;
pub(crate) use supply::Wanted;
pub(crate) use upstream::Upstream;

use crate::edr::Neighbourhood;
use crate::{Inventory, NodeConfig};

/// Collects what the neighbours have said about themselves, for strategies to reason on.
pub(crate) fn neighbourhood<'a>(
    config: &'a NodeConfig,
    inventory: &'a Inventory,
    upstream: &'a Upstream,
    downstream: &'a Downstream,
) -> Neighbourhood<'a> {
    let describe = |child: &'a Child| (child.name(), child.statements());
    Neighbourhood {
        config,
        discovered: inventory.own_discovered().collect(),
        parent: upstream.parent().map(|parent| parent.statements()),
        children: downstream.members().map(describe).collect(),
    }
}

/// Returns when each disconnected or syncing child times out, and when the root link's barrier expires.
pub(crate) fn deadlines<'a>(
    upstream: &'a mut Upstream,
    downstream: &'a mut Downstream,
) -> impl Iterator<Item = &'a mut Time> {
    let children = downstream.children_mut().flat_map(Child::deadlines_mut);
    children.chain(upstream.root_mut().deadline_mut())
}

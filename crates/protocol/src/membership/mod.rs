//! A node's neighbours: its links to them, what they have said, and what they were told.
//!
//! [`Upstream`] faces the parent and the root. [`Downstream`] faces the children and, on the root,
//! the descendants that connect to it.

mod child;
mod child_failover;
mod child_state;
mod downstream;
mod parent;
mod root_link;
mod supply;
mod upstream;

pub(crate) use child::{Child, ChildNews, Needs};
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
        measures: inventory.measures(),
        discovered: inventory.own_discovered().collect(),
        parent: upstream.parent().map(|one| (one.name(), one.statements())),
        children: downstream.members().map(describe).collect(),
    }
}

//! Decides which claim a node's agent uses, and what happens to the node's other claims. It takes
//! no client.
//!
//! Only the scheduler knows whether a volume is tied to a host, and whether that host fits. So
//! after an edit of the placement, the agent first tries its existing volume. If that pod is
//! unschedulable, the agent gets a new volume on trial. The old volume is deleted once the agent is
//! ready on the new one.

use crate::fetch::{Claim, Scheduling};

/// The node's pod, if it has the latest placement.
pub struct Pod<'a> {
    pub claim: &'a str,
    pub scheduling: Scheduling,
    pub is_ready: bool,
}

#[derive(Debug, PartialEq)]
pub enum Step<'a> {
    Create {
        replaces: Option<&'a Claim>,
    },
    /// Records that the claim works under the latest placement.
    Confirm(&'a Claim),
    Delete(&'a Claim),
}

pub struct Plan<'a> {
    /// The claim to mount. `None` until the node's first claim exists.
    pub used: Option<&'a Claim>,
    pub steps: Vec<Step<'a>>,
    /// The pod is about to be replaced by one with another volume, so its own problems are not
    /// reported.
    pub replaces_pod: bool,
}

pub fn plan<'a>(claims: &[&'a Claim], placement_digest: &str, pod: Option<Pod<'_>>) -> Plan<'a> {
    let live = || claims.iter().copied().filter(|claim| !claim.is_terminating);
    let is_trial = |claim: &Claim| live().any(|old| Some(&old.name) == claim.replaces.as_ref());
    let Some(kept) = live().find(|claim| !is_trial(claim)) else {
        // A claim that the user has deleted remains for as long as its pod does.
        let used = claims.first().copied();
        let first = used.is_none().then_some(Step::Create { replaces: None });
        return Plan {
            used,
            steps: Vec::from_iter(first),
            replaces_pod: false,
        };
    };
    let is_confirmed = kept.placement_digest == placement_digest;
    let trial = live().find(|claim| {
        !is_confirmed && is_trial(claim) && claim.placement_digest == placement_digest
    });
    let pod_with = |claim: &Claim| pod.as_ref().filter(|pod| pod.claim == claim.name);
    let (used, step) = match trial {
        // The trial chose the same host, so that host was only short of room for a moment.
        Some(trial) if trial.host.is_some() && trial.host == kept.host => {
            (kept, Some(Step::Confirm(kept)))
        }
        Some(trial) => {
            let has_moved = pod_with(trial).is_some_and(|pod| pod.is_ready);
            (trial, has_moved.then_some(Step::Delete(kept)))
        }
        None if is_confirmed => (kept, None),
        None => {
            let step = match pod_with(kept).map(|pod| pod.scheduling) {
                Some(Scheduling::Placed) => Some(Step::Confirm(kept)),
                Some(Scheduling::Refused) if kept.is_provided() => Some(Step::Create {
                    replaces: Some(kept),
                }),
                _ => None,
            };
            (kept, step)
        }
    };
    let given_up = live().filter(|claim| is_trial(claim) && Some(*claim) != trial);
    Plan {
        used: Some(used),
        replaces_pod: matches!(step, Some(Step::Create { .. }))
            || pod.as_ref().is_some_and(|pod| pod.claim != used.name),
        steps: step.into_iter().chain(given_up.map(Step::Delete)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::Scheduling::*;
    use super::*;

    /// Parses `NAME PLACEMENT HOST REPLACED`. `-` means none, and a final `!` marks a claim that is
    /// being deleted.
    fn claim(text: &str) -> Claim {
        let words: Vec<_> = text.trim_end_matches('!').split(' ').collect();
        let optional = |word: &str| (word != "-").then(|| word.to_owned());
        Claim {
            name: words[0].into(),
            placement_digest: words[1].into(),
            host: optional(words[2]),
            replaces: optional(words[3]),
            is_terminating: text.ends_with('!'),
            ..Claim::default()
        }
    }

    /// The latest placement is `new`. Expects the claim in use, the steps, and whether the pod is
    /// replaced.
    #[track_caller]
    fn check(claims: &[&str], pod: Option<(&str, Scheduling, bool)>, expected: &str) {
        let claims: Vec<_> = claims.iter().map(|text| claim(text)).collect();
        let pod = pod.map(|(claim, scheduling, is_ready)| Pod {
            claim,
            scheduling,
            is_ready,
        });
        let plan = plan(&Vec::from_iter(&claims), "new", pod);
        let mut found = plan.used.map_or("-", |claim| &claim.name).to_owned();
        for step in plan.steps {
            found += &match step {
                Step::Create { replaces: None } => ", create".into(),
                Step::Create {
                    replaces: Some(old),
                } => format!(", replace {}", old.name),
                Step::Confirm(claim) => format!(", confirm {}", claim.name),
                Step::Delete(claim) => format!(", delete {}", claim.name),
            };
        }
        if plan.replaces_pod {
            found += ", new pod";
        }
        assert_eq!(found, expected);
    }

    #[test]
    fn without_an_edit_the_volume_stays_whatever_becomes_of_its_host() {
        check(&[], None, "-, create");
        for pod in [
            None,
            Some(("a", Refused, false)),
            Some(("a", Placed, false)),
        ] {
            check(&["a new pi -"], pod, "a");
        }
    }

    #[test]
    fn an_edit_that_the_host_still_fits_keeps_the_volume() {
        // The old pod is still draining, or its host is unreachable.
        check(&["a old pi -"], None, "a");
        check(&["a old pi -"], Some(("a", Undecided, false)), "a");
        check(&["a old pi -"], Some(("a", Placed, false)), "a, confirm a");
        check(&["a old - -"], Some(("a", Refused, false)), "a");
    }

    #[test]
    fn the_old_volume_goes_once_the_agent_is_ready_on_the_new() {
        check(
            &["a old pi -"],
            Some(("a", Refused, false)),
            "a, replace a, new pod",
        );
        let both = ["a old pi -", "b new nuc a"];
        check(&both, Some(("a", Refused, false)), "b, new pod");
        check(&both, Some(("b", Refused, false)), "b");
        check(&both, Some(("b", Placed, false)), "b");
        check(&both, Some(("b", Placed, true)), "b, delete a");
        check(&["a old pi -!", "b new nuc a"], None, "b");
    }

    #[test]
    fn a_move_that_is_undone_or_needless_goes_back_to_the_old_volume() {
        check(&["a new pi -", "b typo - a"], None, "a, delete b");
        check(&["a old pi -", "b typo - a"], None, "a, delete b");
        check(&["a old pi -", "b new pi a"], None, "a, confirm a");
        check(&["a new pi -", "b new pi a"], None, "a, delete b");
    }

    #[test]
    fn a_volume_that_the_user_deletes_is_made_again_once_it_is_gone() {
        check(&["a new pi -!"], Some(("a", Placed, true)), "a");
    }
}

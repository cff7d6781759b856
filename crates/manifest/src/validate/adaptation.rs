//! Validates `failover` and `balance`, by which a tree adapts to lost and to overloaded nodes.

use std::time::Duration;

use leafward_api::{BalanceSpec, FailoverSpec, FieldError, FieldPath, quoted};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, Failover, NodeConfig};

use super::Errors;

/// A node pings four times in `after`. Below this, an ordinary pause would count as an outage.
const AFTER_MIN: Duration = Duration::from_secs(1);

/// The `failover` and the `balance` of a Topology, or of a Scenario's variant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Adaptation {
    pub failover_after: Option<Duration>,
    pub max_load_percent: Option<u8>,
}

impl Adaptation {
    /// `path` gives the place of a field by its name.
    pub(super) fn read(
        failover: Option<&FailoverSpec>,
        balance: Option<&BalanceSpec>,
        path: impl Fn(&'static str) -> FieldPath,
        errors: &mut Errors,
    ) -> Self {
        let after = failover.map(|spec| after(spec, path("failover").field("after")));
        let percent =
            balance.map(|spec| percent(&spec.max_load.0, path("balance").field("maxLoad")));
        Adaptation {
            failover_after: after.and_then(|outcome| errors.ok(outcome)),
            max_load_percent: percent.and_then(|outcome| errors.ok(outcome)),
        }
    }

    pub fn of(node: &NodeConfig) -> Self {
        Adaptation {
            failover_after: node.failover.as_ref().map(|failover| failover.after),
            max_load_percent: node.max_load_percent,
        }
    }

    /// Takes from `other` what this one does not set.
    pub(super) fn or(self, other: Self) -> Self {
        Adaptation {
            failover_after: self.failover_after.or(other.failover_after),
            max_load_percent: self.max_load_percent.or(other.max_load_percent),
        }
    }

    /// `nodes` is a whole tree, with every parent before its children.
    pub(super) fn apply(self, nodes: &mut [NodeConfig]) {
        for node in &mut *nodes {
            (node.failover, node.link_timeout) = (None, DEFAULT_LINK_TIMEOUT);
            node.max_load_percent = self.max_load_percent;
        }
        if let Some(after) = self.failover_after {
            Failover::enable(nodes, after);
        }
    }
}

fn after(spec: &FailoverSpec, path: FieldPath) -> Result<Duration, FieldError> {
    let after = spec.after.parse(path.clone())?;
    if (AFTER_MIN..=Failover::MAX_AFTER).contains(&after) {
        return Ok(after);
    }
    let message = format!("{} is not between 1s and 24h", quoted(&spec.after.0));
    Err(FieldError::new(path, message).suggest("leave `failover` out to turn it off"))
}

fn percent(text: &str, path: FieldPath) -> Result<u8, FieldError> {
    let (number, factor) = (text.trim().strip_suffix('%')).map_or((text, 100.0), |it| (it, 1.0));
    let percent = number.trim().parse().map(|number: f64| number * factor);
    let is_valid = |it: &f64| (5.0..=100.0).contains(it) && (it - it.round()).abs() < 1e-9;
    let percent = percent.ok().filter(is_valid).ok_or_else(|| {
        let message = format!("{} is not a whole percentage from 5% to 100%", quoted(text));
        FieldError::new(path, message).suggest("write it like `70%` or `0.7`")
    })?;
    Ok(percent.round() as u8)
}

#[cfg(test)]
mod tests {
    use leafward_api::DurationText;

    use super::*;

    #[test]
    fn a_load_is_a_percentage_or_a_share() {
        let read = |text| percent(text, FieldPath::in_spec("balance")).ok();
        assert_eq!(
            ["70%", " 70 % ", "0.7", "1", "0.29"].map(read),
            [70, 70, 70, 100, 29].map(Some)
        );
        for text in [
            "70", "0.7%", "0", "101%", "70.5%", "NaN", "-70%", "", "high",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn failover_waits_between_a_second_and_a_day() {
        let is_valid = |text: &str| {
            let spec = FailoverSpec {
                after: DurationText(text.into()),
            };
            after(&spec, FieldPath::in_spec("failover")).is_ok()
        };
        assert_eq!(
            ["0s", "999ms", "1s", "24h", "25h"].map(is_valid),
            [false, false, true, true, false]
        );
    }
}

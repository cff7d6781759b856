//! The emulated network, as the runner describes it.

use std::time::Duration;

use leafward_proto::v1alpha1 as wire;

/// Of a latency, a jitter or a skew.
const LENGTH_MAX: Duration = Duration::from_secs(24 * 3600);

/// Every agent of the tree gets the same.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Setup {
    pub scenario: String,
    pub variant: String,
    pub repeat: u32,
    pub seed: u64,
    /// The share of traces that is recorded; `None` for all.
    pub sample_ratio: Option<f64>,
    /// Empty means the root.
    pub application_at: String,
    pub nodes: Vec<Site>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    pub name: String,
    pub parent: Option<String>,
    /// Where the other agents reach it.
    pub url: String,
    pub uplink: LinkProfile,
    pub is_cut: bool,
    /// Added to the agent's clock.
    pub clock_skew_ns: i64,
}

/// The same each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkProfile {
    pub latency: Duration,
    /// The latency varies evenly by this much to either side, but never goes under zero.
    pub jitter: Duration,
    pub bits_per_second: Option<u64>,
}

impl Setup {
    /// From the node to the root, both included.
    pub(super) fn ancestry(&self, name: &str) -> Result<Vec<&Site>, String> {
        let (mut sites, mut next) = (Vec::new(), Some(name));
        while let Some(name) = next {
            let site = self.nodes.iter().find(|site| site.name == name);
            let site = site.ok_or_else(|| format!("the setup has no node {name:?}"))?;
            if sites.len() == self.nodes.len() {
                return Err(format!("node {name:?} is its own ancestor"));
            }
            site.check()?;
            sites.push(site);
            next = site.parent.as_deref();
        }
        Ok(sites)
    }
}

impl Site {
    fn check(&self) -> Result<(), String> {
        let skew = Duration::from_nanos(self.clock_skew_ns.unsigned_abs());
        if self.uplink.latency.max(self.uplink.jitter).max(skew) > LENGTH_MAX {
            return Err(format!(
                "node {:?}: a latency, jitter or skew is over the limit of 24 hours",
                self.name
            ));
        }
        match self.uplink.bits_per_second {
            Some(0) => Err(format!("node {:?}: a bandwidth must be above 0", self.name)),
            _ => Ok(()),
        }
    }
}

pub(super) fn nanoseconds(length: Duration) -> u64 {
    length.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl From<&Setup> for wire::SetUpRequest {
    fn from(setup: &Setup) -> Self {
        let nodes = setup.nodes.iter().map(|site| wire::Site {
            name: site.name.clone(),
            parent: site.parent.clone(),
            url: site.url.clone(),
            latency_ns: nanoseconds(site.uplink.latency),
            jitter_ns: nanoseconds(site.uplink.jitter),
            bits_per_second: site.uplink.bits_per_second,
            is_cut: site.is_cut,
            clock_skew_ns: site.clock_skew_ns,
        });
        wire::SetUpRequest {
            scenario: setup.scenario.clone(),
            variant: setup.variant.clone(),
            repeat: setup.repeat,
            seed: setup.seed,
            sample_ratio: setup.sample_ratio,
            application_at: setup.application_at.clone(),
            nodes: nodes.collect(),
        }
    }
}

impl From<wire::SetUpRequest> for Setup {
    fn from(setup: wire::SetUpRequest) -> Self {
        let nodes = setup.nodes.into_iter().map(|site| Site {
            name: site.name,
            parent: site.parent,
            url: site.url,
            uplink: LinkProfile {
                latency: Duration::from_nanos(site.latency_ns),
                jitter: Duration::from_nanos(site.jitter_ns),
                bits_per_second: site.bits_per_second,
            },
            is_cut: site.is_cut,
            clock_skew_ns: site.clock_skew_ns,
        });
        Setup {
            scenario: setup.scenario,
            variant: setup.variant,
            repeat: setup.repeat,
            seed: setup.seed,
            sample_ratio: setup.sample_ratio,
            application_at: setup.application_at,
            nodes: nodes.collect(),
        }
    }
}

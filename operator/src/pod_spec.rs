//! Builds the pod specs of agents and Jobs.
//!
//! Every pod has one container, meets the `restricted` Pod Security Standard, and mounts no
//! service-account token. A digest of the spec decides whether a pod is replaced, so even an empty
//! list that turns into an absent one restarts every pod on an upgrade.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, Container, ContainerPort, EnvVar, LocalObjectReference, NodeAffinity,
    NodeSelector, NodeSelectorRequirement, NodeSelectorTerm, Pod, PodSecurityContext, PodSpec,
    PreferredSchedulingTerm, ResourceRequirements, SeccompProfile, SecretVolumeSource,
    SecurityContext, Volume, VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use leafward_api::Placement;

use crate::Settings;
use crate::k8s::{map, partial};
use crate::names::{AGENT_PORT, ARCH_LABEL, METRICS_PORT, TLS_VOLUME};

const USER_ID: i64 = 65532;
const STATE_PATH: &str = "/var/lib/leafward";
const TLS_PATH: &str = "/var/run/leafward/tls";

#[derive(Clone)]
pub struct PodBuilder {
    /// Its `containers` stay empty until [`PodBuilder::build`].
    pub spec: PodSpec,
    pub container: Container,
}

impl PodBuilder {
    pub fn new(container_name: &str, placement: &Placement, settings: &Settings) -> Self {
        let requests = quantities([("cpu", "10m"), ("memory", "16Mi")]);
        let resources = placement.resources.clone();
        let container = partial!(Container {
            name: container_name,
            image: settings.agent_image.clone(),
            image_pull_policy: settings.agent_pull_policy.clone(),
            resources: resources.unwrap_or(partial!(ResourceRequirements { requests: requests })),
            termination_message_policy: "FallbackToLogsOnError",
            security_context: partial!(SecurityContext {
                allow_privilege_escalation: false,
                read_only_root_filesystem: true,
                capabilities: partial!(Capabilities {
                    drop: vec!["ALL".to_owned()]
                }),
            }),
        });
        let mut spec = partial!(PodSpec {
            automount_service_account_token: false,
            enable_service_links: false,
            security_context: partial!(PodSecurityContext {
                run_as_non_root: true,
                run_as_user: USER_ID,
                run_as_group: USER_ID,
                seccomp_profile: partial!(SeccompProfile {
                    type_: "RuntimeDefault"
                }),
            }),
            node_selector: placement.node_selector.clone(),
            tolerations: placement.tolerations.clone(),
            affinity: affinity(placement, settings),
        });
        for name in settings.agent_pull_secrets.iter().cloned() {
            push(&mut spec.image_pull_secrets, LocalObjectReference { name });
        }
        PodBuilder { spec, container }
    }

    /// A pod with an agent's ports. The caller adds the arguments.
    pub fn for_agent(placement: &Placement, settings: &Settings) -> Self {
        let mut pod = PodBuilder::new("agent", placement, settings);
        pod.open_port("agent", AGENT_PORT);
        pod.open_port("metrics", METRICS_PORT);
        pod
    }

    pub fn add_args(&mut self, args: &[&str]) {
        let args = args.iter().map(|&arg| arg.to_owned());
        self.container.args.get_or_insert_default().extend(args);
    }

    /// Adds the arguments that make `leafward` run as the agent of `node`.
    pub fn add_agent_args(&mut self, topology: &str, node: &str) {
        let [listen, metrics] = [AGENT_PORT, METRICS_PORT].map(|port| format!("0.0.0.0:{port}"));
        self.add_args(&["agent", "--name", node, "--listen", &listen]);
        self.add_args(&["--metrics-listen", &metrics, "--topology-label", topology]);
    }

    pub fn open_port(&mut self, name: &str, port: u16) {
        let port = partial!(ContainerPort {
            name: name,
            container_port: i32::from(port),
            protocol: "TCP",
        });
        push(&mut self.container.ports, port);
    }

    pub fn set_variable(&mut self, name: &str, value: &str) {
        let variable = partial!(EnvVar {
            name: name,
            value: value
        });
        push(&mut self.container.env, variable);
    }

    pub fn mount(&mut self, volume: Volume, path: &str, is_read_only: bool) {
        let mount = partial!(VolumeMount {
            name: volume.name.clone(),
            mount_path: path,
            read_only: is_read_only,
        });
        push(&mut self.container.volume_mounts, mount);
        push(&mut self.spec.volumes, volume);
    }

    /// Makes the agent keep its state on `volume`.
    pub fn mount_state(&mut self, mut volume: Volume) {
        volume.name = "state".into();
        self.mount(volume, STATE_PATH, false);
        self.set_variable("LEAFWARD_STATE", STATE_PATH);
        let security = self.spec.security_context.get_or_insert_default();
        security.fs_group = Some(USER_ID);
        security.fs_group_change_policy = Some("OnRootMismatch".into());
    }

    /// Mounts the pod's certificates, and adds the argument that names their folder. The Secret is
    /// mounted as a whole volume, because the kubelet does not update a `subPath`.
    pub fn mount_tls(&mut self, secret: SecretVolumeSource) {
        let volume = partial!(Volume {
            name: TLS_VOLUME,
            secret: secret
        });
        self.mount(volume, TLS_PATH, true);
        self.add_args(&[&format!("--tls-dir={TLS_PATH}")]);
    }

    pub fn build(mut self) -> PodSpec {
        self.spec.containers.push(self.container);
        self.spec
    }
}

/// Whether the operator gave this pod certificates.
pub fn has_tls(pod: &Pod) -> bool {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    containers
        .flat_map(|container| container.volume_mounts.iter().flatten())
        .any(|mount| mount.mount_path == TLS_PATH)
}

pub fn scrape_annotations() -> BTreeMap<String, String> {
    map([
        ("prometheus.io/scrape", "true"),
        ("prometheus.io/port", &METRICS_PORT.to_string()),
        ("prometheus.io/path", "/metrics"),
    ])
}

pub fn quantities<const N: usize>(entries: [(&str, &str); N]) -> BTreeMap<String, Quantity> {
    let owned = entries.map(|(name, amount)| (name.to_owned(), Quantity(amount.to_owned())));
    owned.into()
}

pub fn push<T>(list: &mut Option<Vec<T>>, item: T) {
    list.get_or_insert_default().push(item);
}

/// Keeps the pod on hosts whose architecture can run the image.
fn affinity(placement: &Placement, settings: &Settings) -> Option<Affinity> {
    let architectures = match &placement.arch {
        Some(arch) => std::slice::from_ref(arch),
        None if placement.node_selector.contains_key(ARCH_LABEL) => return None,
        None => &settings.agent_architectures,
    };
    let term = |values: &[String]| {
        partial!(NodeSelectorTerm {
            match_expressions: vec![NodeSelectorRequirement {
                key: ARCH_LABEL.into(),
                operator: "In".into(),
                values: Some(values.to_vec()),
            }]
        })
    };
    // With this preference, an image built only for the first one also works on a mixed cluster.
    let preference = term(architectures.get(..1)?);
    let preferred = (architectures.len() > 1).then_some(vec![PreferredSchedulingTerm {
        weight: 100,
        preference,
    }]);
    let node_selector_terms = vec![term(architectures)];
    Some(partial!(Affinity {
        node_affinity: NodeAffinity {
            preferred_during_scheduling_ignored_during_execution: preferred,
            required_during_scheduling_ignored_during_execution: Some(NodeSelector {
                node_selector_terms
            }),
        }
    }))
}

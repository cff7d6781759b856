# One image serves as the operator and as the agents. `cargo xtask image` builds it.
image:
  repository: localhost/leafward
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # The architectures on which the operator, and each agent whose placement names no arch, may run.
  # The first is preferred. An empty list allows any host.
  architectures: [amd64, arm64]

# Pull secrets, as in a Pod: [{name: SECRET}]. Each must exist in the release's namespace and in
# every Topology's namespace.
imagePullSecrets: []

crds:
  # Whether to install the CRDs. Turn this off for a second release in the same cluster.
  install: true

# The only namespace that the operator serves and has permissions in. Default: all namespaces.
watchNamespace: ""

tls:
  # Require mutual TLS between agents, and a credential for sending readings or reading events.
  enabled: true

agents:
  # How many of a Topology's agents an upgrade may have down at once.
  maxUnavailable: 2
  # Environment variables for the agents, as in a Pod. The OTEL_* variables go here.
  env: []
  # A volume for each agent's state. Without one, an agent that restarts loses its readings and its
  # queued events.
  storage:
    enabled: true
    size: 1Gi
    # The StorageClass of the volumes. Default: the cluster's default class.
    className: ""

jobs:
  # The memory limit of the pods that run a Scenario or an Analysis.
  memoryLimit: 2Gi

monitoring:
  # Install the dashboards, as ConfigMaps that Grafana's sidecar finds.
  dashboards: true
  # Install a PodMonitor and a PrometheusRule. Both need the Prometheus Operator's CRDs. The pods
  # have scrape annotations in any case.
  podMonitor: false
  alerts: false
  # Labels for the dashboards, the PodMonitor and the PrometheusRule. kube-prometheus-stack needs
  # `release: ITS_RELEASE_NAME`.
  labels: {}

networkPolicy:
  # Let only Leafward's own pods connect to each other. `metricsFrom` governs the metrics ports.
  enabled: false
  # The namespaces of the Topologies. Default: watchNamespace, or else the release's.
  namespaces: []
  # Further NetworkPolicy peers that may connect to the agents.
  from: []
  # The NetworkPolicy peers that may scrape metrics. Default: any pod.
  metricsFrom: []

# The remaining values apply to the operator's pods. An agent's pod is configured in its Topology,
# under `placement`. One replica of the operator leads, and any others stand by.
replicas: 1
resources:
  requests: {cpu: 10m, memory: 32Mi}
nodeSelector: {}
tolerations: []

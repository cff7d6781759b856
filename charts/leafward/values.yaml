# One image serves as the operator and as the agents. `cargo xtask image` builds it.
image:
  repository: localhost/leafward
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # The operator, and each agent whose placement names no arch, run on hosts of these kinds, and
  # on the first kind if one fits. An empty list allows any host.
  architectures: [amd64, arm64]

# As in a Pod: [{name: SECRET}]. Each must exist in this namespace and in every Topology's.
imagePullSecrets: []

crds:
  # Turn this off for a second release in the same cluster.
  install: true

# Serve this namespace alone, with no rights in any other. Default: all namespaces.
watchNamespace: ""

tls:
  # Mutual TLS between agents, and a credential for whoever sends readings or reads events.
  enabled: true

agents:
  # How many of a Topology's agents an upgrade may have down at once.
  maxUnavailable: 2
  # As in a Pod. The OTEL_* variables go here.
  env: []
  # A volume for each agent's state. Without one, a restart loses its readings and queued events.
  storage:
    enabled: true
    size: 1Gi
    # Default: the cluster's default class.
    className: ""

jobs:
  # Of the pods that run a Scenario or an Analysis.
  memoryLimit: 2Gi

monitoring:
  # ConfigMaps that Grafana's sidecar finds.
  dashboards: true
  # These two need the Prometheus Operator's CRDs. The pods have scrape annotations in any case.
  podMonitor: false
  alerts: false
  # For all three. kube-prometheus-stack wants `release: ITS_RELEASE_NAME`.
  labels: {}

networkPolicy:
  # Let only Leafward's own pods reach each other, but for their metrics.
  enabled: false
  # The namespaces of the Topologies. Default: watchNamespace, or else the release's.
  namespaces: []
  # Who else may reach the agents, as NetworkPolicy peers.
  from: []
  # Who may scrape metrics, likewise. Default: any pod.
  metricsFrom: []

# The rest is for the operator's pods. An agent's are in its Topology, under `placement`.
# One replica leads, and any others stand by.
replicas: 1
resources:
  requests: {cpu: 10m, memory: 32Mi}
nodeSelector: {}
tolerations: []

# One image serves as the operator and as the agents. `cargo xtask image` builds it.
image:
  repository: localhost/leafward
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # The processors that the image was built for. The operator, and each agent whose placement
  # names no arch, stay on hosts of these kinds. An empty list allows any host.
  architectures: [amd64]

crds:
  # Turn this off for a second release in the same cluster.
  install: true

# Serve this namespace alone, with no rights in any other. Default: all namespaces.
watchNamespace: ""

# For the operator's pod. An agent's are in its Topology, under `placement`.
resources:
  requests: {cpu: 10m, memory: 32Mi}
nodeSelector: {}
tolerations: []

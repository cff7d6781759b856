# A control plane and two workers, so that the agents of a tree talk across hosts.
# `scripts/kind-demo` makes this cluster and runs the example on it.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
name: leafward
nodes:
  - role: control-plane
  - role: worker
  - role: worker

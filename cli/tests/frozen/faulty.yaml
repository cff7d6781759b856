apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  nodes: [{name: cloud}, {name: hall, parent: clod}]

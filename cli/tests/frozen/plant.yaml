apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: "https://example.org/"}
  nodes:
    - name: cloud
    - {name: hall, parent: cloud, sensors: [{name: heat, feature: "f:hall", property: "f:temperature"}]}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: plant
  construct: CONSTRUCT { ?room a f:Warm } WHERE { ?room f:temperature ?t FILTER(?t > 6) }

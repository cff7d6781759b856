# The Scenario changes the parent of the node `store` from `hall` to `yard`. The rule reads the store's door
# and the hall's temperature, so it must move from `hall` to `site`, the lowest node above both sensors.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: depot}
spec:
  prefixes: {d: "https://example.org/depot#"}
  nodes:
    - name: site
    - {name: yard, parent: site}
    - name: hall
      parent: site
      sensors: [{name: temperature, feature: "d:hall", property: "d:temperature"}]
    - name: store
      parent: hall
      sensors: [{name: door, feature: "d:store", property: "d:open", type: boolean}]
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm-draught}
spec:
  topology: depot
  construct: |
    CONSTRUCT { d:store a d:Warming }
    WHERE { d:store d:open true . d:hall d:temperature ?t . FILTER(?t > 15) }
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: move-the-store}
spec:
  topology: depot
  duration: 4s
  seed: 1
  workload:
    - {sensor: temperature, every: 1s, uniform: [18, 22]}
    - {sensor: door, every: 250ms, chance: 0.5}
  links:
    - {node: hall, latency: 100ms}
  events:
    - {at: 2s, move: store, to: yard}
  expect: {lost: 0}

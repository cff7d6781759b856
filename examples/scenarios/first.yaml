# Compares central and distributed evaluation of examples/factory, over a slow uplink that is cut for a second.
#   leafward run -f examples/factory -f examples/scenarios/first.yaml --out results
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: first
spec:
  topology: factory
  duration: 8s
  seed: 7
  compare: [CIR, CIP, ADP]
  workload:
    - {property: "f:temperature", every: 100ms, uniform: [2, 6.4]}
    - {property: "f:vibration", every: 10ms, uniform: [0, 7.2]}
    - {property: "f:active", every: 500ms, chance: 0.8}
  applicationAt: hall
  links:
    - {node: site, latency: 20ms, jitter: 2ms, bandwidth: 10Mbit}
    - {node: hall, latency: 2ms}
  events:
    - {at: 4s, cut: site, for: 1s}
  expect: {p50: 1s, lost: 0}

# What the EDR paper left to future work: overloaded and lost nodes. docs/concepts/experiments.md has the results.
#
#   leafward run -f examples/factory/paper/d4.yaml -f examples/factory/paper/rules.yaml -f examples/scenarios/adapt.yaml --out results

# The conveyors' gateways get slower, until they cannot keep up with their rules.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: balance}
spec:
  topology: factory
  duration: 6m
  warmup: 1m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  variants:
    - {name: deepest, rules: [r2-low-conveyor-visibility, r3-no-supervision, r6-conveyor-too-fast]}
    - {name: central, strategy: central, rules: [r2-low-conveyor-visibility, r3-no-supervision, r6-conveyor-too-fast]}
    - {name: balance, balance: {maxLoad: 70%}, rules: [r2-low-conveyor-visibility, r3-no-supervision, r6-conveyor-too-fast]}
  parameters: {conveyor: [7.41ms, 15ms, 30ms, 75ms]}
  nodes:
    - {select: "*", factTime: 3.458ms}
    - {select: "floor*", factTime: 3.990ms}
    - {select: "conveyor*", factTime: "$(conveyor)"}
  workload:
    - {property: "f:presence", every: 2s, chance: 0.6}
    - {property: "f:luminosity", every: 2s, uniform: [100, 600]}
    - {property: "f:particleLevel", every: 2s, uniform: [5, 35]}
    - {property: "f:temperature", every: 2s, uniform: [2, 8]}
    - {property: "f:conveyorActivity", every: 2s, chance: 0.6}
    - {property: "f:conveyorSpeed", every: 2s, uniform: [0.5, 1.2]}
    - {property: "f:machineActivity", every: 2s, chance: 0.6}
    - {property: "f:machineSpeed", every: 2s, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 2s, uniform: [98.2, 100]}
  expect: {lost: 0}
---
# A conveyor's gateway is down for two minutes.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: failover}
spec:
  topology: factory
  duration: 6m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  variants:
    - {name: none}
    - {name: after-1s, failover: {after: 1s}}
    - {name: after-10s, failover: {after: 10s}}
    - {name: after-30s, failover: {after: 30s}}
  links:
    - {select: "*", latency: 10ms}
  workload:
    - {property: "f:presence", every: 2s, chance: 0.6}
    - {property: "f:luminosity", every: 2s, uniform: [100, 600]}
    - {property: "f:particleLevel", every: 2s, uniform: [5, 35]}
    - {property: "f:temperature", every: 2s, uniform: [2, 8]}
    - {property: "f:conveyorActivity", every: 2s, chance: 0.6}
    - {property: "f:conveyorSpeed", every: 2s, uniform: [0.5, 1.2]}
    - {property: "f:machineActivity", every: 2s, chance: 0.6}
    - {property: "f:machineSpeed", every: 2s, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 2s, uniform: [98.2, 100]}
  events:
    - {at: 1m, kill: conveyor11, for: 2m}

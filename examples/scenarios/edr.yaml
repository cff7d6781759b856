# Section 6 of the EDR paper in virtual time, with nodes as slow as the paper's. docs/concepts/experiments.md has the results.
#
#   leafward run -f examples/factory/paper/trees.yaml -f examples/factory/paper/rules.yaml -f examples/scenarios/edr.yaml --out results
#
# One cost is fitted, to the paper's medians for s0: the server's factTime of 3.458ms, which edr-fit.yaml finds.
# The other machines' costs follow from the clock rates of the paper's Table 2. They are 3.0 GHz for the server,
# 2.6 GHz for the laptop (3.990ms) and 1.4 GHz for the Raspberry Pi 3 (7.410ms). The workload is that of paper.yaml.

# Section 6.4, on one host.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: size}
spec:
  topology: "$(tree)"
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CDR, CIP, CDP, ADP]
  parameters: {tree: [s0, s1, s2]}
  nodes:
    - {select: "*", factTime: 3.458ms}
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
# Section 6.4, on the hosts of Table 5: Raspberry Pis as floors, and a laptop as machines.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: size-on-pis}
spec:
  topology: "$(tree)"
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CDR, CIP, CDP, ADP]
  parameters: {tree: [s0, s1, s2]}
  nodes:
    - {select: "*", factTime: 3.458ms}
    - {select: "machine*", factTime: 3.990ms}
    - {select: "floor*", factTime: 7.410ms}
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
# Section 6.5, on one host.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: depth}
spec:
  topology: "$(tree)"
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CDR, CIP, CDP, ADP]
  parameters: {tree: [d0, d1, d2, d3, d4]}
  nodes:
    - {select: "*", factTime: 3.458ms}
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
# Section 6.5, on the hosts of Table 6: a laptop as the floor, and Raspberry Pis as conveyors.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: depth-on-pis}
spec:
  topology: "$(tree)"
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CDR, CIP, CDP, ADP]
  parameters: {tree: [d0, d1, d2, d3, d4]}
  nodes:
    - {select: "*", factTime: 3.458ms}
    - {select: "floor*", factTime: 3.990ms}
    - {select: "conveyor*", factTime: 7.410ms}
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
# These last two are no prediction. They ask what a message would have to cost a Pi for the paper's findings to follow.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: size-by-message-time}
spec:
  topology: s2
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIP, CDP, ADP]
  parameters: {message: [10ms, 30ms, 100ms]}
  nodes:
    - {select: "*", factTime: 3.458ms}
    - {select: "machine*", factTime: 3.990ms}
    - {select: "floor*", factTime: 7.410ms, messageTime: "$(message)"}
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
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: depth-by-message-time}
spec:
  topology: "$(tree)"
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIP, ADP]
  parameters: {tree: [d0, d2, d3, d4], message: [30ms, 100ms, 300ms]}
  nodes:
    - {select: "*", factTime: 3.458ms}
    - {select: "floor*", factTime: 3.990ms}
    - {select: "conveyor*", factTime: 7.410ms, messageTime: "$(message)"}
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

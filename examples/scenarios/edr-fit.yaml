# Finds the one cost that edr.yaml fits. The paper's medians for s0 on one host are 650 ms for CIR and CDR, and 65 ms for
# the others. Run it as edr.yaml.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: fit}
spec:
  topology: s0
  rulesFrom: factory
  duration: 5m
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CIP]
  parameters: {cost: [3ms, 3.25ms, 3.4ms, 3.45ms, 3.458ms, 3.47ms, 3.5ms]}
  nodes:
    - {select: "*", factTime: "$(cost)"}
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

# The EDR paper's evaluation, for any of the trees in ../factory/paper. Each sensor that a rule reads sends a
# random reading every two seconds. The paper's runs last 5 minutes, and it does not give the ranges of its values.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: paper
spec:
  topology: factory
  duration: 30s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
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

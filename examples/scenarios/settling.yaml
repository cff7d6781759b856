# Measures on the tree s2 how long the rules take to settle after a node is moved, cut off or killed.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: settling
spec:
  topology: factory
  duration: 6s
  seed: 1
  repeat: 3
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 500ms, chance: 0.6}
    - {property: "f:luminosity", every: 500ms, uniform: [100, 600]}
    - {property: "f:particleLevel", every: 500ms, uniform: [5, 35]}
    - {property: "f:temperature", every: 500ms, uniform: [2, 8]}
    - {property: "f:conveyorActivity", every: 500ms, chance: 0.6}
    - {property: "f:conveyorSpeed", every: 500ms, uniform: [0.5, 1.2]}
    - {property: "f:machineActivity", every: 500ms, chance: 0.6}
    - {property: "f:machineSpeed", every: 500ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 500ms, uniform: [98.2, 100]}
  links:
    - {node: floor1, latency: 10ms}
    - {node: floor2, latency: 10ms}
    - {node: floor3, latency: 10ms}
  events:
    - {at: 1s, move: conveyor11, to: floor2}
    - {at: 2s, cut: floor1, for: 1s}
    - {at: 4s, kill: floor3, for: 500ms}
  expect: {lost: 0}

# The workload of rates.yaml on the tree s2, with a low-bandwidth uplink for each floor.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: thin-600
spec:
  topology: factory
  duration: 5s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 100ms, chance: 0.995}
    - {property: "f:luminosity", every: 100ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 100ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 100ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 100ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 100ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 100ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 100ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 100ms, uniform: [98.492, 100]}
  links:
    - {node: floor1, latency: 10ms, bandwidth: 256kbit}
    - {node: floor2, latency: 10ms, bandwidth: 256kbit}
    - {node: floor3, latency: 10ms, bandwidth: 256kbit}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: thin-1200
spec:
  topology: factory
  duration: 5s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 50ms, chance: 0.995}
    - {property: "f:luminosity", every: 50ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 50ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 50ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 50ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 50ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 50ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 50ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 50ms, uniform: [98.492, 100]}
  links:
    - {node: floor1, latency: 10ms, bandwidth: 256kbit}
    - {node: floor2, latency: 10ms, bandwidth: 256kbit}
    - {node: floor3, latency: 10ms, bandwidth: 256kbit}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: thin-2400
spec:
  topology: factory
  duration: 5s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 25ms, chance: 0.995}
    - {property: "f:luminosity", every: 25ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 25ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 25ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 25ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 25ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 25ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 25ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 25ms, uniform: [98.492, 100]}
  links:
    - {node: floor1, latency: 10ms, bandwidth: 256kbit}
    - {node: floor2, latency: 10ms, bandwidth: 256kbit}
    - {node: floor3, latency: 10ms, bandwidth: 256kbit}

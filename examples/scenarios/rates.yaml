# Rising rates on the tree s2, whose rules read 60 sensors. Each Scenario is named for its readings a second.
# A hundred readings cause only one or two events, because alarms are rare in a real plant.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-600
spec:
  topology: factory
  duration: 3s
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
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-6000
spec:
  topology: factory
  duration: 3s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 10ms, chance: 0.995}
    - {property: "f:luminosity", every: 10ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 10ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 10ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 10ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 10ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 10ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 10ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 10ms, uniform: [98.492, 100]}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-30000
spec:
  topology: factory
  duration: 3s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 2ms, chance: 0.995}
    - {property: "f:luminosity", every: 2ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 2ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 2ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 2ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 2ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 2ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 2ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 2ms, uniform: [98.492, 100]}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-60000
spec:
  topology: factory
  duration: 3s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 1ms, chance: 0.995}
    - {property: "f:luminosity", every: 1ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 1ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 1ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 1ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 1ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 1ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 1ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 1ms, uniform: [98.492, 100]}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-120000
spec:
  topology: factory
  duration: 3s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 0.5ms, chance: 0.995}
    - {property: "f:luminosity", every: 0.5ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 0.5ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 0.5ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 0.5ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 0.5ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 0.5ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 0.5ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 0.5ms, uniform: [98.492, 100]}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata:
  name: rate-240000
spec:
  topology: factory
  duration: 3s
  seed: 1
  compare: [CIR, CDR, CIP, CDP, ADP]
  workload:
    - {property: "f:presence", every: 0.25ms, chance: 0.995}
    - {property: "f:luminosity", every: 0.25ms, uniform: [298, 700]}
    - {property: "f:particleLevel", every: 0.25ms, uniform: [5, 25.1]}
    - {property: "f:temperature", every: 0.25ms, uniform: [2, 6.02]}
    - {property: "f:conveyorActivity", every: 0.25ms, chance: 0.9}
    - {property: "f:conveyorSpeed", every: 0.25ms, uniform: [0.5, 0.93]}
    - {property: "f:machineActivity", every: 0.25ms, chance: 0.9}
    - {property: "f:machineSpeed", every: 0.25ms, uniform: [0.9, 1.6]}
    - {property: "f:productQuality", every: 0.25ms, uniform: [98.492, 100]}

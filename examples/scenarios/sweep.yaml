# A sweep in virtual time over the latency of the dairy's uplink, with slow nodes, packet loss and two faults.
#
#   leafward run -f examples/factory -f examples/scenarios/sweep.yaml --out results
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: sweep}
spec:
  topology: factory
  duration: 2m
  warmup: 10s
  clock: virtual
  seeds: [1, 2, 3, 4, 5]
  compare: [CIR, CIP, ADP]
  parameters: {latency: [5ms, 40ms, 200ms]}
  workload:
    - {property: "f:vibration", every: 500ms, arrivals: poisson, normal: {mean: 5, stddev: 2}}
    - {property: "f:temperature", every: 2s, walk: {start: 5, step: 0.5, min: 0, max: 10}}
    - {property: "f:active", every: 2s, chance: 0.8}
  nodes:
    - {select: "*", stepTime: 2ms, ruleTime: 10ms, watts: {idle: 2, busy: 5}}
  links:
    - {select: {depth: 1}, latency: "$(latency)", jitter: 2ms, loss: 1%, bandwidth: 1Mbit}
  events:
    - {at: 30s, cut: site, for: 5s}
    - {at: 60s, slow: hall, by: 10, for: 20s}
  expect: {lost: 0}

# Raises an alarm when a freezer stays too warm. Only a measured recovery clears it: a thermometer that dies does not.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: freezer}
spec:
  prefixes: {ex: "https://example.org/freezer#"}
  context: |
    ex:freezer1 rdfs:label "Freezer 1" .
  nodes:
    - name: gateway
      sensors:
        - {name: freezer-temperature, feature: "ex:freezer1", property: "ex:temperature", maxAge: 30m}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: thawing}
spec:
  topology: freezer
  construct: |
    CONSTRUCT { ?freezer a ex:Thawing } WHERE { ?freezer ex:temperature ?t FILTER(?t > -15) }
  for: 20m # longer than a defrost cycle
  clearWhen: "?freezer ex:temperature ?t FILTER(?t < -18)"
  clearAfter: 10m
  onMissing: hold
  severity: critical
  message: "{{ freezer | label }} has been too warm for 20 minutes, and is at {{ t }} °C"
---
tests:
  - name: a defrost cycle raises nothing
    readings: [{at: 0m, freezer-temperature: -9}, {at: 15m, freezer-temperature: -19}]
    until: 2h
    expect: []
  - name: the alarm outlasts its sensor
    readings:
      - {at: 0m, freezer-temperature: -14}
      - {at: 15m, freezer-temperature: -11.5} # expires at 45m
      - {at: 3h, freezer-temperature: -16} # below the limit, but not yet cold enough
      - {at: 3h20m, freezer-temperature: -19}
    until: 5h
    expect:
      - {at: 20m, raised: thawing, message: "Freezer 1 has been too warm for 20 minutes, and is at -11.5 °C"}
      - {at: 45m, unknown: thawing, missing: [freezer-temperature]}
      - {at: 3h, known: thawing}
      - {at: 3h30m, cleared: thawing, reason: recovered}
  - name: one cold reading is no recovery
    readings:
      - {at: 0m, freezer-temperature: -10}
      - {at: 25m, freezer-temperature: -19}
      - {at: 30m, freezer-temperature: -10}
    until: 55m
    expect: [{at: 20m, raised: thawing}]

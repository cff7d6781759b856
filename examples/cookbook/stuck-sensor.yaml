# Reports a sensor that goes on sending, but always the same value.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: stuck-sensor}
spec:
  prefixes: {ex: "https://example.org/stuck-sensor#"}
  context: |
    ex:main rdfs:label "the water main" .
  nodes:
    - name: gateway
      sensors:
        - {name: main-pressure, feature: "ex:main", property: "ex:pressure"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: stuck}
spec:
  topology: stuck-sensor
  window: 1h
  # The sensor reports every 10 minutes. Without the count, a single reading would already be "stuck".
  construct: |
    CONSTRUCT { ?pipe a ex:StuckGauge }
    WHERE {
      SELECT ?pipe (lw:last(?o) AS ?bar) { ?o sosa:hasFeatureOfInterest ?pipe ; sosa:observedProperty ex:pressure }
      GROUP BY ?pipe HAVING (COUNT(?o) >= 5 && lw:changes(?o) = 0)
    }
  onMissing: hold # A stuck gauge that then falls silent has not recovered.
  severity: warning
  message: "The gauge on {{ pipe | label }} is stuck at {{ bar }} bar"
---
tests:
  - name: it is stuck once the last different value has left the window
    readings:
      - {at: 0m, main-pressure: 4.1}
      - {at: 10m, main-pressure: 4.2}
      - {at: 20m, main-pressure: 4.2}
      - {at: 30m, main-pressure: 4.2}
      - {at: 40m, main-pressure: 4.2}
      - {at: 50m, main-pressure: 4.2}
      - {at: 60m, main-pressure: 4.2}
      - {at: 70m, main-pressure: 4.2}
      - {at: 80m, main-pressure: 4.3}
    expect:
      - {at: 60m, raised: stuck, message: "The gauge on the water main is stuck at 4.2 bar"}
      - {at: 80m, cleared: stuck, reason: recovered}
  - name: a few equal readings prove nothing
    readings: [{at: 0m, main-pressure: 4.2}, {at: 10m, main-pressure: 4.2}, {at: 20m, main-pressure: 4.2}]
    until: 3h
    expect: []
  - name: silence is no recovery
    readings:
      - {at: 0m, main-pressure: 4.2}
      - {at: 10m, main-pressure: 4.2}
      - {at: 20m, main-pressure: 4.2}
      - {at: 30m, main-pressure: 4.2}
      - {at: 40m, main-pressure: 4.2}
    until: 3h
    expect: [{at: 40m, raised: stuck}, {at: 100m, unknown: stuck, missing: [main-pressure]}]

# Raises an alarm when two of a boiler's three gauges agree that the pressure is too high, so one faulty gauge neither raises
# nor hides it.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: two-out-of-three}
spec:
  prefixes: {ex: "https://example.org/two-out-of-three#"}
  nodes:
    - name: gateway
      sensors:
        - {name: gauge-a, feature: "ex:boiler", property: "ex:pressure", maxAge: 5m}
        - {name: gauge-b, feature: "ex:boiler", property: "ex:pressure", maxAge: 5m}
        - {name: gauge-c, feature: "ex:boiler", property: "ex:pressure", maxAge: 5m}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: overpressure}
spec:
  topology: two-out-of-three
  # Two gauges with equal values give the one triple `ex:boiler ex:pressure 8.5`, so count their observations instead.
  construct: |
    CONSTRUCT { ?vessel a ex:Overpressure }
    WHERE {
      SELECT ?vessel (COUNT(?o) AS ?votes) {
        ?o sosa:hasFeatureOfInterest ?vessel ; sosa:observedProperty ex:pressure ; sosa:hasSimpleResult ?bar
        FILTER(?bar > 8)
      } GROUP BY ?vessel HAVING (COUNT(?o) >= 2)
    }
  onMissing: hold
  severity: critical
  message: "{{ votes }} of the {{ vessel | label }}'s 3 gauges read over 8 bar"
---
tests:
  - name: one gauge is outvoted, and two are not
    readings:
      - {at: 0m, gauge-a: 8.5, gauge-b: 6, gauge-c: 6}
      - {at: 1m, gauge-b: 8.5}
      - {at: 2m, gauge-c: 8.4}
      - {at: 3m, gauge-a: 7}
      - {at: 4m, gauge-b: 7}
    expect:
      - {at: 1m, raised: overpressure, message: "2 of the boiler's 3 gauges read over 8 bar"}
      - {at: 4m, cleared: overpressure, reason: recovered}
  - name: a gauge that dies keeps its vote in a raised alarm
    readings:
      - {at: 0m, gauge-a: 9, gauge-b: 9, gauge-c: 6}
      - {at: 4m, gauge-b: 9, gauge-c: 6}
      - {at: 8m, gauge-b: 6, gauge-c: 6}
    expect:
      - {at: 0m, raised: overpressure}
      - {at: 5m, unknown: overpressure, missing: [gauge-a]}
      - {at: 8m, cleared: overpressure, reason: recovered}

# Reports a reading that is far from the same machine's recent ones, so no machine needs a threshold of its own.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: outlier}
spec:
  prefixes: {ex: "https://example.org/outlier#"}
  nodes:
    - name: gateway
      sensors:
        - {name: fan-current, feature: "ex:fan", property: "ex:amperes"}
        - {name: crusher-current, feature: "ex:crusher", property: "ex:amperes"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: unusual-current}
spec:
  topology: outlier
  window: 1h
  # The outlier is in the window too, and widens the deviation, so it stands out only among eight readings or more.
  # The 0.5 A keeps a very steady machine from alarming at a change in its last digit.
  construct: |
    CONSTRUCT { ?machine a ex:Unusual }
    WHERE {
      {
        SELECT ?machine (lw:last(?o) AS ?latest) (lw:median(?a) AS ?usual) (lw:stddev(?a) AS ?deviation) {
          ?o sosa:hasFeatureOfInterest ?machine ; sosa:observedProperty ex:amperes ; sosa:hasSimpleResult ?a
        } GROUP BY ?machine
      }
      FILTER(ABS(?latest - ?usual) > 3 * ?deviation && ABS(?latest - ?usual) > 0.5)
    }
  severity: warning
  message: "The {{ machine | label }} draws {{ latest }} A, and usually {{ usual }} A"
---
tests:
  # At 9m both are 3 A above their medians. The fan's deviation is then 0.9 A, and the crusher's is 3.7 A.
  - name: the same step is unusual for a steady machine, and not for a rough one
    readings:
      - {at: 0m, fan-current: 4.5, crusher-current: 40}
      - {at: 1m, fan-current: 4.4, crusher-current: 45}
      - {at: 2m, fan-current: 4.6, crusher-current: 35}
      - {at: 3m, fan-current: 4.5, crusher-current: 40}
      - {at: 4m, fan-current: 4.5, crusher-current: 46}
      - {at: 5m, fan-current: 4.4, crusher-current: 34}
      - {at: 6m, fan-current: 4.6, crusher-current: 40}
      - {at: 7m, fan-current: 4.5, crusher-current: 42}
      - {at: 8m, fan-current: 4.5, crusher-current: 38}
      - {at: 9m, fan-current: 7.5, crusher-current: 43}
      - {at: 10m, fan-current: 4.5, crusher-current: 40}
    expect:
      - {at: 9m, raised: unusual-current, machine: "ex:fan", message: "The fan draws 7.5 A, and usually 4.5 A"}
      - {at: 10m, cleared: unusual-current, machine: "ex:fan", reason: recovered}
  - name: a change in the last digit is not unusual, however steady the machine was
    readings:
      - {at: 0m, fan-current: 4.5}
      - {at: 1m, fan-current: 4.5}
      - {at: 2m, fan-current: 4.5}
      - {at: 3m, fan-current: 4.5}
      - {at: 4m, fan-current: 4.5}
      - {at: 5m, fan-current: 4.5}
      - {at: 6m, fan-current: 4.5}
      - {at: 7m, fan-current: 4.5}
      - {at: 8m, fan-current: 4.6}
    expect: []

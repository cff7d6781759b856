# Warns before water condenses on a chilled pipe. The first rule computes the room's dew point, and the second reads it as it
# would read a sensor.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: dew-point}
spec:
  prefixes: {ex: "https://example.org/dew-point#"}
  context: |
    ex:pipe rdfs:label "The chilled pipe" ; ex:in ex:lab .
  nodes:
    - name: gateway
      sensors:
        - {name: lab-temperature, feature: "ex:lab", property: "ex:temperature"}
        - {name: lab-humidity, feature: "ex:lab", property: "ex:humidity"}
        - {name: pipe-temperature, feature: "ex:pipe", property: "ex:surfaceTemperature"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: dew-point}
spec:
  topology: dew-point
  output: readings
  # This is the Magnus formula.
  construct: |
    CONSTRUCT { ?room ex:dewPoint ?dewPoint }
    WHERE {
      ?room ex:temperature ?t ; ex:humidity ?percent
      BIND(math:log(?percent / 100) + 17.62 * ?t / (243.12 + ?t) AS ?g)
      BIND(243.12 * ?g / (17.62 - ?g) AS ?dewPoint)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: condensation}
spec:
  topology: dew-point
  construct: |
    CONSTRUCT { ?pipe a ex:AboutToSweat }
    WHERE { ?pipe ex:in/ex:dewPoint ?dewPoint ; ex:surfaceTemperature ?t FILTER(?t < ?dewPoint + 1) }
  clearWhen: "?pipe ex:in/ex:dewPoint ?dewPoint ; ex:surfaceTemperature ?t FILTER(?t > ?dewPoint + 2)"
  severity: warning
  message: "{{ pipe | label }} is at {{ t }} °C, and the dew point is {{ dewPoint | round(1) }} °C"
---
tests:
  - name: humid air raises the alarm at an unchanged temperature
    readings:
      - {at: 0m, lab-temperature: 25, lab-humidity: 50, pipe-temperature: 16.5} # The dew point is 13.9 °C,
      - {at: 10m, lab-humidity: 60} # then 16.7 °C,
      - {at: 20m, lab-humidity: 54} # then 15.0 °C, which is between the two margins,
      - {at: 30m, lab-humidity: 50} # and 13.9 °C again.
    expect:
      - {at: 10m, raised: condensation, message: "The chilled pipe is at 16.5 °C, and the dew point is 16.7 °C"}
      - {at: 30m, cleared: condensation, reason: recovered}
  - name: the same humidity is harmless in cooler air
    readings: [{at: 0m, lab-temperature: 20, lab-humidity: 60, pipe-temperature: 16.5}] # The dew point is 12.0 °C.
    until: 1h
    expect: []

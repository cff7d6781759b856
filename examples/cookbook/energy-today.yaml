# Warns when more than 20 kWh were used since local midnight. The meter is a counter, which starts again at 0 after a power cut.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: energy-today}
spec:
  prefixes: {ex: "https://example.org/energy-today#"}
  context: |
    ex:heatPump rdfs:label "The heat pump" .
  nodes:
    - name: gateway
      sensors:
        - {name: heat-pump-energy, feature: "ex:heatPump", property: "ex:kWh"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: over-budget}
spec:
  topology: energy-today
  window: 25h # the length of the day on which summer time ends
  # The sum starts at the day's first reading, so the meter should report every few minutes.
  construct: |
    CONSTRUCT { ?load a ex:OverBudget }
    WHERE {
      {
        SELECT ?load (lw:increase(?o) AS ?used) {
          ?o sosa:hasFeatureOfInterest ?load ; sosa:observedProperty ex:kWh ; sosa:resultTime ?at
          FILTER(?at >= lw:startOfDay(NOW(), "Europe/Paris"))
        } GROUP BY ?load
      }
      FILTER(?used > 20)
    }
  severity: warning
  message: "{{ load | label }} has used {{ used | round(1) }} kWh today"
---
tests:
  - name: the sum goes on across a reset, and ends at midnight
    start: "2026-01-05T00:00:00+01:00"
    readings:
      - {at: 0h, heat-pump-energy: 5000}
      - {at: 8h, heat-pump-energy: 5012} # 12 kWh
      - {at: 12h, heat-pump-energy: 3} # 15 kWh
      - {at: 18h, heat-pump-energy: 9.5} # 21.5 kWh
      - {at: 23h, heat-pump-energy: 12}
    until: 30h
    expect:
      - {at: 18h, raised: over-budget, message: "The heat pump has used 21.5 kWh today"}
      - {at: 24h, cleared: over-budget, reason: recovered}
  - name: yesterday's energy does not count
    start: "2026-01-05T00:00:00+01:00"
    readings:
      - {at: 12h, heat-pump-energy: 5000}
      - {at: 23h, heat-pump-energy: 5015}
      - {at: 24h, heat-pump-energy: 5016}
      - {at: 30h, heat-pump-energy: 5031}
    expect: []
  - name: the day on which summer time ends has 25 hours
    readings:
      - {at: "2026-10-25T00:05:00+02:00", heat-pump-energy: 5000}
      - {at: "2026-10-25T12:00:00+01:00", heat-pump-energy: 5010}
      - {at: "2026-10-25T23:55:00+01:00", heat-pump-energy: 5021}
    expect:
      - {at: "2026-10-25T23:55:00+01:00", raised: over-budget}
      - {at: "2026-10-26T00:00:00+01:00", cleared: over-budget}

# Reports lights that are on outside office hours, which are 08:30 to 18:00 from Monday to Friday, by the clock in Paris.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: office-hours}
spec:
  prefixes: {ex: "https://example.org/office-hours#"}
  nodes:
    - name: gateway
      sensors:
        - {name: office-lights, feature: "ex:office", property: "ex:lightsOn", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: lights-left-on}
spec:
  topology: office-hours
  construct: |
    CONSTRUCT { ?room a ex:LitAfterHours }
    WHERE {
      ?room ex:lightsOn true
      BIND(lw:local(NOW(), "Europe/Paris") AS ?here)
      BIND(lw:timeOfDay(?here) AS ?clock)
      FILTER(lw:weekday(?here) > 5 || ?clock < "08:30:00"^^xsd:time || ?clock >= "18:00:00"^^xsd:time)
    }
  for: 15m
  severity: info
  message: "The lights in the {{ room | label }} are still on at {{ clock[:5] }}"
---
tests:
  # Summer time starts on Sunday 29 March 2026, so Friday has the offset +01:00 and Monday has +02:00.
  - name: the hours follow the local clock into summer time
    readings: [{at: "2026-03-27T09:00:00+01:00", office-lights: true}]
    until: "2026-03-30T20:00:00+02:00"
    expect:
      - {at: "2026-03-27T18:15:00+01:00", raised: lights-left-on, message: "The lights in the office are still on at 18:15"}
      - {at: "2026-03-30T08:30:00+02:00", cleared: lights-left-on}
      - {at: "2026-03-30T18:15:00+02:00", raised: lights-left-on}
  - name: an ordinary day raises nothing
    readings:
      - {at: "2026-07-01T08:20:00+02:00", office-lights: true}
      - {at: "2026-07-01T18:10:00+02:00", office-lights: false}
    until: 24h
    expect: []

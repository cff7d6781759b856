# Reports a sensor that has gone silent. A reading disappears at its sensor's `maxAge`, so the rule asks for its absence.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: dead-sensor}
spec:
  prefixes: {ex: "https://example.org/dead-sensor#"}
  context: |
    ex:attic a ex:Room .
    ex:cellar a ex:Room .
  nodes:
    - name: gateway
      sensors:
        # These report every 10 minutes, so 25 minutes allows for one lost message. A DS18B20 that is unplugged reads -127.
        - {name: attic-temperature, feature: "ex:attic", property: "ex:temperature", maxAge: 25m, missing: [-127]}
        - {name: cellar-temperature, feature: "ex:cellar", property: "ex:temperature", maxAge: 25m, missing: [-127]}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: silent}
spec:
  topology: dead-sensor
  construct: |
    CONSTRUCT { ?room a ex:Unmonitored } WHERE { ?room a ex:Room FILTER NOT EXISTS { ?room ex:temperature ?t } }
  for: 15m # At the start no sensor has a reading yet, so wait for longer than they take to report.
  severity: warning
  message: "The thermometer in the {{ room | label }} has gone silent"
---
tests:
  - name: only the silent sensor is reported
    readings:
      - {at: 0m, attic-temperature: 21, cellar-temperature: 12}
      - {at: 20m, attic-temperature: 21}
      - {at: 40m, attic-temperature: 21}
      - {at: 60m, attic-temperature: 21, cellar-temperature: 12}
    expect:
      - {at: 40m, raised: silent, room: "ex:cellar", message: "The thermometer in the cellar has gone silent"}
      - {at: 60m, cleared: silent, room: "ex:cellar", reason: recovered}
  - name: a sensor that has only ever sent its error value is reported too
    readings:
      - {at: 0m, attic-temperature: -127}
      - {at: 10m, attic-temperature: -127, cellar-temperature: 12}
    until: 30m
    expect: [{at: 15m, raised: silent, room: "ex:attic"}]

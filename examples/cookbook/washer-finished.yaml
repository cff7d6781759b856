# Says when a washing machine has finished, from the power that its plug measures. An idle machine and a finished one draw the
# same power, so the second rule asks what came before.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: washer-finished}
spec:
  prefixes: {ex: "https://example.org/washer-finished#"}
  context: |
    ex:washer rdfs:label "The washing machine" .
  nodes:
    - name: gateway
      sensors:
        - {name: washer-power, feature: "ex:washer", property: "ex:watts"}
        - {name: washer-door, feature: "ex:washer", property: "ex:doorOpen", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: washing}
spec:
  topology: washer-finished
  construct: |
    CONSTRUCT { ?machine a ex:Washing } WHERE { ?machine ex:watts ?watts FILTER(?watts > 10) }
  for: 2m
  clearAfter: 5m # longer than the pauses within a programme
  severity: info
  message: "{{ machine | label }} has started"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: washed}
spec:
  topology: washer-finished
  after: {rule: washing, event: cleared, within: 1m}
  construct: |
    CONSTRUCT { ?machine a ex:ReadyToEmpty } WHERE { ?machine ex:doorOpen false }
  # The body holds for that one minute only. This keeps the conclusion raised until someone opens the door.
  clearWhen: "?machine ex:doorOpen true"
  severity: info
  message: "{{ machine | label }} has finished"
---
tests:
  - name: a programme with a pause finishes once
    readings:
      - {at: 0m, washer-power: 1900, washer-door: false}
      - {at: 20m, washer-power: 3}
      - {at: 24m, washer-power: 400}
      - {at: 60m, washer-power: 1}
      - {at: 90m, washer-door: true}
      - {at: 95m, washer-door: false}
    until: 3h
    expect:
      - {at: 2m, raised: washing}
      - {at: 65m, cleared: washing}
      - {at: 65m, raised: washed, message: "The washing machine has finished"}
      - {at: 90m, cleared: washed, reason: recovered}
  - name: a machine that never ran has not finished
    readings:
      - {at: 0m, washer-power: 1, washer-door: false}
      - {at: 10m, washer-power: 40}
      - {at: 11m, washer-power: 1}
    until: 1h
    expect: []
